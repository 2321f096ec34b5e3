"""What any mask file and marker file must keep to, whatever the shapes and the names."""

from dataclasses import replace
from xml.etree import ElementTree

import gdstk
import klayout.db as db
import klayout.rdb as rdb
import numpy as np
import pytest

from halolith import Options
from halolith.pictures.markers import write_markers
from halolith.v1 import metrics_pb2
from halolith_services.geometry.rings import Rings
from halolith_services.tiling.maskfile.blocks import writable
from tests.support import ROOT

AS_DRAWN = Options(node="7nm", model="dummy-identity", verify=False)


def blob(random, radius):
    """A wavy disc, in steps of the mask grid."""
    turns = np.linspace(0, 2 * np.pi, int(random.integers(12, 200)), endpoint=False)
    waves = sum(random.uniform(0, 0.12) * np.cos(order * turns + random.uniform(0, 6)) for order in range(2, 7))
    points = radius * (1 + waves) * np.exp(1j * turns) + complex(*random.uniform(-radius, radius, 2)) / 4
    return db.Region(db.Polygon([db.Point(round(one.real), round(one.imag)) for one in points]))


@pytest.mark.parametrize("most", [7, 8, 15, 199])
def test_cutting_a_polygon_keeps_its_shape_to_the_grid_and_every_piece_is_a_polygon(most):
    for seed in range(150):
        random = np.random.default_rng(seed)
        radius = 10 ** random.uniform(1.5, 3.7)
        whole = (blob(random, radius) - blob(random, radius / 3) if seed % 2 else blob(random, radius)).merged()
        pieces = [piece for polygon in whole.each() for piece in writable(polygon, most)]
        sizes = Rings(pieces).sizes
        assert len(sizes) == len(pieces) and sizes.min() >= 3 and sizes.max() <= most, seed
        assert all(piece.area2() > 0 for piece in pieces), seed
        near_edges = whole.sized(3) - whole.sized(-3)
        assert ((db.Region(pieces) ^ whole) - near_edges).is_empty(), seed


def test_the_cut_to_a_hole_leaves_no_tiny_edge_that_points_astray():
    """The line to the right hole passes one step above a vertex of the left."""
    whole = db.Polygon(db.Box(-500, -500, 900, 500))
    for hole in ([(-98, 1), (17, -43), (62, -19), (97, 0), (130, 81), (0, 200)], [(400, 1), (600, -80), (400, -90)]):
        whole.insert_hole([db.Point(*one) for one in hole])
    assert min(edge.length() for edge in db.Region(writable(whole)).merged().edges().each()) > 5


def test_a_marker_file_opens_whatever_its_cell_is_called(tmp_path):
    random, metrics = np.random.default_rng(0), metrics_pb2.Metrics(hotspots=[{"kind": "HOTSPOT_KIND_BREAK"}])
    odd = [
        *range(0x21),
        *b"<>&'\":",
        *range(0x7F, 0xA1),
        0x2028,
        0xFDD0,
        0xFEFF,
        0xFFFD,
        0xFFFE,
        0xFFFF,
        0x1FFFE,
        0x10FFFF,
    ]
    for name in [*(f"a{chr(one)}b" for one in odd), *("".join(map(chr, random.choice(odd, 4))) for _ in range(200))]:
        write_markers(tmp_path / "m.lyrdb", metrics, name)
        ElementTree.parse(tmp_path / "m.lyrdb")
        (markers := rdb.ReportDatabase()).load(str(tmp_path / "m.lyrdb"))
        assert markers.num_items() == 1, ascii(name)


@pytest.mark.parametrize("form", ["keep_layout", "flat"])
def test_the_names_that_halolith_makes_keep_to_32_characters(client, tmp_path, form):
    layout, name = db.Layout(), "a_top_cell_of_thirty_letters__"
    (top := layout.create_cell(name)).shapes(layout.layer(1, 0)).insert(db.Box(5000, 5000, 5600, 5200))
    top.insert(db.CellInstArray(layout.create_cell(f"{name[:27]}_MASK").cell_index(), db.Trans()))
    layout.write(str(tmp_path / "in.gds"))
    path = client.optimize(tmp_path / "in.gds", tmp_path / "m.gds", replace(AS_DRAWN, **{form: True})).path
    library = gdstk.read_gds(path)
    assert max(len(one.name) for one in (library, *library.cells)) <= 32
    (mask,) = (cell for cell in library.cells if cell.name == client.info(path).origin.cell)
    assert (len(library.cells) == 1) == (form == "flat") and np.allclose(
        mask.bounding_box(), [(5, 5), (5.6, 5.2)], atol=0.01
    )


def test_the_note_of_a_flat_mask_of_release_0_2_is_still_read_from_its_librarys_name(client):
    origin = client.info(ROOT / "tests/stored/flat-note-v1.gds").origin
    assert (origin.version, origin.model.name, origin.scale_x) == ("0.2.0", "dummy-identity", 4)
