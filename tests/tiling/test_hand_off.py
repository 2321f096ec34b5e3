"""Every form of the mask file, as KLayout and gdstk read it."""

import hashlib
import json
import re
import struct
from dataclasses import replace

import gdstk
import klayout.db as db
import pytest

from halolith import Layout, Options
from halolith.errors import InputError
from halolith.version import __version__
from tests.support import SAMPLE, boxes_region, differ_by_at_most, region_of, run, write_array, write_layout

IDENTITY = Options(node="7nm", model="dummy-identity", writer="vsb", pixel_nm=5, tile_size=100, halo=8, verify=False)
FORMATS = pytest.mark.parametrize("suffix", ["gds", "oas"])


def by_gdstk(path, cell=None, layer=None):
    """Like `region_of`."""
    library = (gdstk.read_oas if path.suffix == ".oas" else gdstk.read_gds)(path, unit=1e-10)
    (top,) = [one for one in library.top_level() if cell in (None, one.name)]
    polygons = [one for one in top.get_polygons() if layer in (None, (one.layer, one.datatype))]
    return db.Region([db.Polygon([db.Point(round(x), round(y)) for x, y in one.points]) for one in polygons]).merged()


def read_by_both(path, layer=None, cell=None):
    found = region_of(path, layer, cell)
    assert (found ^ by_gdstk(path, cell, layer)).is_empty()
    return found


@FORMATS
def test_assist_features_go_on_a_layer_of_their_own(client, sample, tmp_path, suffix):
    options = Options(node="7nm", tile_size=112, settings={"effort": "fast"})
    together = client.optimize(sample, tmp_path / "together.gds", options)
    apart = client.optimize(
        sample, tmp_path / f"apart.{suffix}", replace(options, mask_layer="200/3", assist_layer="201")
    )
    main, assists = (read_by_both(apart.path, layer) for layer in ((200, 3), (201, 0)))
    assert (main + assists ^ region_of(together.path)).is_empty()
    assert assists.count() and assists.interacting(main + region_of(sample)).is_empty()
    assert client.evaluate(sample, apart.path, options).metrics.l2_nm2 == pytest.approx(
        together.job.verification.l2_nm2, rel=1e-3
    )


@FORMATS
@pytest.mark.parametrize(("node", "scale"), [("7nm", (4, 4)), ("euv-high-na", (4, 8))])
@pytest.mark.parametrize("mirror", [False, True])
def test_a_reticle_is_the_mask_at_the_nodes_reduction(client, tmp_path, suffix, node, scale, mirror):
    pixel_nm = 5 if node == "7nm" else 2.5
    layout = write_array(tmp_path / "array.gds", [(0, 0, 40, 20), (0, 0, 20, 60)], 30, 3, (100, 90))
    options = replace(IDENTITY, node=node, pixel_nm=pixel_nm, reticle=True, mirror=mirror)
    result = client.optimize(layout, tmp_path / f"reticle.{suffix}", options)
    assert result.job.mask.placements
    wanted = region_of(layout).transformed(db.IMatrix2d(scale[0] * (-1 if mirror else 1), 0, 0, scale[1]))
    assert (read_by_both(result.path) ^ wanted).is_empty()
    assert client.rasterise(result.path, 5) == pytest.approx(client.rasterise(layout, 5), abs=1e-4)


def test_evaluate_undoes_the_reticle_and_warns_of_another_node(client, address, sample, tmp_path):
    options = Options(node="7nm", model="rule-based-opc", reticle=True, mirror=True)
    result = client.optimize(sample, tmp_path / "reticle.oas", options)
    scores = client.evaluate(sample, result.path, options).response
    assert scores.metrics.l2_nm2 == pytest.approx(result.job.verification.l2_nm2, rel=1e-3) and not scores.warnings
    assert scores.metrics.l2_nm2 < 0.7 * scores.uncorrected.l2_nm2
    done = run("evaluate", sample, result.path, "--node", "7nm", "--drawn", "absorber", "--server", address)
    assert "warning: the mask was made for 7nm with drawn shapes clear" in done.stderr


