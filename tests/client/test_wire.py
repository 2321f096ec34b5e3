import zlib

import numpy as np
import pytest

from halolith.contract.wire import CHUNK_BYTES, raster_chunks, read_coverage, read_raster
from halolith.errors import InputError
from halolith.files import atomic_write
from halolith.v1 import geometry_pb2 as pb

SHAPE = pb.RasterShape(planes=1, height_px=2, width_px=2)


def test_a_large_raster_travels_in_small_chunks_and_arrives_whole():
    raster = np.random.default_rng(0).random((2, 700, 900), np.float32)
    raster[0] = raster[0].round()
    chunks = list(raster_chunks(raster))
    assert {chunk.compression for chunk in chunks} == {pb.COMPRESSION_ZLIB, pb.COMPRESSION_UNSPECIFIED}
    assert max(len(chunk.data) for chunk in chunks) <= CHUNK_BYTES
    assert np.array_equal(read_raster(iter(chunks), "x"), raster)


@pytest.mark.parametrize(
    ("chunk", "cause"),
    [
        (pb.RasterChunk(data=bytes(16)), "must give a shape"),
        (pb.RasterChunk(shape=SHAPE, data=bytes(12)), "4 bytes short"),
        (pb.RasterChunk(shape=SHAPE, data=bytes(20)), "more bytes"),
        (pb.RasterChunk(shape=SHAPE, data=np.full(4, np.nan, "<f4").tobytes()), "finite"),
        (pb.RasterChunk(shape=SHAPE, data=np.full(4, 2, "<f4").tobytes()), "between 0 and 1"),
        (pb.RasterChunk(shape=SHAPE, data=b"junk", compression=pb.COMPRESSION_ZLIB), "not valid zlib"),
        (pb.RasterChunk(shape=SHAPE, data=zlib.compress(bytes(9 << 20)), compression=pb.COMPRESSION_ZLIB), "1 MiB"),
        (pb.RasterChunk(shape=pb.RasterShape(planes=1, height_px=10**6, width_px=10**6)), "over the limit"),
    ],
)
def test_a_bad_stream_is_refused(chunk, cause):
    with pytest.raises(InputError, match=cause):
        read_coverage(iter([chunk]), "target")


def test_a_write_that_fails_leaves_the_old_file_alone(tmp_path):
    (path := tmp_path / "mask.gds").write_bytes(b"old")
    with pytest.raises(RuntimeError), atomic_write(path) as file:
        file.write(b"new")
        raise RuntimeError
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [b"old"]
