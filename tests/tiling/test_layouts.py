import codecs
import gzip
import io

import gdstk
import klayout.db as db
import numpy as np
import pytest
from PIL import Image

from halolith import Layout, Options
from halolith.errors import InputError
from halolith.formats.node_files import read_node_file
from halolith_services.process.messages import node_from
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts.reading import read_layout
from tests.process.test_nodes import NODE_FILE
from tests.support import boxes_region, differ_by_at_most, region_of, write_layout

IDENTITY = Options(model="dummy-identity")

GLP = """BEGIN /* a comment, in µm
over two lines */
EQUIV  1  1000  MICRON  +X,+Y
CNAME Top
LEVEL M1

CELL Top PRIME
   RECT N M1  80  492  452  88
   PGON N M1  216  80  304  80  304  140  324  140  324  220  216 220
ENDMSG
"""


def shapes_in(data):
    layout = read_layout(io.BytesIO(data), Limits()).layout
    return db.Region(layout.top_cell().begin_shapes_rec(0)).merged()


def awkward_library(unit, offset):
    """Every kind of element and placement, written by the second library."""
    library = gdstk.Library(precision=unit)
    leaf, top = library.new_cell("leaf"), library.new_cell("top")
    ring = gdstk.boolean(gdstk.rectangle((0, 0), (0.4, 0.3)), gdstk.rectangle((0.1, 0.1), (0.2, 0.2)), "not")
    leaf.add(*ring, gdstk.rectangle((0.3, 0.2), (0.5, 0.36)), gdstk.Label("not a shape", (0.9, 0.9)))
    top.add(
        gdstk.Reference(leaf, (-1.5, -1), columns=3, rows=2, spacing=(0.6, 0.5)),
        gdstk.Reference(leaf, (1, 1), rotation=np.pi / 2, x_reflection=True),
        gdstk.Reference(leaf, (2, 0), rotation=0.5, magnification=1.5),
    )
    for row, ends in enumerate(["flush", "extended", "round", (0.02, 0.1)]):
        points = [(-1.5, 0.4 + 0.4 * row), (-0.5, 0.4 + 0.4 * row), (-0.5, 0.6 + 0.4 * row)]
        top.add(gdstk.FlexPath(points, 0.08, ends=ends, simple_path=True, tolerance=1e-4))
    library.new_cell("chip").add(gdstk.Reference(top, offset))
    return library


@pytest.mark.parametrize(
    ("name", "unit", "offset"),
    [("a.gds", 1e-9, (0, 0)), ("B.GDS", 2.5e-10, (-900, 31)), ("c.OAS", 1e-10, (0, 0)), ("far.gds", 1e-9, (9e5, -7e5))],
)
def test_what_is_read_and_written_agrees_with_a_second_reader(client, tmp_path, name, unit, offset):
    library, path, output = awkward_library(unit, offset), tmp_path / name, tmp_path / f"mask-{name}"
    oasis = name.endswith("OAS")
    (library.write_oas if oasis else library.write_gds)(path)
    client.optimize(path, output, Options(model="dummy-identity", pixel_nm=4, tile_size=400, halo=8))
    drawn, written = (
        [polygon.translate(-offset[0], -offset[1]) for polygon in read.top_level()[0].get_polygons()]
        for read in map(gdstk.read_oas if oasis else gdstk.read_gds, (path, output))
    )
    difference = gdstk.boolean(drawn, written, "xor", 1e-5)
    assert sum(polygon.area() for polygon in written) > 1.5
    assert not gdstk.offset(difference, -0.0012, precision=1e-5, use_union=True)


@pytest.mark.parametrize("seed", range(4))
def test_slanted_shapes_cover_what_klayout_says_they_cover(client, tmp_path, seed):
    random, layout = np.random.default_rng(seed), db.Layout()
    layout.dbu = 0.0001
    triangles = db.Region(
        [db.Polygon([db.Point(*p) for p in one]) for one in random.integers(-900, 4900, (6, 3, 2)).tolist()]
    )
    layout.create_cell("TOP").shapes(layout.layer(1, 0)).insert(triangles.merged())
    layout.write(str(tmp_path / "slanted.gds"))
    found = client.rasterise(Layout(tmp_path / "slanted.gds", region_um=(0, 0, 0.4, 0.32)), 8)
    areas = triangles.merged().transformed(db.ICplxTrans(100)).rasterize(db.Point(), db.Vector(8000, 8000), 50, 40)
    assert abs(found - np.array(areas) / 8000**2).max() < 0.01


