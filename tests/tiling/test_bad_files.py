"""Files that are damaged, or that would swell without end, against a real server whose memory is capped."""

import gzip
import resource

import gdstk
import psutil
import pytest

import halolith
from halolith import Options
from halolith.errors import InputError
from tests.support import scattered_boxes, server, write_layout

IDENTITY = Options(model="dummy-identity")


@pytest.fixture(scope="module")
def capped():
    with (
        server("all", "--model", "dummy-identity") as process,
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
    "a cell in itself": (looped(1), "itself"),
    "a loop of cells": (looped(3), "itself"),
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
