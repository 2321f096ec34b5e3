"""DXF files as scripts write them, with next to no structure, and as CAD programs do."""

import io
import math
from itertools import pairwise

import ezdxf
import klayout.db as db
import numpy as np
import pytest
from ezdxf.xclip import XClip

from halolith import Layout, Options
from halolith.errors import InputError
from halolith_services.tiling.layouts.dxf.areas import Nest
from halolith_services.tiling.layouts.dxf.drawing import read_dxf
from tests.support import region_of, run


def bare(*entities, blocks="", header="9 $INSUNITS 70 13", encoding="ascii"):
    """A file from group codes and values with spaces between."""
    sections = (("HEADER", header), ("BLOCKS", blocks), ("ENTITIES", " ".join(entities)))
    words = " ".join(f"0 SECTION 2 {name} {body} 0 ENDSEC" for name, body in sections if body) + " 0 EOF"
    return "\n".join(words.split()).encode(encoding)


def box(left, bottom, right, top, layer="M"):
    corners = f"10 {left} 20 {bottom} 10 {right} 20 {bottom} 10 {right} 20 {top} 10 {left} 20 {top}"
    return f"0 LWPOLYLINE 8 {layer} 90 4 70 1 {corners}"


def circle(x, y, radius, layer="M"):
    return f"0 CIRCLE 8 {layer} 10 {x} 20 {y} 40 {radius}"


def lines(*points):
    return " ".join(f"0 LINE 8 M 10 {a} 20 {b} 11 {c} 21 {d}" for (a, b), (c, d) in pairwise(points))


def block(name, *entities, base=(0, 0)):
    return f"0 BLOCK 8 0 2 {name} 70 0 10 {base[0]} 20 {base[1]} {' '.join(entities)} 0 ENDBLK"


def insert(name, x=0, y=0, more="", layer="M"):
    return f"0 INSERT 8 {layer} 2 {name} 10 {x} 20 {y} {more}"


def drawn(data, layer="M", unit=""):
    """The area in µm², the extent in µm, and the warnings."""
    layout, warnings = read_dxf(data, unit)
    shapes = db.Region(layout.top_cell().begin_shapes_rec(layout.find_layer(layer))).merged()
    extent = shapes.bbox().to_dtype(layout.dbu)
    sides = tuple(round(um, 3) for um in (extent.left, extent.bottom, extent.right, extent.top))
    return shapes.area() * layout.dbu**2, sides, " ".join(warnings)


SQUARE = ((0, 0), (2, 0), (2, 6), (0, 6), (0, 0))
HOLE = block("HOLE", circle(0, 0, 0.5, "0"))
AREAS = {
    "a hole": (bare(box(0, 0, 6, 6), box(2, 2, 4, 4)), 32),
    "an island in a hole": (bare(box(0, 0, 6, 6), box(1, 1, 5, 5), box(2, 2, 4, 4)), 24),
    "a ring in another layer's frame": (
        bare(circle(0, 0, 5), circle(0, 0, 4.5), box(-9, -9, 9, 9, "F")),
        4.75 * math.pi,
    ),
    "another layer's solid": (bare(box(0, 0, 2, 6), "0 SOLID 8 N 10 9 20 0 11 11 21 0 12 9 22 2 13 11 23 2"), 12),
    "crossing outlines": (bare(box(0, 2, 6, 4), box(2, 0, 4, 6)), 20),
    "a bar across a hole": (bare(box(0, 0, 6, 6), box(2, 2, 4, 4), box(-1, 2.5, 7, 3.5)), 36),
    "an outline drawn twice": (bare(box(0, 0, 2, 6), box(2, 6, 0, 0)), 12),
    "a short wire on a long one": (bare(box(0, 0, 6, 1), box(2, 0, 4, 1)), 6),
    "lines": (bare(lines(*SQUARE), box(4, 0, 6, 6)), 24),
    "lines in any order, with gaps": (bare(lines((2, 6), (2, 0.001)), lines((2, 6), (0, 6), (0, 0), (2, 0))), 12),
    "lines that two shapes share": (bare(lines(*SQUARE), lines((2, 0), (3, 0), (3, 6), (2, 6), (2, 0))), 18),
    "lines round a hole": (bare(box(-1, -1, 3, 7), lines(*SQUARE)), 20),
    "a line and an arc": (bare(lines((-1, 0), (1, 0)), "0 ARC 8 M 10 0 20 0 40 1 50 0 51 180"), math.pi / 2),
    "bulges": (bare("0 LWPOLYLINE 8 M 90 4 70 1 10 0 20 0 10 4 20 0 42 1 10 4 20 2 10 0 20 2 42 -1"), 8),
    "a wide line": (bare("0 LWPOLYLINE 8 M 90 3 70 0 43 1 10 0 20 0 10 4 20 0 10 4 20 3"), 7),
    "a wide loop": (bare(box(0, 0, 4, 4).replace("70 1", "70 1 43 1")), 16),
    "a donut": (bare("0 LWPOLYLINE 8 M 90 2 70 1 43 1 10 -2 20 0 42 1 10 2 20 0 42 1"), 4 * math.pi),
    "a taper": (bare("0 LWPOLYLINE 8 M 90 2 70 0 10 0 20 0 40 1 41 3 10 4 20 0"), 8),
    "a face": (bare("0 3DFACE 8 M 10 3 20 0 11 4 21 0 12 4 22 1 13 3 23 1"), 1),
    "an array of holes in a plate": (
        bare(box(0, 0, 8, 6), insert("hole", 2, 2, "70 3 71 2 44 2 45 2"), blocks=HOLE),
        48 - 1.5 * math.pi,
    ),
    "a block that is stretched": (bare(insert("HOLE", 0, 0, "41 200 42 2 50 30"), blocks=HOLE), 100 * math.pi),
    "a hole drawn twice": (
        bare(circle(0, 0, 5), circle(0, 0, 4), "0 LWPOLYLINE 8 M 90 2 70 1 10 0 20 -4 42 1 10 0 20 4 42 1"),
        9 * math.pi,
    ),
    "a hole drawn twice, a little smaller": (bare(circle(0, 0, 5), circle(0, 0, 4), circle(0, 0, 3.999)), 9 * math.pi),
    "a ring whose outside is drawn twice": (bare(circle(0, 0, 5), circle(0.0003, 0, 5), circle(0, 0, 4)), 9 * math.pi),
    "a layer in two spellings": (bare(box(0, 0, 1, 1), box(2, 0, 3, 1, "m")), 2),
    "no header": (bare(box(0, 0, 1, 1), header=""), 1),
    "far from the origin": (bare(box(110_000, 0, 110_001, 1)), 1),
    "names in a code page": (
        bare(
            insert("Щиды"),
            insert("Щипы", 10),
            blocks=block("Щиды", box(0, 0, 1, 1)) + " " + block("Щипы", box(0, 2, 5, 3)),
            header="9 $ACADVER 1 AC1015 9 $DWGCODEPAGE 3 ANSI_1251",
            encoding="cp1251",
        ),
        6,
    ),
}