@FORMATS
@pytest.mark.parametrize("grid_nm", [1, 0.25])
def test_keeping_the_layout_leaves_it_as_it_was(client, tmp_path, suffix, grid_nm):
    library = gdstk.Library("MINE")
    unit = library.new_cell("UNIT").add(
        gdstk.rectangle((0, 0), (0.1, 0.3), 11), gdstk.Label("pin", (0.01, 0.02), layer=5)
    )
    top = library.new_cell("TOP").add(gdstk.Reference(unit, columns=3, rows=2, spacing=(0.3, 0.5)))
    top.add(gdstk.FlexPath([(0, 0), (1, 0)], 0.1, simple_path=True, layer=12).set_gds_property(7, "net"))
    library.new_cell("TOP_MASK").add(gdstk.rectangle((0, 0), (1, 1), 13))
    library.write_gds(source := tmp_path / "in.gds")
    drawn, options = Layout(source, "11/0", "TOP"), replace(IDENTITY, keep_layout=True, mask_grid_nm=grid_nm)
    result = client.optimize(drawn, tmp_path / f"out.{suffix}", options)

    cell = client.info(result.path).origin.cell
    assert (read_by_both(result.path, (11, 0), cell) ^ region_of(source, (11, 0), "TOP")).is_empty()
    before, after = db.Layout(), db.Layout()
    before.read(str(source))
    after.read(str(result.path))
    after.delete_cell_rec(after.cell(cell).cell_index())
    assert (after.dbu == before.dbu) == (grid_nm == 1) != any("unit goes" in text for text in result.plan.warnings)
    after.transform(db.ICplxTrans(after.dbu / before.dbu))
    after.dbu = before.dbu
    assert db.LayoutDiff().compare(before, after, db.LayoutDiff.NoProperties if suffix == "oas" else 0)
    assert client.rasterise(result.path, 5) == pytest.approx(client.rasterise(drawn, 5), abs=1e-4)


@pytest.mark.parametrize("suffix", ["gds", "oas", "gds.gz"])
def test_a_mask_says_what_made_it_and_the_same_job_gives_the_same_bytes(client, address, sample, tmp_path, suffix):
    options = Options(node="7nm", drawn="absorber", model="rule-based-opc", settings={"serif_nm": 11}, verify=False)
    first = client.optimize(sample, tmp_path / f"first.{suffix}", options).path
    run("optimize", sample, "-o", tmp_path / f"second.{suffix}", *options.flags(), "--server", address)
    assert first.read_bytes() == (tmp_path / f"second.{suffix}").read_bytes()
    origin = json.loads(run("info", first, "--json", "--server", address).stdout)["origin"]
    assert (origin["version"], origin["node"], origin["drawn"]) == (__version__, "7nm", "absorber")
    assert (origin["model"]["name"], origin["model"]["settings"]["serif_nm"]) == ("rule-based-opc", "11.0")
    assert origin["input_sha256"] == hashlib.sha256(sample.read_bytes()).hexdigest()
    assert not client.info(sample).HasField("origin")


def test_no_path_goes_into_a_mask(client, tmp_path):
    layout, settings = (
        write_layout(tmp_path / "a.gds", SAMPLE[4:5]),
        {"iterations": 2, "checkpoint_dir": tmp_path / "own"},
    )
    result = client.optimize(layout, tmp_path / "mask.gds", Options(node="7nm", settings=settings, verify=False))
    assert str(tmp_path).encode() not in result.path.read_bytes()


