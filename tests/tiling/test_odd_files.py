"""Nothing that is drawn or placed is dropped or changed without a word."""

import bz2
import gzip
import hashlib
import io
import json
import lzma
import os
import struct
import subprocess
import tarfile
import zipfile
from contextlib import nullcontext
from dataclasses import replace

import gdstk
import klayout.db as db
import numpy as np
import pytest

import halolith
from halolith import Layout, Options
from halolith.errors import InputError, NotReadyError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.launch import Config, serving
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.jobs.records import Record
from halolith_services.tiling.maskfile.formats import Gdsii, Oasis, _compressed
from tests.support import HALOLITH, boxes_region, region_of, run, write_layout

IDENTITY = Options(model="dummy-identity", writer="vsb", pixel_nm=10, verify=False)
BAR, OTHER = (0, 0, 200, 800), (600, 0, 800, 800)


def bar(layer=1, datatype=0, box=BAR):
    return gdstk.rectangle(np.array(box[:2]) / 1000, np.array(box[2:]) / 1000, layer, datatype)


def saved(path, *elements, cells=()):
    library = gdstk.Library()
    library.add(*cells).new_cell("TOP").add(*elements)
    (library.write_oas if path.suffix == ".oas" else library.write_gds)(path)
    return path


def gdsii(path, *names):
    """Cells of these names, each with a bar."""
    file = Gdsii(0.1)
    body = file.polygons(boxes_region([BAR]), (1, 0))
    path.write_bytes(file.head() + b"".join(file.opening(name) + body + file.closing() for name in names) + file.tail())
    return path


def warnings_on(client, layout, options=IDENTITY):
    return "\n".join(client.plan(layout, options).plan.warnings)


def test_a_cell_that_is_placed_but_not_defined_is_named(client, tmp_path):
    holes = gdstk.Reference("HOLE", columns=3, rows=3, spacing=(1, 1))
    assert "does not define, so their shapes are missing: HOLE" in warnings_on(
        client, saved(tmp_path / "a.gds", bar(), holes)
    )
    with pytest.raises(InputError, match=r"holds no shapes.*HOLE"):
        client.plan(saved(tmp_path / "b.gds", holes))


def test_shapes_with_no_area_are_counted(client, tmp_path):
    outline = gdstk.FlexPath([(1, 0), (2, 0), (2, 1)], 0, simple_path=True, layer=1)
    path = saved(tmp_path / "a.gds", bar(), outline, gdstk.Polygon([(3, 0), (4, 1), (5, 2)], 1))
    assert "2 of the shapes, the first in cell TOP, have no area" in warnings_on(client, path)
    assert not warnings_on(client, saved(tmp_path / "b.gds", bar()))


def test_what_the_reader_warns_of_is_passed_on_and_stays_off_stdout(tmp_path):
    leaf = gdstk.Cell("LEAF").add(bar())
    data = saved(tmp_path / "a.gds", gdstk.Reference(leaf, magnification=2), cells=[leaf]).read_bytes()
    (tmp_path / "a.gds").write_bytes(data.replace(b"\0\6\x1a\1\0\0", b"\0\6\x1a\1\0\4"))
    done = run("info", tmp_path / "a.gds", "--json")
    assert "Absolute transformations are not supported (cell=TOP)" in json.loads(done.stdout)["warnings"][0]


@pytest.mark.parametrize("layer", ["8/0,8/22", "8/0, 8/22", "8/*", "Metal1"])
def test_several_layers_give_their_union(client, tmp_path, layer):
    layout = db.Layout()
    top = layout.create_cell("TOP")
    for box, info in ((BAR, (8, 0, "Metal1")), (OTHER, (8, 22, "Metal1")), ((0, 0, 900, 90), (10, 0, "Metal2"))):
        top.shapes(layout.layer(*info)).insert(db.Box(*box))
    layout.write(str(path := tmp_path / "named.oas"))
    client.optimize(Layout(path, layer), tmp_path / "mask.gds", IDENTITY)
    assert (region_of(tmp_path / "mask.gds", (8, 0)) ^ boxes_region([BAR, OTHER])).is_empty()
    assert [one.name for one in client.info(path).layers] == ["Metal1", "Metal1", "Metal2"]


def test_no_flag_given_twice_loses_a_value_silently_and_keywords_take_any_case(address, tmp_path):
    path = saved(tmp_path / "a.gds", bar(8), bar(8, 22, OTHER))
    flags = ["--layer", "8/0", "--layer", "8/22", "--node", "krf", "--node", "45NM", "--model", "Dummy-Identity"]
    flags += ["--writer", "VSB", "--drawn", "Clear", "--device", "AUTO", "--server", address, "--no-verify"]
    done = run("optimize", path, "-o", tmp_path / "mask.gds", *flags)
    assert region_of(tmp_path / "mask.gds").count() == 2
    assert done.stderr.count("more than once") == 1 and "warning: --node is given more than once" in done.stderr
    settings = ["--set", "effort=BEST", "--set", "effort=Fast", "--set", "objective=NULL"]
    assert "--set effort is given more than once" in run("plan", *settings, "--server", address).stderr