def test_coverage_is_exact_area_with_overlaps_counted_once(client, tmp_path):
    path = write_layout(tmp_path / "two.gds", [(2, 1, 12, 8), (6, 1, 20, 12)])
    coverage = client.rasterise(Layout(path, region_um=(0, 0, 0.024, 0.016)), 8)
    assert (coverage * 64).tolist() == [[42, 56, 28], [8, 32, 16]]


@pytest.mark.parametrize(
    ("name", "layer", "cell", "region_um", "node"),
    [
        ("gcd_crop.gds", (11, 0), None, None, "45nm"),
        ("gcd_45nm.gds", (11, 0), None, (10, 10, 16, 14), "45nm"),
        ("NangateOpenCellLibrary.gds", (10, 0), "DFF_X1", None, "45nm"),
        ("srambank_32b.gds", (19, 0), None, (3, 20, 4, 21), "3nm-euv"),
        ("caravel_clocking.gds.gz", (68, 20), None, (40, 40, 50, 50), "45nm"),
        ("EBeam_LukasChrostowski_rings.oas", (1, 0), None, (44, 195, 54, 208), "45nm"),
    ],
)
def test_identity_returns_real_layouts_within_half_a_pixel(client, data, tmp_path, name, layer, cell, region_um, node):
    layout = Layout(data / "layouts" / name, "{}/{}".format(*layer), cell, region_um)
    result = client.optimize(layout, tmp_path / "mask.oas", Options(model="dummy-identity", node=node))
    drawn = region_of(layout.source, layer, cell)
    if region_um:
        drawn &= boxes_region([[1000 * value for value in region_um]])
    assert drawn.area() > 0
    assert differ_by_at_most(
        region_of(tmp_path / "mask.oas", layer), drawn, result.plan.pixel_nm / 2, result.plan.pixel_nm
    )


def test_a_choice_is_listed_and_never_guessed(client, tmp_path):
    library = gdstk.Library()
    library.new_cell("one").add(gdstk.rectangle((0, 0), (1, 1), 3, 1), gdstk.rectangle((0, 0), (1, 2), 11))
    library.new_cell("two").add(gdstk.Label("text alone", (0, 0), layer=5))
    library.write_gds(path := tmp_path / "library.gds")
    for choice, cause in [
        ({}, "2 top cells.*one, two"),
        ({"cell": "three"}, "no cell 'three'.*one, two"),
        ({"cell": "one"}, "2 layers.*3/1, 11/0"),
        ({"cell": "one", "layer": "5/0"}, "no shapes on layer 5/0.*3/1, 11/0"),
        ({"cell": "two"}, "holds no shapes"),
        ({"cell": "one", "layer": "11", "region_um": (5, 5, 6, 6)}, "region holds no shapes.*0,0,1,2"),
        ({"cell": "one", "layer": "11/0", "region_um": (1, 1, 0, 0)}, "lower left"),
    ]:
        with pytest.raises(InputError, match=cause):
            client.submit(Layout(path, **choice), IDENTITY)
    found = client.info(path)
    assert (found.unit_nm, list(found.top_cells), found.extent.top_nm) == (1, ["one", "two"], 2000)
    assert [(layer.layer, layer.shapes) for layer in found.layers] == [("3/1", 1), ("11/0", 1)]


def doubled(text):
    lines = [line.split() for line in text.split("\n")]
    scaled = (
        [str(2 * int(w)) if w.isdigit() else w for w in line] if line[:1] in (["RECT"], ["PGON"]) else line
        for line in lines
    )
    return "\n".join(map(" ".join, scaled)).replace("1 1000", "1 2000")


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + GLP.encode(),
        GLP.encode("utf-16"),
        GLP.encode("cp1252"),
        GLP.replace("\n", "\r\n").encode(),
        GLP.replace("\n", "\r").encode(),
        GLP.replace("  ", "\t").lower().encode(),
        GLP.replace("492", "/* y */ 492").replace("88", "88 # the rail").encode(),
        doubled(GLP).encode(),
        gzip.compress(GLP.encode()),
    ],
    ids=["mark", "utf-16", "cp1252", "crlf", "cr", "tabs", "comments", "scale", "gzip"],
)
def test_glp_reads_the_same_however_it_was_saved(saved):
    assert (
        shapes_in(saved) ^ boxes_region([(80, 492, 532, 580), (216, 80, 304, 220), (216, 140, 324, 220)])
    ).is_empty()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("  88", "", "line 8.*x, y"),
        ("452", "4,52", "line 8.*not a number"),
        ("452", "1e30", "line 8.*from the origin"),
        ("216 220", "216", "line 9.*pairs"),
        ("RECT", "RECTANGLE", "line 8.*expected"),
        ("1000", "0", "line 3.*positive"),
        ("ENDMSG", "", "cut short"),
        ("lines */", "lines", "line 1"),
    ],
)
def test_a_malformed_glp_line_is_named(old, new, cause):
    with pytest.raises(InputError, match=cause):
        shapes_in(GLP.replace(old, new).encode())