@pytest.mark.parametrize(
    ("changes", "output", "cause"),
    [
        ({"mask_layer": "metal"}, "m.gds", "like 11/0"),
        ({"assist_layer": "11/0"}, "m.gds", "other than the mask's"),
        ({"mask_layer": "99999/0"}, "m.gds", "write OASIS"),
        ({"invert": (0, 0, 0.5, 0.5)}, "m.gds", "hold the whole drawing, which spans 0,0,0.9,0.7"),
        ({"invert": (9, 9, -9, -9)}, "m.gds", "lower left corner"),
        ({"invert": (-9, -9, 9, 9), "assist_layer": "2/0"}, "m.gds", "assists are holes"),
        ({"max_vertices": 3}, "m.gds", "max_vertices must be from 8"),
        ({"reticle": True}, "m.png", "write .gds or .oas"),
    ],
)
def test_what_the_file_cannot_hold_is_refused_before_solving(client, sample, tmp_path, changes, output, cause):
    with pytest.raises(InputError, match=cause):
        client.optimize(sample, tmp_path / output, Options(model="dummy-failing", **changes))


def records_of(path):
    """The kind and the data of each record of a GDSII file, to its very last byte."""
    data, at = path.read_bytes(), 0
    while at < len(data):
        size, kind = struct.unpack_from(">HB", data, at)
        yield kind, data[at + 4 : at + size]
        at += size


@pytest.mark.parametrize("changes", [{}, {"keep_layout": True}, {"flat": True}])
def test_the_note_lies_within_a_gdsii_library_and_on_no_polygon(client, sample, tmp_path, changes):
    path = client.optimize(sample, tmp_path / "mask.gds", replace(IDENTITY, **changes)).path
    kinds = bytes(kind for kind, _ in records_of(path))
    assert kinds.index(0x04) == len(kinds) - 1
    carrier = rb"\x0c\x0d\x16\x10\x19" if "flat" in changes else rb"\x0a\x12\x10"  # a TEXT, or an SREF
    bare = re.sub(carrier + rb"(\x2b\x2c){1,4}\x11", b"", kinds)  # with its properties, and ENDEL
    assert 0x2C not in bare and bare != kinds and (kinds.count(0x05) == 1) == ("flat" in changes)
    assert all(len(data) <= 126 for kind, data in records_of(path) if kind == 0x2C)
    origin = client.info(path).origin
    assert (
        origin.model.name == "dummy-identity" and (read_by_both(path, cell=origin.cell) ^ region_of(sample)).is_empty()
    )

    again = client.optimize(Layout(path, cell=origin.cell), tmp_path / "again.gds", replace(IDENTITY, keep_layout=True))
    assert client.info(again.path).origin.input_sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


def test_a_note_after_the_end_of_the_library_is_still_read(client, tmp_path):
    fields = {"format": 1, "cell": "TOP", "layers": ["11/0"], "scale_x": 4, "scale_y": 4}
    note = json.dumps({"halolith_mask": fields}, separators=",:").encode().ljust(200, b"\0")
    path = write_layout(tmp_path / "earlier.gds", [(0, 0, 400, 800)])
    path.write_bytes(path.read_bytes() + struct.pack(">HH", 204, 0x2C06) + note + b"\0\4\4\0")
    assert client.polygons_um(path)[0].max(axis=0).tolist() == [0.1, 0.2]


def test_a_reticle_that_has_lost_its_note_gets_a_hint_and_is_read_with_flags(client, address, sample, tmp_path):
    options = Options(node="7nm", model="edge-opc", reticle=True, mirror=True)
    result, layout = client.optimize(sample, tmp_path / "noted.gds", options), db.Layout()
    layout.read(str(result.path))
    layout.write(str(lost := tmp_path / "lost.gds"))
    assert (
        "4 times the wafer's scale, and mirrored"
        in client.evaluate(sample, lost, Options(node="7nm")).response.warnings[0]
    )
    flags = ["--node", "7nm", "--reticle", "--mirror", "--json", "--server", address]
    found = json.loads(run("evaluate", sample, lost, *flags).stdout)
    assert found["passed"] and found["l2_nm2"] == pytest.approx(result.job.verification.l2_nm2, rel=1e-3)
    for name, mask in (("noted.npy", result.path), ("lost.npy", lost)):
        run("simulate", mask, "-o", tmp_path / name, *flags)
    assert (tmp_path / "noted.npy").read_bytes() == (tmp_path / "lost.npy").read_bytes()
    with pytest.raises(InputError, match="own note says that it is at 4 times"):
        client.polygons_um(Layout(result.path, reduction=5))