@pytest.mark.parametrize("suffix", ["png", "tif", "npy"])
def test_a_picture_keeps_its_origin_and_scale(client, tmp_path, suffix):
    layout = write_layout(tmp_path / "far.gds", [(x + 20_000, 7_000, x + 20_160, 7_800) for x in (0, 400)])
    options = Options(node="7nm", model="rule-based-opc", verify=False)
    as_polygons, as_picture = (
        client.evaluate(layout, client.optimize(layout, tmp_path / f"mask.{kind}", options).path, options).metrics
        for kind in ("gds", suffix)
    )
    assert as_picture.missing == 0
    assert as_picture.epe.mean_abs_nm == pytest.approx(as_polygons.epe.mean_abs_nm, abs=0.3)


@pytest.mark.parametrize("suffix", ["gds", "oas"])
def test_a_circle_is_round(client, tmp_path, suffix):
    layout = db.Layout()
    layout.create_cell("TOP").shapes(layout.layer(1, 0)).insert(db.Path([db.Point()], 10_000, 5000, 5000, True))
    layout.write(str(path := tmp_path / f"circle.{suffix}"))
    client.optimize(path, tmp_path / "mask.gds", Options(node="i-line", model="dummy-identity", verify=False))
    (circle,) = region_of(tmp_path / "mask.gds").each()
    radii_nm = [point.abs() / 10 for point in circle.each_point_hull()]
    assert min(radii_nm) > 4995 and max(radii_nm) < 5005


def test_a_hole_that_closes_is_counted(client, tmp_path):
    beam = [(0, 0, 400, 500), (460, 0, 900, 500), (0, 0, 900, 220), (0, 280, 900, 500)]
    path = write_layout(tmp_path / "beam.gds", beam)
    assert client.evaluate(path, path, Options(node="arf-dry")).metrics.closed_holes == 1


@pytest.mark.parametrize(
    "name", ["Gitter_2µm".encode("latin-1"), "Gitter_2µm".encode(), b"my cell", "格子".encode("sjis")]
)
def test_a_name_is_kept_where_the_format_allows_and_else_the_change_is_told(client, tmp_path, name):
    path = gdsii(tmp_path / "named.gds", name)
    kept, changed = (client.optimize(path, tmp_path / f"mask.{suffix}", IDENTITY) for suffix in ("gds", "oas"))
    assert struct.pack(">HH", 4 + len(name) + len(name) % 2, 0x0606) + name in kept.path.read_bytes()
    assert (
        list(client.info(kept.path).top_cells)
        == list(client.info(path).top_cells)
        == [client.info(kept.path).origin.cell]
    )
    assert not kept.plan.warnings
    assert f"it becomes {gdstk.read_oas(changed.path).cells[0].name}" in changed.plan.warnings[0]


def test_a_layer_that_gdsii_cannot_hold_is_refused_before_solving(client, tmp_path):
    path = saved(tmp_path / "a.oas", bar(99_999))
    with pytest.raises(InputError, match="GDSII cannot hold the layer 99999/0: write OASIS"):
        client.optimize(path, tmp_path / "mask.gds", Options(model="dummy-failing"))
    assert region_of(client.optimize(path, tmp_path / "mask.oas", IDENTITY).path, (99_999, 0)).count() == 1


def test_a_cell_defined_twice_is_the_cause_given(client, tmp_path):
    with pytest.raises(InputError, match="defines the cell PART twice"):
        client.info(gdsii(tmp_path / "twice.gds", b"PART", b"PART"))


def test_a_sliver_is_named_with_its_place(client, tmp_path):
    path = write_layout(tmp_path / "gap.gds", [(0, 0, 1500, 500), (1501, 0, 3000, 500)])
    (warning,) = client.plan(path, Options(node="arf-dry")).plan.warnings
    assert "a gap 1 nm wide at 1.50" in warning and "0.250 µm" in warning


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name.replace("_", "."), data)
    return file.getvalue()


def taped(data):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("folder/bar.gds")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


PACKINGS = {
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": bz2.compress,
    "zip": lambda data: zipped(bar_gds=data, README_txt=b"A bar."),
    "tar in gzip": lambda data: gzip.compress(taped(data)),
    "gzip in zip": lambda data: zipped(bar_gds_gz=gzip.compress(data)),
}


