"""Rasters and files as streams of chunks, so that nothing meets a message limit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
from google.protobuf.descriptor import EnumDescriptor
from isal import isal_zlib as zlib  # the same format, several times as fast
from numpy.typing import NDArray

from halolith.errors import InputError, require
from halolith.v1 import geometry_pb2 as pb

Raster = NDArray[np.float32]
"""`[y, x]` or `[plane, y, x]`, with y up."""

LONGEST_EUV_NM = 50
DEFAULT_MODEL = "multiscale-ilt"
CHUNK_BYTES = 1 << 20
DEFAULT_REDUCTION = 4.0
MAX_RASTER_VALUES = 1 << 26
MAX_EXPOSURES = 4
BARRED = -1
"""The strictness of a place where nothing may print."""
MAX_STRICTNESS = 16
LATTICE_MARGIN = 6


def raster_chunks(raster: Raster) -> Iterator[pb.RasterChunk]:
    height, width = raster.shape[-2:]
    shape: pb.RasterShape | None = pb.RasterShape(planes=math.prod(raster.shape[:-2]), height_px=height, width_px=width)
    values = np.ascontiguousarray(raster, "<f4").reshape(-1).view(np.uint8)
    for start in range(0, len(values), CHUNK_BYTES):
        data = values[start : start + CHUNK_BYTES].tobytes()
        # Layouts and masks shrink many times over. Aerial images do not, and trying is slow: a sample tells.
        sample = data[len(data) // 2 :][:4096]
        if len(zlib.compress(sample, 1)) < 0.75 * len(sample):
            yield pb.RasterChunk(shape=shape, compression=pb.COMPRESSION_ZLIB, data=zlib.compress(data, 1))
        else:
            yield pb.RasterChunk(shape=shape, data=data)
        shape = None


def read_raster(chunks: Iterator[pb.RasterChunk], field: str, max_values: int = MAX_RASTER_VALUES) -> Raster:
    """Take one raster, `[plane, y, x]`, off the front of a stream."""
    chunk = next(chunks, pb.RasterChunk())
    shape = (chunk.shape.planes, chunk.shape.height_px, chunk.shape.width_px)
    require(all(shape), field, f"the first chunk of {field} must give a shape with no zero in it")
    require(
        math.prod(shape) <= max_values,
        field,
        f"{field} is {shape[2]} x {shape[1]} x {shape[0]}, over the limit of {max_values:,} values: use smaller tiles",
    )
    raster = np.empty(shape, "<f4")
    unfilled = raster.reshape(-1).view(np.uint8)
    while True:
        data = _unpacked(chunk, field)
        require(data, field, f"{field} ended {len(unfilled):,} bytes short of its shape")
        require(len(data) <= len(unfilled), field, f"{field} holds more bytes than its shape")
        unfilled[: len(data)] = np.frombuffer(data, np.uint8)
        unfilled = unfilled[len(data) :]
        if not len(unfilled):
            break
        chunk = next(chunks, pb.RasterChunk())
    require(np.isfinite(raster).all(), field, f"{field} holds a value that is not a finite number")
    return raster


def read_coverage(
    chunks: Iterator[pb.RasterChunk], field: str, max_values: int = MAX_RASTER_VALUES, or_pair: bool = False
) -> Raster:
    """Take one target or mask, `[y, x]`, off the front of a stream. If allowed, it may be a pair, `[2, y, x]`."""
    raster = read_raster(chunks, field, max_values)
    require(len(raster) <= 1 + or_pair, field, f"{field} must have one plane{' or two' * or_pair}, not {len(raster)}")
    require(raster.min() >= 0 and raster.max() <= 1, field, f"the values of {field} must lie between 0 and 1")
    return raster[0] if len(raster) == 1 else raster


def lattice(start: int, stop: int, step_px: int) -> range:
    """The rows or columns at which `SimulateTile` gives the image of those from `start` to `stop`."""
    if step_px < 2:
        return range(start, stop)
    return range((start // step_px - LATTICE_MARGIN) * step_px, stop + LATTICE_MARGIN * step_px, step_px)


def file_chunks(file: IO[bytes]) -> Iterator[bytes]:
    while data := file.read(CHUNK_BYTES):
        yield data


def in_chunks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    return (data[at : at + CHUNK_BYTES] for data in pieces for at in range(0, len(data), CHUNK_BYTES))


def _unpacked(chunk: pb.RasterChunk, field: str) -> bytes:
    if chunk.compression == pb.COMPRESSION_UNSPECIFIED:
        return chunk.data
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(chunk.data, CHUNK_BYTES + 1)
    except zlib.error as error:  # type: ignore[misc]
        raise InputError(f"a chunk of {field} is not valid zlib data: {error}", field) from None
    require(stream.eof, field, f"each chunk of {field} must be one whole zlib stream of at most 1 MiB")
    return data


def keywords(enum: EnumDescriptor) -> dict[str, int]:
    """An enum's values as people write them: `SOURCE_SHAPE_ANNULAR` is annular."""
    prefix = enum.values[0].name.removesuffix("UNSPECIFIED")
    return {value.name.removeprefix(prefix).lower(): value.number for value in enum.values[1:]}