@pytest.mark.parametrize("kind", AREAS)
def test_each_kind_of_drawing_has_its_area(kind):
    data, area_um2 = AREAS[kind]
    found, _, warnings = drawn(data)
    assert found == pytest.approx(area_um2, rel=3e-4) and "left out" not in warnings


@pytest.mark.parametrize(("version", "form"), [("R12", "asc"), ("R2000", "bin"), ("R2018", "asc")])
def test_blocks_lie_where_ezdxf_puts_them_and_stay_cells(version, form):
    document = ezdxf.new(version, units=13)
    leaf, pair = document.blocks.new("LEAF", (1, 2)), document.blocks.new("PAIR", (-3, 1))
    leaf.add_polyline2d([(1, 2), (4, 2), (4, 3), (2, 3), (2, 5), (1, 5)], close=True)
    pair.add_blockref("LEAF", (0, 0), {"rotation": 30})
    pair.add_blockref("LEAF", (20, 0), {"xscale": -1, "extrusion": (0, 0, -1)})
    model = document.modelspace()
    model.add_blockref("PAIR", (5, 7), {"layer": "M", "rotation": 90, "yscale": -1}).grid((2, 3), (50, 60))
    model.add_blockref("PAIR", (500, 0), {"layer": "M", "rotation": 10, "xscale": 2, "yscale": 2})
    document.write(file := io.BytesIO() if form == "bin" else io.StringIO(), form)

    def flat(entities):
        for one in entities:
            if one.dxftype() == "INSERT":
                yield from flat(one.multi_insert() if one.mcount > 1 else one.virtual_entities())
            else:
                yield db.DPolygon([db.DPoint(*point.vec2) for point in one.points_in_wcs()]).to_itype(1e-4)

    layout = read_dxf(file.getvalue() if form == "bin" else file.getvalue().encode(), "")[0]
    found = db.Region(layout.top_cell().begin_shapes_rec(layout.find_layer("M")))
    assert found.count() == 14 and (found ^ db.Region(list(flat(model)))).sized(-2).is_empty()
    assert layout.top_cell().child_instances() == 2 and layout.has_cell("LEAF")


