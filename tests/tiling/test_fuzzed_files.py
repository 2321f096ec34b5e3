"""Every format that is read, damaged at random: each file is read or refused, and nothing else ever happens.

`HALOLITH_FUZZ=50` makes fifty times as many files.
"""

import io
import os
import random
import re

import ezdxf
import klayout.db as db
import numpy as np
import pytest
from PIL import Image

from halolith.errors import InputError
from halolith.formats.gauges import read_gauges
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts.dxf.drawing import read_dxf
from halolith_services.tiling.layouts.hierarchy import Hierarchy
from halolith_services.tiling.layouts.oddities import hidden_shapes
from halolith_services.tiling.layouts.reading import read_layout
from halolith_services.tiling.layouts.selection import Layers, filled_layers, top_cells
from tests.tiling.test_odd_files import PACKINGS

TIMES = int(os.environ.get("HALOLITH_FUZZ", 1))
LIMITS = Limits(reading_s=5, shapes=100_000)
WORDS = [
    b"0",
    b"-1",
    b"1e308",
    b"nan",
    b"99999999999",
    b"",
    b"\xff\xff\xff\x7f",
    b"\0\0\0\0",
    b"\x80",
    b"(",
    b";",
    b"\n",
]


def by_klayout(kind):
    layout, options = db.Layout(), db.SaveLayoutOptions()
    top, leaf, layer = layout.create_cell("TOP"), layout.create_cell("LEAF"), layout.layer(1, 0)
    corners = [db.Point(0, 0), db.Point(300, 0), db.Point(300, 500)]
    for shape in (db.Box(100), db.Polygon(corners), db.Path(corners, 40), db.Text("pin", 5, 5)):
        leaf.shapes(layer).insert(shape).set_property(1, "net")
    top.insert(db.CellInstArray(leaf.cell_index(), db.Trans(1, True, 0, 0), db.Vector(600, 0), db.Vector(0, 700), 3, 2))
    top.insert(db.CellInstArray(leaf.cell_index(), db.ICplxTrans(1, 30, False, 4000, 0)))
    options.format, options.oasis_write_cblocks = kind.split()[0], "packed" in kind
    options.gds2_write_timestamps = False
    return re.sub(rb"\(CIF file written.*?\)", b"(a date)", layout.write_bytes(options))


def picture(kind, **options):
    grey = np.kron(np.eye(4), np.ones((8, 8)))
    if kind == "NPY":
        np.save(file := io.BytesIO(), grey.astype(np.uint8))
    else:
        Image.fromarray((255 * grey).astype(np.uint8)).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def drawing(form):
    model = (document := ezdxf.new("R2000", units=13)).modelspace()
    document.blocks.new("A").add_lwpolyline([(0, 0, 0.1, 0.2, 0.5), (1, 0), (1, 1)], close=True)
    model.add_blockref("A", (3, 3), {"rotation": 20}).grid((2, 2), (2, 2))
    model.add_arc((0, 0), 1, 0, 180)
    model.add_line((-1, 0), (1, 0))
    model.add_ellipse((9, 0), (1, 0), 0.5)
    model.add_spline([(0, 9), (1, 9), (1, 8), (0, 9)])
    model.add_polyline2d([(5, 0), (6, 0), (6, 1)], close=True)
    model.add_hatch().paths.add_edge_path().add_arc((0, 5), 1)
    document.write(file := io.BytesIO() if form == "bin" else io.StringIO(), form)
    if form == "bin":
        return file.getvalue()
    return "".join(
        re.findall(r"  0\nSECTION\n  2\n(?:BLOCKS|ENTITIES).*?ENDSEC\n", file.getvalue(), re.DOTALL)
    ).encode()


FILES = {
    **{kind: lambda kind=kind: by_klayout(kind) for kind in ("GDS2", "OASIS", "OASIS packed", "CIF")},
    **{kind: lambda kind=kind: picture(kind) for kind in ("PNG", "JPEG", "NPY")},
    "TIFF": lambda: picture("TIFF", compression="tiff_lzw"),
    "GLP": lambda: b"BEGIN\nEQUIV 1 1000 MICRON\nCELL A\nRECT N M 0 0 90 400\nPGON N M 200 0 400 0 400 90\nENDMSG\n",
    "DXF": lambda: drawing("asc"),
    "binary DXF": lambda: drawing("bin"),
    **{kind: lambda pack=pack: pack(by_klayout("GDS2")) for kind, pack in PACKINGS.items()},
}


def damaged(data, count):
    chance = random.Random(0)
    for _ in range(count * TIMES):
        copy = bytearray(data)
        for _ in range(chance.randint(1, 3)):
            at, other = chance.randrange(len(copy)), chance.randrange(len(copy))
            new = chance.choice(
                [chance.randbytes(1), chance.choice(WORDS), copy[other : other + chance.randint(1, 40)]]
            )
            copy[at : at + chance.choice([len(new), len(new), 1, 0])] = new
        yield bytes(copy[: None if chance.random() < 0.9 else chance.randrange(1, len(copy))])


def outcomes(read, files):
    """Whether each file was read. The last one tried is in the traceback's locals if anything else happens."""
    found = []
    for data in files:
        try:
            found.append(read(data) or True)
        except InputError as error:
            assert "Traceback" not in str(error) and len(str(error)) < 2000
            found.append(False)
    return found


def used(data):
    """Read a layout, and do with it what planning a job does."""
    layout = read_layout(io.BytesIO(data), LIMITS, image_pixel_nm=10).layout
    for top in top_cells(layout)[:1]:
        for layer in list(filled_layers(layout, [top]))[:1]:
            shapes = Layers(layout, top, {}, LIMITS).drawing(layer, "layout")
            hidden_shapes(top, shapes.layer_indexes)
            Hierarchy(top, shapes.layer_indexes).signature(top.bbox())
            shapes.outline(db.DBox(0, 0, 3000, 3000))


@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_layout_is_read_or_refused_and_prints_nothing(kind, capfd):
    used(data := FILES[kind]())
    assert not all(outcomes(used, damaged(data, 2 if "DXF" in kind else 8))) or "DXF" in kind
    assert not capfd.readouterr().out


def test_a_dxf_file_with_wrong_values_is_read_or_refused():
    lines, chance = drawing("asc").split(b"\n"), random.Random(0)

    def changed():
        copy = list(lines)
        copy[chance.randrange(1, len(copy), 2)] = chance.choice(
            [b"0", b"-1", b"1", b"2.5", b"16", b"", b"A", b"INSERT"]
        )
        return b"\n".join(copy)

    found = outcomes(lambda data: read_dxf(data, "") and None, (changed() for _ in range(60 * TIMES)))
    assert any(found) and not all(found)


def test_a_damaged_focus_exposure_sheet_is_read_or_refused(tmp_path):
    def read(data):
        (tmp_path / "sheet.csv").write_bytes(data)
        read_gauges(tmp_path / "sheet.csv", 20)

    sheet = "ID;x1;y1;x2;y2;Focus;Energy;CD\n;nm;nm;nm;nm;µm;mJ/cm²;nm\na;0;0;99;0;-0,2;20;50\nb;0;0;99;0;0,1;22;55,5\n"
    found = outcomes(read, damaged(sheet.encode(), 500))
    assert any(found) and not all(found)