def mutations(text, count=400):
    random, words = (
        np.random.default_rng(0),
        [*text.split(), "-1", "nan", "1e999", "\0", "/*", "[", "{}", "9" * 30, "\n", "٣"],
    )
    for _ in range(count):
        parts = text.split(" ")
        for at in random.integers(len(parts), size=random.integers(1, 4)):
            parts[at] = words[random.integers(len(words))]
        yield " ".join(parts).encode()[: None if random.random() < 0.9 else random.integers(len(text))]


def test_fuzzed_text_is_read_or_refused_and_never_crashes(tmp_path):
    def read_node(data):
        (tmp_path / "node.toml").write_bytes(data)
        node_from(read_node_file(tmp_path / "node.toml"))

    for read, text in ((lambda data: read_layout(io.BytesIO(data), Limits()), GLP), (read_node, NODE_FILE)):
        refused = 0
        for data in mutations(text):
            try:
                read(data)
            except InputError:
                refused += 1
        assert 100 < refused < 400


PICTURE = np.zeros((40, 60), bool)
PICTURE[5:15, 8:50] = PICTURE[5:35, 8:20] = True  # an L, with y up


def pictures():
    bits = PICTURE[::-1]
    grey, dark = bits.astype(np.uint8) * 255, np.zeros(bits.shape, np.uint8)
    palette = Image.fromarray((~bits).astype(np.uint8)).convert("P")
    palette.putpalette([255, 255, 255, 0, 0, 0])
    return {
        "1-bit": Image.fromarray(bits),
        "grey": Image.fromarray(grey),
        "16-bit": Image.fromarray(bits.astype(np.uint16) * 65535),
        "palette": palette,
        "red": Image.fromarray(np.dstack([grey, dark, dark])),
        "opaque": Image.fromarray(np.dstack([grey, grey, grey, ~dark])),
        "alpha": Image.fromarray(np.dstack([dark, dark, dark, grey])),
    }


@pytest.mark.parametrize("suffix", ["png", "TIFF"])
@pytest.mark.parametrize("kind", pictures())
def test_a_picture_is_read_the_right_way_up(client, tmp_path, kind, suffix):
    pictures()[kind].save(path := tmp_path / f"layout.{suffix}")
    client.optimize(path, tmp_path / "mask.gds", Options(model="dummy-identity", pixel_nm=5, writer="vsb"))
    assert (region_of(tmp_path / "mask.gds", (1, 0)) ^ boxes_region([(40, 25, 250, 75), (40, 25, 100, 175)])).is_empty()


@pytest.mark.parametrize("suffix", ["png", "tif", "npy"])
def test_a_mask_comes_back_in_the_frame_of_its_picture(client, tmp_path, suffix):
    options, output = Options(model="dummy-identity", pixel_nm=8), tmp_path / f"mask.{suffix}"
    assert np.array_equal(client.optimize(PICTURE, output, options).array > 0.5, PICTURE)
    saved = np.load(output) if suffix == "npy" else np.asarray(Image.open(output))[::-1]
    assert np.array_equal(saved > saved.max() / 2, PICTURE)


def test_grey_is_the_share_of_a_pixel_that_is_drawn(client):
    grey = PICTURE.astype(float)
    grey[15, 20:50] = 0.5
    assert client.rasterise(grey, 8)[:, 25].sum() == pytest.approx(10.5, abs=0.02)


def test_a_picture_needs_a_scale_and_a_pickle_is_never_loaded(client, tmp_path):
    with pytest.raises(InputError, match="--pixel-nm"):
        client.submit(PICTURE)
    np.save(path := tmp_path / "objects.npy", np.array([[{}]], object), allow_pickle=True)
    with pytest.raises(InputError, match="cannot be read"):
        client.submit(path, Options(pixel_nm=8))