def test_curves_and_hatches_from_a_cad_program():
    document = ezdxf.new(units=4)
    model, on = document.modelspace(), {"layer": "M"}
    model.add_ellipse((0, 0), (0.004, 0), 0.5, dxfattribs=on)
    model.add_open_spline([(0.01, 0), (0.011, 0.004), (0.012, 0)], 2, dxfattribs=on)
    model.add_line((0.01, 0), (0.012, 0), on)
    hatch = model.add_hatch(dxfattribs=on)
    hatch.paths.add_polyline_path([(0.02, 0), (0.026, 0), (0.026, 0.006), (0.02, 0.006)])
    hatch.paths.add_edge_path().add_arc((0.023, 0.003), 0.001, 0, 360, ccw=False)
    model.add_circle((0.03, 0), 0.001, on | {"extrusion": (0, 0, -1)})
    document.write(file := io.StringIO())
    area_um2, extent_um, _ = drawn(file.getvalue().encode())
    assert area_um2 == pytest.approx(8 * math.pi + 8 / 3 + 36, rel=1e-4) and extent_um == (-31, -2, 26, 6)


def test_the_unit_is_the_files_unless_one_is_given():
    data = bare(box(0, 0, 0.002, 0.006), header="9 $INSUNITS 70 4")
    assert drawn(data)[1:] == (
        (0, 0, 2, 6),
        "this DXF file states its lengths in mm: if it was drawn in µm, give --unit um",
    )
    assert drawn(data, unit="µm")[1:] == ((0, 0, 0.002, 0.006), "")


def test_whatever_is_left_out_is_named():
    others = "0 REGION 8 M 70 1 1 abc", "0 TEXT 8 N 10 0 20 0 1 hello", lines((5, 5), (6, 5), (6, 7)), insert("GONE")
    area_um2, _, warnings = drawn(bare(box(0, 0, 1, 1), *others, box(8, 8, 9, 9) + " 67 1"))
    named = ("1 REGION on layer M", "1 TEXT on layer N", "2 lines on layer M", "5,5 µm", "GONE, which", "paper space")
    assert area_um2 == 1 and all(words in warnings for words in named)


@pytest.mark.parametrize(
    ("data", "unit", "cause"),
    [
        (
            bare(insert("A"), blocks=block("A", insert("B")) + " " + block("B", insert("A"))),
            "",
            "cell A holds itself, through B",
        ),
        (bare(box(0, 0, 1, 1))[:-40], "", "cut short"),
        (bare(box(0, 0, "x", 1)), "", "damaged"),
        (
            bare(box(0, 0, 5000, 1), header="9 $INSUNITS 70 1"),
            "",
            "in inches, so the drawing reaches over 1 m.*--unit um",
        ),
        (
            bare(*(circle(0, 0, 10) for _ in range(5000)), header="9 $INSUNITS 70 1"),
            "",
            "in inches, so its curves need",
        ),
        (bare(box(0, 0, 1, 1)), "furlong", "no unit 'furlong'"),
        (bare("0 REGION 8 M 70 1"), "", "holds no shapes.*1 REGION"),
    ],
    ids=range(7),
)
def test_a_bad_drawing_is_refused_with_the_cause(data, unit, cause):
    with pytest.raises(InputError, match=cause):
        read_dxf(data, unit)


def test_a_job_keeps_the_names_and_takes_the_unit(client, address, tmp_path):
    entities = insert("Щиды", layer="Фильм"), box(3000, 0, 4000, 500, "L7D2_via")
    header = "9 $DWGCODEPAGE 3 ansi_1251 9 $INSUNITS 70 4"
    data = bare(*entities, blocks=block("Щиды", box(0, 0, 2000, 600, "0")), header=header, encoding="cp1251")
    (path := tmp_path / "drawn.dxf").write_bytes(data)
    layers = client.info(Layout(path, unit="nm")).layers
    assert [(one.layer, one.name) for one in layers] == [("Фильм", "Фильм"), ("7/2", "via")]
    flags = Options(node="i-line", model="dummy-identity", writer="vsb", pixel_nm=20, keep_layout=True).flags()
    run("optimize", path, "-o", tmp_path / "m.oas", "--layer", "Фильм", "--unit", "nm", *flags, "--server", address)
    assert region_of(tmp_path / "m.oas", cell="TOP_MASK").area() == 20_000 * 6000
    assert region_of(tmp_path / "m.oas", cell="Щиды").area() == 20_000 * 6000


def saved(document):
    document.write(file := io.StringIO())
    return file.getvalue().encode()


def square(left, bottom, side):
    return [(left, bottom), (left + side, bottom), (left + side, bottom + side), (left, bottom + side)]


NESTED = [square(0, 0, 10), square(2, 2, 6), square(4, 4, 2)]


