"""Files that are damaged, or that would swell without end, against a real server whose memory is capped."""

import gzip
import resource
from concurrent.futures import ThreadPoolExecutor

import gdstk
import psutil
import pytest

import halolith
from halolith import Options
from halolith.errors import InputError
from tests.support import scattered_boxes, server, write_layout

IDENTITY = Options(model="dummy-identity")
DXF = b"0\nSECTION\n2\nBLOCKS\n0\nBLOCK\n2\nA\n0\nCIRCLE\n40\n1\n0\nENDBLK\n0\nENDSEC\n"
DXF += b"0\nSECTION\n2\nENTITIES\n%s\n0\nENDSEC\n"
MINSERT = b"0\nINSERT\n2\nA\n70\n30000\n71\n30000\n44\n1.00003\n45\n1.00003"


@pytest.fixture(scope="module")
def capped():
    with (
        server("all", "--model", "dummy-identity", "--max-reading-s", 3) as process,
        halolith.Client(process.address, timeout_s=60) as client,
    ):
        if hasattr(resource, "prlimit"):
            cap = psutil.Process(process.pid).memory_info().data + (1 << 30)
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (cap, cap))
        yield client


def truncated(suffix):
    def make(folder):
        data = write_layout(folder / f"whole.{suffix}", scattered_boxes(200, 4000)).read_bytes()
        return data[: len(data) // 2]

    return make


def written(library, folder, suffix="gds"):
    (library.write_oas if suffix == "oas" else library.write_gds)(path := folder / f"made.{suffix}")
    return path.read_bytes()


def looped(length):
    def make(folder):
        library = gdstk.Library()
        library.new_cell("top").add(gdstk.Reference("c0"))
        for index in range(length):
            library.new_cell(f"c{index}").add(
                gdstk.rectangle((0, 0), (1, 1)), gdstk.Reference(f"c{(index + 1) % length}")
            )
        return written(library, folder)

    return make


def arrays(folder):
    library = gdstk.Library()
    cell = library.new_cell("leaf").add(gdstk.rectangle((0, 0), (0.001, 0.001)))
    for level in range(2):
        cell = library.new_cell(f"array{level}").add(
            gdstk.Reference(cell, columns=300, rows=300, spacing=(0.002, 0.002))
        )
    return written(library, folder)


def doublings(folder):
    library = gdstk.Library()
    cell = library.new_cell("leaf").add(gdstk.rectangle((0, 0), (1, 1)))
    for level in range(70):
        cell = library.new_cell(f"twice{level}").add(gdstk.Reference(cell), gdstk.Reference(cell, (0.001, 0)))
    return written(library, folder)


def nested(folder):
    library = gdstk.Library()
    cell = library.new_cell("leaf").add(gdstk.rectangle((0, 0), (1, 1)))
    for level in range(3000):
        cell = library.new_cell(f"in{level}").add(gdstk.Reference(cell))
    return written(library, folder)


def repetition(side):
    def make(folder):
        library, square = gdstk.Library(), gdstk.rectangle((0, 0), (0.001, 0.001))
        square.repetition = gdstk.Repetition(side, side, spacing=(0.002, 0.002))
        library.new_cell("top").add(square)
        return written(library, folder, "oas")

    return make


BAD = {
    "truncated GDSII": (truncated("gds"), "cut short"),
    "truncated OASIS": (truncated("oas"), "cut short"),
    "truncated gzip": (truncated("gds.gz"), "cut short"),
    "a cell in itself": (looped(1), "cell c0 holds itself"),
    "a loop of cells": (looped(3), r"cell c. holds itself, through c., c."),
    "a CIF symbol in itself": (lambda _: b"DS 1 1 1;9 RING;L M1;B 9 9 0 0;C 1 T 30 0;DF;C 1;E", "RING .* holds itself"),
    "such a loop in odd CIF": (lambda _: b"DS 1 1 1;L M1;B 9 9 0 0;Call#1;DF;C 1;E", "crashed its reader"),
    "cells nested without end": (nested, "nested 3,000 deep"),
    "a circle of endless vertices": (lambda _: DXF % b"0\nCIRCLE\n10\n0\n20\n0\n40\n1e9", "reaches over 1 m"),
    "a flood of placements": (lambda _: DXF % MINSERT, "900,000,000 times at a pitch"),
    "many such floods": (
        lambda _: DXF % b"\n".join([MINSERT.replace(b"30000", b"1000")] * 900),
        "too long|too much memory",
    ),
    "arrays of arrays": (arrays, "8,100,000,000 shapes"),
    "doubling cells": (doublings, "shapes, over the limit"),
    "a repeated shape": (repetition(70_000), "shapes, over the limit"),
    "a crowded window": (repetition(20_000), "over the limit"),
    "a gzip bomb": (lambda _: gzip.compress(bytes(1 << 24)) * 600, "unpacks to more"),
    "gzip in gzip": (lambda _: gzip.compress(gzip.compress(bytes(1 << 20)) * 600), "not GDSII"),
    "not a layout": (lambda _: b"%PDF-1.7", "not GDSII"),
    "nothing": (lambda _: b"", "empty"),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_file_is_refused_and_the_server_lives_on(capped, sample, tmp_path, kind):
    make, cause = BAD[kind]
    (path := tmp_path / "bad.gds").write_bytes(make(tmp_path))
    with pytest.raises(InputError, match=cause):
        capped.optimize(path, tmp_path / "mask.gds", IDENTITY)
    assert capped.optimize(sample, tmp_path / "mask.gds", IDENTITY).job.mask.polygons


def test_while_bad_files_arrive_another_clients_job_ends_with_the_right_mask(capped, tmp_path):
    layout = write_layout(tmp_path / "good.gds", scattered_boxes(300, 6000))
    options = Options(model="dummy-identity", tile_size=200, verify=False)
    with halolith.Client(capped.address) as other, ThreadPoolExecutor() as pool:
        refusals = []
        for kind in [one for one in BAD if "loop" in one or "itself" in one or "truncated" in one] * 3:
            (path := tmp_path / f"bad {len(refusals)}").write_bytes(BAD[kind][0](tmp_path))
            refusals.append(pool.submit(capped.info, path))
            if len(refusals) == 1:
                job = pool.submit(other.optimize, layout, tmp_path / "beside.gds", options)
    assert all(isinstance(one.exception(), InputError) for one in refusals)
    assert (
        job.result().path.read_bytes() == halolith.optimize(layout, tmp_path / "alone.gds", options).path.read_bytes()
    )


@pytest.mark.parametrize(("kind", "cause"), [(0x56, "Raith's dialect"), (0x70, "some vendor's dialect.*0x70")])
def test_another_vendors_dialect_is_not_called_damage(client, sample, tmp_path, kind, cause):
    boundary = b"\0\4\x08\0"
    (tmp_path / "in.gds").write_bytes(sample.read_bytes().replace(boundary, bytes([0, 4, kind, 0]), 1))
    with pytest.raises(InputError, match=f"{cause}.*to polygons"):
        client.info(tmp_path / "in.gds")