@pytest.mark.parametrize(("suffix", "changes"), [("gds", {}), ("oas", {"reticle": True, "mirror": True})])
def test_the_other_polarity_is_the_frame_less_the_mask_and_is_judged_as_the_mask(client, tmp_path, suffix, changes):
    layout = write_array(tmp_path / "array.gds", [(0, 0, 90, 400)], 30, 1, (200, 0), extra_nm=[(0, 3000, 500, 3100)])
    options = Options(node="7nm", model="rule-based-opc", tile_size=128, **changes)
    plain = client.optimize(layout, tmp_path / f"plain.{suffix}", options)
    other = client.optimize(layout, tmp_path / f"other.{suffix}", replace(options, invert=(-0.1, -0.1, 20, 9)))
    frame = boxes_region([(-100, -100, 20_000, 9000)]).transformed(
        db.IMatrix2d(*(-4, 0, 0, 4) if changes else (1, 0, 0, 1))
    )
    assert other.job.mask.placements and (read_by_both(other.path) ^ (frame - region_of(plain.path))).is_empty()
    for metrics in (other.job.verification, client.evaluate(layout, other.path, options).metrics):
        assert metrics.l2_nm2 == pytest.approx(plain.job.verification.l2_nm2, rel=1e-3)
        assert metrics.headline == plain.job.verification.headline


@pytest.mark.parametrize("invert", [None, (-1, -1, 2, 2)])
def test_no_polygon_has_more_vertices_than_an_older_writer_takes(client, sample, tmp_path, invert):
    options = Options(node="7nm", tile_size=112, settings={"effort": "fast"}, invert=invert)
    whole = client.optimize(sample, tmp_path / "whole.gds", options)
    cut = client.optimize(sample, tmp_path / "cut.gds", replace(options, max_vertices=20))
    sizes = [len(data) // 8 for kind, data in records_of(cut.path) if kind == 0x10 and len(data) > 8]
    assert max(sizes) <= 20 and len(sizes) == cut.job.mask.polygons > whole.job.mask.polygons
    assert cut.verdict.passed and differ_by_at_most(read_by_both(cut.path), region_of(whole.path), 0.3)


@FORMATS
def test_what_a_format_cannot_hold_of_a_kept_layout_changes_its_form_and_not_its_shapes(client, tmp_path, suffix):
    layout = db.Layout()
    top, fill, layer = layout.create_cell("TOP"), layout.create_cell("FILL"), layout.layer(2, 0)
    top.shapes(layout.layer(1, 0)).insert(db.Box(0, 0, 400, 400)).set_property("net", "VDD")
    top.shapes(layer).insert(db.Path([db.Point(10 * x, 1000 + 20 * ((x + 1) // 2 % 2)) for x in range(9000)], 2))
    top.shapes(layer).insert(db.Path([db.Point(0, 3000)], 800, 400, 400, True))
    fill.shapes(layer).insert(db.Box(0, 0, 50, 50))
    top.insert(db.CellInstArray(fill.cell_index(), db.Trans(0, -900), db.Vector(100, 0), db.Vector(0, 100), 33_000, 1))
    layout.write(str(source := tmp_path / "in.oas"))
    options = replace(IDENTITY, keep_layout=True, mask_grid_nm=1)
    result = client.optimize(Layout(source, "1/0"), tmp_path / f"out.{suffix}", options)
    for kept in (region_of(result.path, (2, 0), "TOP"), by_gdstk(result.path, "TOP", (2, 0))):
        assert kept.count() == 33_002 and kept.area() == pytest.approx(region_of(source, (2, 0)).area(), rel=1e-3)
    told = " ".join(result.plan.warnings)
    assert [words in told for words in ("2 of the paths", "1 of the arrays", "'net'")] == [suffix == "gds"] * 3