@pytest.mark.parametrize(
    ("loops", "style", "area_um2"),
    [
        (NESTED, 0, 68),
        (NESTED, 1, 64),
        (NESTED[::-1], 2, 100),
        ([square(0, 0, 10), [(0, 3), (5, 3), (5, 7), (0, 7)]], 0, 80),
        ([square(0, 0, 6), square(3, 3, 6)], 0, 54),
        ([[(0, 0), (4, 4), (4, 0), (0, 4)]], 0, 8),
    ],
    ids=["normal", "outermost", "ignore", "a notch", "crossing loops", "a bow tie"],
)
def test_a_hatch_fills_as_its_style_says(loops, style, area_um2):
    hatch = (document := ezdxf.new(units=13)).modelspace().add_hatch(dxfattribs={"layer": "M", "hatch_style": style})
    for loop in loops:
        hatch.paths.add_polyline_path(loop)
    assert drawn(saved(document))[0] == pytest.approx(area_um2)


@pytest.mark.parametrize(("change", "area_um2"), [(None, 16), ("invert_clipping_path", 24), ("disable_clipping", 40)])
def test_a_clipped_block_shows_only_what_its_clipping_leaves(change, area_um2):
    bar = (document := ezdxf.new(units=13)).blocks.new("BAR", (1, 1))
    bar.add_lwpolyline([(0, 0), (10, 0), (10, 1), (0, 1)], close=True)
    placed = document.modelspace().add_blockref("BAR", (5, 7), {"layer": "M", "xscale": 2, "yscale": 2, "rotation": 30})
    (clip := XClip(placed)).set_block_clipping_path([(3, -1), (7, 2)])
    if change == "invert_clipping_path":
        clip.invert_clipping_path([(-5, -5), (20, 20)], ignore_acad_compatibility=True)
    elif change:
        getattr(clip, change)()
    assert drawn(saved(document))[0] == pytest.approx(area_um2, rel=1e-4)


def test_a_block_on_a_frozen_layer_is_left_out_and_said_to_be():
    (document := ezdxf.new(units=13)).layers.add("Old").freeze()
    document.blocks.new("PAD").add_lwpolyline(square(0, 0, 4), close=True, dxfattribs={"layer": "M"})
    for x, layer in ((0, "0"), (10, "OLD")):
        document.modelspace().add_blockref("PAD", (x, 0), {"layer": layer})
    area_um2, _, warnings = drawn(saved(document))
    assert area_um2 == 16 and "1 INSERT on the frozen layer Old" in warnings


@pytest.mark.parametrize("form", ["wrapped", "flagged", "fitted", "in a hatch"])
def test_a_closed_spline_is_an_outline(form):
    """A uniform cubic on a square's corners encloses 61/90 of the square. Points on a circle give that circle."""
    model, corners, area_um2 = (document := ezdxf.new(units=13)).modelspace(), square(0, 0, 6), 36 * 61 / 90
    if form == "in a hatch":
        path = model.add_hatch(dxfattribs={"layer": "M"}).paths.add_edge_path()
        path.add_spline(control_points=corners + corners[:3], knot_values=range(11), periodic=1)
    else:
        (spline := model.add_spline(dxfattribs={"layer": "M"})).closed = True
    if form == "wrapped":
        spline.set_closed([(*one, 0) for one in corners])
    elif form == "flagged":
        spline.control_points = [(*one, 0) for one in corners]
    elif form == "fitted":
        spline.fit_points = [(one.real, one.imag, 0) for one in 3 * np.exp(2j * np.pi * np.arange(24) / 24)]
        area_um2 = 9 * math.pi
    assert drawn(saved(document))[0] == pytest.approx(area_um2, rel=1e-4)


def test_an_outline_round_everything_is_warned_of_and_a_ring_is_not():
    warnings = drawn(bare(circle(0, 0, 30), *(box(x, 0, x + 1, 10) for x in range(0, 10, 2))))[2]
    assert "the 5 within it are taken as its holes" in warnings and "move it to another layer" in warnings
    assert not drawn(bare(circle(0, 0, 5), circle(0, 0, 4)))[2]


def test_a_zone_plate_costs_one_test_of_nesting_for_each_circle(monkeypatch):
    tests, holds = [], Nest._holds
    monkeypatch.setattr(Nest, "_holds", lambda *pair: tests.append(pair) or holds(*pair))
    area_um2 = drawn(bare(*(circle(0, 0, math.sqrt(index) / 4) for index in range(1, 201))))[0]
    assert area_um2 == pytest.approx(100 * math.pi / 16, rel=1e-3) and len(tests) == 199


def test_two_layers_never_become_one(client, tmp_path):
    names = ["1_core", "1_cladding", "2_via", "3_via", "4_metal"]
    (path := tmp_path / "drawn.dxf").write_bytes(bare(*(box(0, 0, 1, at, name) for at, name in enumerate(names, 1))))
    assert [client.polygons_um(Layout(path, layer=name))[0].max() for name in names] == [1, 2, 3, 4, 5]
    assert client.polygons_um(Layout(path, layer="3/0"))[0].max() == 4
    for unclear in ("1/0", "via"):
        with pytest.raises(InputError, match="1_cladding"):
            client.polygons_um(Layout(path, layer=unclear))