@pytest.mark.parametrize("kind", [*PACKINGS, "dxf", "cif", "dxf from Windows"])
def test_other_formats_and_archives_of_one_layout_are_read(client, tmp_path, kind):
    plain = write_layout(tmp_path / f"bar.{'gds' if kind in PACKINGS else kind[:3]}", [BAR], (1, 0)).read_bytes()
    if "Windows" in kind:
        plain = plain.decode().replace("\n", "\r\n").encode("utf-8-sig")
    (path := tmp_path / "upload").write_bytes(PACKINGS.get(kind, bytes)(plain))
    result = client.optimize(path, tmp_path / "mask.gds", IDENTITY)
    assert (region_of(result.path) ^ boxes_region([BAR])).is_empty()
    assert ("taken as µm" in "".join(result.plan.warnings)) == kind.startswith("dxf")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"%PDF-1.7", "is a PDF"),
        (b"AC1027\0\0", "DWG"),
        (b'<?xml version="1.0"?>\n<svg>', "SVG"),
        (b"version https://git-lfs", "Git LFS pointer"),
        (zipped(a_gds=b"1", b_gds=b"2"), r"zip archive with 2 layouts in it \(a.gds, b.gds\)"),
        (lzma.compress(bytes(99))[:-20], "xz file is damaged"),
    ],
    ids=range(6),
)
def test_any_other_file_is_told_what_it_is(client, tmp_path, data, cause):
    (path := tmp_path / "layout.gds").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        client.info(path)


def test_every_packing_counts_towards_the_limit(tmp_path):
    file, padding = Oasis(1), bytes(3 << 20)
    bombs = [file.whole(b"TOP", _compressed(padding)), *(pack(padding) for pack in PACKINGS.values())]
    config = Config(Limits(unpacked_bytes=1 << 20), grace_s=0, models=("dummy-identity",))
    with serving("all", "127.0.0.1:0", config) as address, halolith.Client(address) as client:
        for bomb in bombs:
            (path := tmp_path / "bomb").write_bytes(bomb)
            with pytest.raises(InputError, match="unpacks to more than 1,048,576"):
                client.info(path)


def test_a_result_whose_file_has_changed_is_refused(client, sample, tmp_path):
    first = client.optimize(sample, tmp_path / "mask.gds.gz", IDENTITY)
    client.upload(first)
    client.optimize(sample, first.path, replace(IDENTITY, pixel_nm=8))
    with pytest.raises(InputError, match="has changed since"):
        client.evaluate(sample, first)


@pytest.mark.parametrize("x", [0, 640])
def test_a_stored_oasis_mask_of_the_first_release_is_served_only_if_it_is_sound(tmp_path, x):
    """That release put batches end to end as KLayout encodes them alone, where a first coordinate of 0 is left out."""
    file = Oasis(0.1)
    batches = (file._by_klayout(((1, 0), db.Region(db.Box(320).moved(left + 160, 1000)))) for left in (1280, x))
    mask = file.whole(b"TOP", b"".join(_compressed(file._between(one, file._by_klayout(), 256)) for one in batches))
    job = pb.Job(job_id="0" * 16, state=pb.JOB_STATE_SUCCEEDED, spec={"mask": {"format": pb.FILE_FORMAT_OASIS}})
    job.mask.vertices, job.mask.sha256 = 640_000, hashlib.sha256(mask).hexdigest()
    (folder := tmp_path / "jobs" / job.job_id).mkdir(parents=True)
    (folder / "job.json").write_bytes(Record(job, "").encode())
    (folder / "mask").write_bytes(mask)
    with (
        halolith.Client(job_dir=tmp_path) as client,
        nullcontext() if x else pytest.raises(NotReadyError, match="displaced"),
    ):
        client.download(job.job_id, tmp_path / "mask.oas")
    assert (tmp_path / "mask.oas").exists() == bool(x)


def test_a_dxf_file_may_have_spaces_at_the_ends_of_its_lines(client, tmp_path):
    layout = db.Layout()
    layout.create_cell("TOP").shapes(layout.layer(1, 0)).insert(db.Box(400, 200))
    layout.write(str(path := tmp_path / "bar.dxf"))
    (padded := tmp_path / "padded.dxf").write_text(path.read_text().replace("\n", "  \n") + "  ")
    assert [one.tolist() for one in client.polygons_um(padded)] == [one.tolist() for one in client.polygons_um(path)]


def test_a_frame_that_hides_the_shapes_of_its_layer_is_named(client, tmp_path):
    pillars = [(100 + 400 * x, 100, 300 + 400 * x, 300) for x in range(5)]
    path = write_layout(tmp_path / "a.gds", [(0, 0, 2000, 2000), *pillars])
    assert "a shape of 2 x 2 µm in cell TOP hides 5 others" in warnings_on(client, path)
    assert not warnings_on(client, write_layout(tmp_path / "b.gds", [(0, 50, 2000, 350), *pillars]))


def test_what_the_reader_warns_of_reaches_the_result_on_a_terminal_too(tmp_path):
    leaf = gdstk.Cell("LEAF").add(bar())
    data = saved(tmp_path / "a.gds", gdstk.Reference(leaf, magnification=2), cells=[leaf]).read_bytes()
    (tmp_path / "a.gds").write_bytes(data.replace(b"\0\6\x1a\1\0\0", b"\0\6\x1a\1\0\4"))
    screen, terminal = os.openpty()
    done = subprocess.run([*HALOLITH, "info", tmp_path / "a.gds"], stdout=terminal, stderr=subprocess.PIPE, text=True)
    assert "Absolute transformations" in done.stderr and b"Absolute" not in os.read(screen, 9999)
    os.close(screen)
    os.close(terminal)
