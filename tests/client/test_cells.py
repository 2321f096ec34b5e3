"""Cells in memory go in, and polygons come back."""

from types import SimpleNamespace

import gdstk
import klayout.db as db
import numpy as np
import pytest

from halolith import InputError, Layout, Options

IDENTITY = Options(node="7nm", model="dummy-identity", writer="vsb", verify=False)
RING_UM2 = 0.8**2 - 0.4**2


def klayout_ring():
    layout = db.Layout()
    top, ring = layout.create_cell("TOP"), layout.create_cell("RING")
    ring.shapes(layout.layer(3, 1)).insert(db.Region(db.Box(800)) - db.Region(db.Box(400)))
    top.shapes(layout.layer(9, 0)).insert(db.Box(5000))
    top.insert(db.DCellInstArray(ring.cell_index(), db.DTrans(2.0, 0.0)))
    return layout


def gdstk_ring():
    outer, inner = (gdstk.rectangle((-half, -half), (half, half)) for half in (0.4, 0.2))
    ring = gdstk.Cell("RING").add(*gdstk.boolean(outer, inner, "not", layer=3, datatype=1))
    return gdstk.Cell("TOP").add(gdstk.Reference(ring, (2, 0)), gdstk.rectangle((0, 0), (5, 5), layer=9))


@pytest.mark.parametrize("kind", ["klayout cell", "klayout layout", "component", "gdstk cell", "gdstk library"])
def test_a_cell_goes_in_and_its_masks_polygons_come_back(client, kind):
    layout, cell = klayout_ring(), gdstk_ring()
    source = {
        "klayout cell": layout.top_cell(),
        "klayout layout": layout,
        "component": SimpleNamespace(name="TOP", kdb_cell=layout.top_cell()),  # as gdsfactory holds one
        "gdstk cell": cell,
        "gdstk library": gdstk.Library().add(cell, *cell.dependencies(True)),
    }[kind]
    result = client.optimize(Layout(source, (3, 1)), options=IDENTITY)
    (ring,) = client.polygons_um(result)
    assert gdstk.Polygon(ring).area() == pytest.approx(RING_UM2)
    np.testing.assert_allclose([ring.min(axis=0), ring.max(axis=0)], [(1.6, -0.4), (2.4, 0.4)])
    assert client.upload(source).layout_id == result.job.spec.layout.layout_id


def test_polygons_are_cut_off_at_a_region(client):
    (half,) = client.polygons_um(Layout(gdstk_ring(), "3/1", region_um=(2, -1, 3, 1)))
    assert gdstk.Polygon(half).area() == pytest.approx(RING_UM2 / 2)


@pytest.mark.parametrize("shape", [db.Region(db.Box(100)), gdstk.rectangle((0, 0), (1, 1))])
def test_a_bare_shape_is_refused_with_the_cure(client, shape):
    with pytest.raises(InputError, match="in a cell"):
        client.optimize(shape)
