"""Colouring a layer, held to brute force and to KLayout's own measure of distance."""

from itertools import combinations, product

import klayout.db as db
import numpy as np
import pytest

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.colouring.decomposition import Decomposed
from halolith_services.tiling.colouring.rules import SpacingRules

LEAST = 60


def coloured(shapes, count, overlap=None, given=(), limit_s=60):
    given = [db.Region(list(map(db.Polygon, own))) for own in given] + [db.Region()] * (count - len(given))
    rules, drawn = SpacingRules(count, LEAST, overlap, limit_s), db.Region(list(map(db.Polygon, shapes)))
    return Decomposed.of(drawn, given, 1.0, rules, lambda *_: None, Cancellation())


def near_pairs(polygons):
    def are_near(one, other):
        if not one.bbox().enlarged(LEAST).overlaps(other.bbox()):
            return False
        sides = ((one, other), (other, one))
        pairs = ((edge, at.p1) for a, b in sides for edge in a.each_edge() for at in b.each_edge())
        return any(db.DEdge(edge).euclidian_distance(db.DPoint(at)) < LEAST - 1e-9 for edge, at in pairs)

    return [(a, b) for a, b in combinations(range(len(polygons)), 2) if are_near(polygons[a], polygons[b])]


def conflicts_in(found):
    return sum(len(near_pairs(list(one.each()))) for one in found.regions)


def fewest(polygons, count, fixed=()):
    every = np.array(list(product(range(count), repeat=len(polygons))))
    for at, colour in fixed:
        every = every[every[:, at] == colour]
    return int(sum((every[:, a] == every[:, b] for a, b in near_pairs(polygons)), np.zeros(len(every))).min())


def crowd(seed, most, side=260):
    """Small boxes and triangles that do not touch, many of them too near."""
    random, shapes = np.random.default_rng(seed), []
    for x, y, width, height in random.integers((0, 0, 15, 15), (side, side, 90, 90), (8 * most, 4)).tolist():
        box = db.Box(x, y, x + width, y + height)
        if len(shapes) < most and not any(one.bbox().touches(box) for one in shapes):
            shapes.append(db.Polygon(box) if x % 3 else db.Polygon([box.p1, box.p2, db.Point(box.right, y)]))
    return shapes


