"""What is found out about a die's geometry, against KLayout and plain searches."""

from dataclasses import replace
from itertools import combinations

import klayout.db as db
import numpy as np
import pytest

from halolith_services.compiled.neighbours import gathered
from halolith_services.geometry.perimeter import Perimeter
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.turned import turned
from halolith_services.optics.source import sample_source
from halolith_services.process.catalogue import NODES
from halolith_services.process.node import Source
from halolith_services.tiling.layouts.hierarchy import Hierarchy
from halolith_services.tiling.layouts.shapes import Shapes
from halolith_services.tiling.sparse.division import Division, box_of
from tests.dies import guide
from tests.support import boxes_region

NODE = NODES["7nm"]


def divided(region):
    layout = db.Layout()
    layout.dbu, top, layer = 1e-4, layout.create_cell("TOP"), layout.layer(1, 0)
    top.shapes(layer).insert(region)
    return Division.of(Shapes(layout, top, (layer,), None), NODE, 900, True, lambda: None)


@pytest.mark.parametrize("seed", range(5))
def test_gathered_boxes_are_those_of_merging_any_two_near_ones_in_turn(seed):
    random = np.random.default_rng(seed)
    corners = random.integers(0, 1000, (60, 2))
    rows = np.hstack([corners, corners + random.integers(0, 40, (60, 2))]).astype(float)
    boxes = list(map(box_of, rows))
    while pair := next(((a, b) for a, b in combinations(boxes, 2) if a.enlarged(25).touches(b)), None):
        boxes = [one for one in boxes if not any(one is its for its in pair)] + [pair[0] + pair[1]]
    assert sorted(map(str, boxes)) == sorted(str(box_of(one)) for one in gathered(rows, 25.0))


@pytest.mark.parametrize("seed", range(5))
def test_a_perimeter_knows_what_lies_inside_it_and_how_much_of_it_lies_in_a_box(seed):
    random = np.random.default_rng(seed)
    discs = (
        db.Polygon.ellipse(db.Box(30_000).moved(x, y), 17) for x, y in random.integers(0, 80_000, (12, 2)).tolist()
    )
    region, box = db.Region(list(discs)).merged(), db.Box(10_001, 20_003, 60_007, 70_009)
    perimeter, places = Perimeter(Rings(region.each()), 3000, 300), random.integers(0, 80_000, (200, 2))
    expected = [any(one.inside(db.Point(*at)) for one in region.each()) for at in places.tolist()]
    assert perimeter.encloses(places @ [1, 1j]).tolist() == expected
    inside = perimeter.within(np.array([[box.left, box.bottom, box.right, box.top]], float))
    outside, length = perimeter.without(inside), (region.edges() & db.Region(box)).length()
    assert (inside.last - inside.first).sum() == pytest.approx(length, abs=30)
    assert (outside.last - outside.first).sum() == pytest.approx(perimeter.girth.sum() - length, abs=30)


@pytest.mark.parametrize(
    ("beside", "rough_nm"),
    [
        (db.Region(), []),
        (boxes_region([(-10_000, -5000, -9900, -4900)]), [(-10_000, -4950)]),  # a speck
        (boxes_region([(-10_000, -7000, -9800, -3000)]), [(-9900, -6000)]),  # a crossing
        (boxes_region([(-12_000, -6130, -8000, -6000)]), [(-12_000, -6100), (-8000, -6100)]),  # a wider stretch
        (boxes_region([(-12_000, -5700, -8000, -5500)]), [(-10_000, -5700)]),  # a coupler
    ],
)
def test_only_ends_and_whatever_disturbs_a_line_are_rough(beside, rough_nm):
    found = divided(guide(6000, 200, 20_000) + beside)
    boxes = [box_of(one).to_dtype(0.1).enlarged(1) for one in found.rough]
    assert all(any(one.contains(db.DPoint(*at)) for one in boxes) for at in [(-20_000, -6000), *rough_nm])
    assert sum(one.area() for one in boxes) < 4e6 and not any(one.contains(db.DPoint(4243, -4243)) for one in boxes)
    assert {one.across_nm for one in found.smooth.sections} <= {-200, -230}


def test_a_slow_taper_is_rough_and_a_tight_bend_is():
    xs = np.arange(0, 200_001, 5000)
    widths = 1000 + (xs - 50_000).clip(0, 100_000) // 400
    taper = db.Polygon(
        [db.Point(int(x), int(y)) for x, y in zip([*xs, *xs[::-1]], [*widths, *-widths[::-1]], strict=True)]
    )
    found = divided(db.Region(taper) + guide(700, 200, 5000).moved(0, 100_000))
    for at in ((100_000, 0), (4950, 95_050)):
        assert any(box_of(one).contains(db.Point(*at)) for one in found.rough)


@pytest.mark.parametrize(
    "source",
    [
        Source("annular", 0.5, 0.8),
        *(Source(shape, 0.5, 0.8, 30, deg) for shape in ("dipole", "quasar") for deg in (0, 20, 45, 90)),
        Source("array", intensity=((0, 0, 0, 0), (0, 1, 0.5, 0), (0, 0.5, 0.2, 0), (0, 0, 0, 0))),
        Source("array", intensity=((0, 0, 0, 0), (0, 1, 1, 0), (0, 0.5, 0.5, 0), (0, 0, 0, 0))),
    ],
)
def test_a_nodes_symmetries_are_those_of_its_source_points(source):
    points, weights = sample_source(source, 200)

    def lit(code):
        places = turned(points @ [1j, 1], code)
        return sorted(zip(places.real.round(6) + 0, places.imag.round(6) + 0, weights.round(9), strict=True))

    assert replace(NODE, source=source).symmetries == {code for code in range(8) if lit(code) == lit(0)}


@pytest.mark.parametrize("seed", range(6))
def test_windows_of_a_slanted_array_have_one_signature_only_if_they_hold_the_same(seed):
    random, layout = np.random.default_rng(seed), db.Layout()
    top, cell, layer = layout.create_cell("TOP"), layout.create_cell("CELL"), layout.layer(1, 0)
    cell.shapes(layer).insert(db.Box(0, 0, 30, 20))
    a, b = db.Vector(70, int(random.choice([0, 10]))), db.Vector(*random.choice([-35, 35, 60], 2).tolist())
    top.insert(db.CellInstArray(cell, db.Trans(), a, b, 12, 9))
    hierarchy, seen = Hierarchy(top, [layer]), {}
    for i, j in np.ndindex(18, 15):
        window = db.Box(-13, -7, 150, 140).moved(a * (i - 3) + b * (j - 3))
        held = (db.Region(top.begin_shapes_rec(layer)) & db.Region(window)).moved(-window.left, -window.bottom)
        assert (seen.setdefault(hierarchy.signature(window), held) ^ held).is_empty()
    assert len(seen) < 18 * 15 / 2