def wires(seed, side=900):
    random, region = np.random.default_rng(seed), db.Region()
    for x, y, length, upright in random.integers(0, (side // 60, side // 60, 6, 2), (side**2 // 16000, 4)).tolist():
        region.insert(db.Box(0, 0, *(30, 30 + 60 * length)[:: 1 if upright else -1]).moved(60 * x, 60 * y))
    return list(region.merged().each())


@pytest.mark.parametrize(("count", "most"), [(2, 13), (3, 9), (4, 8)])
def test_with_no_stitches_the_conflicts_are_the_fewest_that_brute_force_finds(count, most):
    optima = []
    for seed in range(25):
        shapes = crowd(seed, most, 420 // count + 40)
        found, optimum = coloured(shapes, count), fewest(shapes, count)
        summary = found.summary()
        assert (conflicts_in(found), summary.conflicts, summary.stitches) == (optimum, optimum, 0), seed
        assert summary.proven_best and summary.least_conflicts == optimum
        assert {one for region in found.regions for one in region.each()} == set(shapes)
        optima.append(optimum)
    assert max(optima) > 0


@pytest.mark.parametrize("count", [2, 3])
def test_given_colours_are_kept_and_the_rest_is_the_best_beside_them(count):
    for seed in range(20):
        shapes = crowd(seed, 9, 200)
        fixed = [(at, (seed + at * at) % count) for at in range(4)]
        found = coloured(shapes, count, given=[[shapes[at] for at, its in fixed if its == own] for own in range(count)])
        assert all(shapes[at] in found.regions[colour].each() for at, colour in fixed)
        assert conflicts_in(found) == found.summary().conflicts == fewest(shapes, count, fixed), seed
        assert found.summary().proven_best and found.summary().shapes_given == 4


def test_a_stitch_that_the_designer_drew_stays():
    first, second, tail = db.Box(0, 0, 200, 30), db.Box(150, 0, 400, 30), db.Box(400, 0, 500, 30)
    found = coloured([first, second, tail], 2, given=[[first], [second]])
    assert [one.bbox() for one in found.regions] == [first, second + tail]
    summary = found.summary()
    assert (summary.shapes, summary.shapes_given, summary.stitches, len(summary.short_stitches)) == (1, 1, 1, 0)


def test_a_wire_that_is_marked_with_two_colours_gets_a_stitch_that_overlaps():
    wire = db.Box(0, 0, 30, 800)
    found = coloured([wire], 2, 30, given=[[db.Box(0, 0, 30, 60)], [db.Box(0, 740, 30, 800)]])
    assert ((found.regions[0] | found.regions[1]) ^ db.Region(wire)).is_empty()
    assert (found.regions[0] & found.regions[1]).bbox().height() >= 30
    assert found.summary().stitches == 1 and not found.summary().short_stitches


@pytest.mark.parametrize(("overlap", "is_short"), [(0, True), (20, True), (30, False)])
def test_given_colours_that_overlap_too_little_are_named(overlap, is_short):
    first, second = db.Box(0, 0, 200, 30), db.Box(200 - overlap, 0, 400, 30)
    summary = coloured([first, second], 2, 30, given=[[first], [second]]).summary()
    assert summary.stitches == 1 and [abs(one.x_nm - 190) < 12 for one in summary.short_stitches] == [True] * is_short


def test_its_own_result_is_counted_alike_when_it_is_given_back():
    for seed in range(8):
        first = coloured(shapes := wires(seed), 2, 30)
        again, before = coloured(shapes, 2, 30, [list(one.each()) for one in first.regions]).summary(), first.summary()
        assert (again.shapes, again.conflicts, again.stitches) == (before.shapes, before.conflicts, before.stitches)
        assert not again.short_stitches


def test_a_space_of_exactly_the_least_is_no_conflict_and_corners_count_by_euclid():
    def conflicts(x, y):
        boxes = [db.Box(0, 0, 50, 50), db.Box(0, 0, 50, 50).moved(50 + x, 50 + y)]
        return coloured(boxes, 2, given=[boxes]).summary().conflicts

    assert [conflicts(*gap) for gap in ((60, -50), (59, -50), (36, 48), (36, 47))] == [0, 1, 0, 1]


def test_the_shapes_that_force_a_conflict_cannot_be_coloured_and_none_can_be_spared():
    sizes = set()
    for seed, count in product(range(12), (2, 3)):
        for one in coloured(crowd(seed, 11, 420 // count + 40), count).conflicts():
            shapes = [
                db.Polygon([db.Point(*map(round, at)) for at in np.reshape(its.xy_nm, (-1, 2))]) for its in one.shapes
            ]
            assert one.is_forced and fewest(shapes, count) > 0 and (0, 1) in near_pairs(shapes)
            sizes.add(len(shapes))
    assert {3, 4} <= sizes
    ring = [db.Box(40, 40).moved(round(at.real), round(at.imag)) for at in 98 * np.exp(2j * np.pi * np.arange(7) / 7)]
    assert [len(one.shapes) for one in coloured(ring, 2).conflicts()] == [7]


def test_stitches_remove_conflicts_overlap_well_and_leave_the_layer_as_it_was():
    stitches = 0
    for seed in range(20):
        shapes = wires(seed)
        whole, found = coloured(shapes, 2), coloured(shapes, 2, overlap=30)
        summary, shared = found.summary(), found.regions[0] & found.regions[1]
        assert conflicts_in(found) == summary.conflicts <= conflicts_in(whole) - bool(summary.stitches), seed
        assert ((found.regions[0] | found.regions[1]) ^ db.Region(shapes)).is_empty()
        assert shared.count() == summary.stitches and shared.width_check(30).is_empty()
        assert summary.proven_best
        stitches += summary.stitches
    assert stitches > 8


def test_one_stitch_breaks_an_odd_cycle_and_none_is_made_where_a_colour_is_free():
    cycle = [db.Box(0, 0, 600, 30), db.Box(0, 60, 30, 300), db.Box(570, 60, 600, 300)]
    cycle += [db.Box(60, 270, 280, 300), db.Box(320, 270, 540, 300)]
    outcomes = [coloured(cycle, count, overlap).summary() for count, overlap in ((2, None), (2, 30), (3, 30))]
    assert [(one.conflicts, one.stitches) for one in outcomes] == [(1, 0), (0, 1), (0, 0)]


def test_among_equal_colourings_it_takes_the_least_crowded():
    """Only neighbours conflict, so two colours would do. With three, each has half as many lines again between."""
    lines = [db.Box(0, 0, 30, 900).moved(65 * at, 0) for at in range(4)]
    found = coloured(lines, 3)
    assert all(one.space_check(2 * LEAST).is_empty() for one in found.regions)


@pytest.mark.parametrize("overlap", [None, 30])
def test_out_of_time_it_gives_a_true_count_and_claims_no_proof(overlap):
    shapes = wires(0, 2000)
    found = coloured(shapes, 2, overlap, limit_s=1e-9)
    assert not (summary := found.summary()).proven_best
    assert summary.least_conflicts < conflicts_in(found) == summary.conflicts
    assert ((found.regions[0] | found.regions[1]) ^ db.Region(shapes)).is_empty()


def test_the_colours_do_not_depend_on_the_order_of_the_shapes():
    shapes = wires(3)
    one, other = (coloured(own, 3, 30).regions for own in (shapes, shapes[::-1]))
    assert all((a ^ b).is_empty() for a, b in zip(one, other, strict=True))
