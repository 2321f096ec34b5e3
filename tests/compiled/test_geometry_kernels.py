"""The tiler's kernels against NumPy, SciPy, contourpy and KLayout."""

from itertools import product

import contourpy
import klayout.db as db
import numpy as np
import pytest
from scipy import ndimage, sparse

from halolith.contract.outline import Outline
from halolith.contract.wire import LATTICE_MARGIN, lattice
from halolith_services.compiled.contours import Isolines, simplify
from halolith_services.compiled.fields import gaussian
from halolith_services.compiled.pieces import Pieces, chains
from halolith_services.compiled.prints import upsample
from halolith_services.compiled.segments import facing_pairs
from halolith_services.geometry import rule_check as check
from halolith_services.geometry.area import Area
from halolith_services.geometry.raster import filled, ramped
from halolith_services.geometry.tracer import LEVEL, Tracer
from halolith_services.process.node import MaskRules
from halolith_services.tiling.verify.prints import CornerPrint, intensity_at, printed_share

SEEDS = pytest.mark.parametrize("seed", range(4))


def noise(seed, sigma=1.5, shape=(61, 75)):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return (0.5 + 0.2 * values / values.std()).astype(np.float32)


def traced(values, manhattan=False, tolerance_px=0.05):
    return Tracer(8, (0, 0), 0.1, tolerance_px, manhattan).trace(values, Area(0, 0, *values.shape[::-1]))


@SEEDS
def test_the_rasteriser_gives_the_area_that_clipping_each_pixel_leaves(seed):
    def clipped(ring, axis, bound, sign):
        depth, kept = sign * (ring[:, axis] - bound), []
        for one, other, own, next_ in zip(ring, np.roll(ring, -1, 0), depth, np.roll(depth, -1), strict=True):
            kept += [one] * bool(own >= 0) + ([one + (other - one) * own / (own - next_)] if own * next_ < 0 else [])
        return np.array(kept).reshape(-1, 2)

    random = np.random.default_rng(seed)
    star = random.uniform(2, 9, 11) * np.exp(-2j * np.pi * np.arange(11) / 11) + 5 + 4j
    ring, expected = star.view(float).reshape(-1, 2).round(1 - seed % 2), np.zeros((8, 10))
    for y, x in np.ndindex(expected.shape):
        part = ring
        for side in ((0, x, 1), (0, x + 1, -1), (1, y, 1), (1, y + 1, -1)):
            part = clipped(part, *side)
        expected[y, x] = (part[:, 1] * np.roll(part[:, 0], -1) - part[:, 0] * np.roll(part[:, 1], -1)).sum() / 2
    assert abs(filled(Outline.of([8 * ring]), 8, 10, 8) - expected).max() < 1e-6


@pytest.mark.parametrize("sigma", [0, 1.5])
@SEEDS
def test_pieces_are_those_that_scipy_labels(seed, sigma):
    bits, others = noise(seed, sigma) > 0.5, Pieces(noise(seed + 9, sigma) > 0.5)
    pieces, whole = Pieces(bits), (slice(0, 61), slice(0, 75))
    labels = pieces.within(whole)
    (shapes, count), (gaps, more) = (ndimage.label(one, np.ones((3, 3))) for one in (bits, ~bits))
    assert len(set(zip(labels.flat, (shapes - gaps).flat, strict=True))) == count + more == labels.max()
    assert np.array_equal(pieces.is_set[labels], bits) and pieces.at(40, 74) == labels[40, 74]
    assert [pieces.box(one) for one in range(1, labels.max() + 1)] == ndimage.find_objects(labels)
    assert np.array_equal(pieces.within((slice(3, 9), slice(20, 44))), labels[3:9, 20:44])
    assert np.array_equal(pieces.overlaps(others), np.unique([labels.ravel(), others.within(whole).ravel()], axis=1))


@pytest.mark.parametrize("sigma", [0.4, 1.5])
@SEEDS
def test_contours_are_contourpys_with_their_holes_in_the_same_hulls(seed, sigma):
    def described(hull, *holes):
        area = sum(
            (one[:, 0] * np.roll(one[:, 1], -1) - one[:, 1] * np.roll(one[:, 0], -1)).sum() for one in (hull, *holes)
        )
        return hull[:, 0].min(), hull[:, 1].min(), len(holes), area

    values = noise(seed, sigma)
    found, generator = Isolines.of(values, 0.5), contourpy.contour_generator(z=values, fill_type="OuterOffset")
    rings = np.split(found.points, np.cumsum(found.ring_sizes)[:-1])
    ours = [described(*(rings[at] for at in np.flatnonzero(found.hulls == hull))) for hull in set(found.hulls)]
    theirs = [
        described(*np.split(points, offsets[1:-1])) for points, offsets in zip(*generator.filled(0.5, 9), strict=True)
    ]
    assert np.array(sorted(np.round(ours, 6).tolist())) == pytest.approx(
        np.array(sorted(np.round(theirs, 6).tolist())), abs=1e-5
    )
    assert traced(values, tolerance_px=0).area() / 80**2 == pytest.approx(sum(one[3] for one in theirs) / 2, rel=2e-3)


def test_an_image_that_is_all_over_the_level_is_one_box_and_one_under_it_nothing():
    assert list(traced(np.ones((3, 4), np.float32)).each()) == [db.Polygon(db.Box(40, 40, 280, 200))]
    assert traced(np.full((3, 4), LEVEL / 2, np.float32)).is_empty()


@SEEDS
def test_simplifying_keeps_what_the_recursion_of_douglas_and_peucker_does(seed):
    walk = np.random.default_rng(seed).normal(1, 1, (200, 2)).cumsum(axis=0)
    place = walk @ [1, 1j]

    def kept(start, end):
        offset, along = place[start + 1 : end] - place[start], place[end] - place[start]
        stray = abs(offset - along * (offset / along).real.clip(0, 1))
        if stray.max(initial=0) <= 1.5:
            return [start]
        return kept(start, middle := start + 1 + stray.argmax()) + kept(middle, end)

    simplify(walk, keep := np.isin(np.arange(200), (0, 70, 199)), 1.5)
    assert np.flatnonzero(keep).tolist() == [*kept(0, 70), *kept(70, 199), 199]


@pytest.mark.parametrize("reach", [0.5, 3, 500])
def test_facing_points_are_those_that_trying_every_pair_finds(reach):
    random = np.random.default_rng(0)
    places, normals = random.uniform(-20, 20, (400, 2)) @ [1, 1j], np.exp(1j * random.uniform(0, 7, 400))
    near = (abs(places[:, None] - places) <= reach) & ((normals[:, None] * normals.conj()).real < -0.3)
    found = np.sort(facing_pairs(places, 0 * places, normals, reach, -0.3), axis=0)
    assert sorted(found.T.tolist()) == np.argwhere(np.triu(near)).tolist() != []


@pytest.mark.parametrize("manhattan", [False, True])
@SEEDS
def test_sparing_klayout_the_edges_that_face_nothing_loses_no_violation(seed, manhattan, monkeypatch):
    region = traced(noise(seed, 1 + seed / 2), manhattan)
    cases = list(product((MaskRules.square(20), MaskRules(9, 31)), (60, 65)))
    screened = [check.violations(region, rules, 0.1, facing) for rules, facing in cases]
    monkeypatch.setattr(check, "_suspects", lambda region, *_: region.edges())
    for found, (rules, facing) in zip(screened, cases, strict=True):
        assert set(found) == set(check.violations(region, rules, 0.1, facing)) != set()


@pytest.mark.parametrize("manhattan", [False, True])
@SEEDS
def test_shots_are_the_trapezoids_of_a_plain_sweep(seed, manhattan):
    def count(polygon):
        levels = sorted({one.y1 for one in polygon.each_edge()})
        edges = [sorted([(one.y1, one.x1), (one.y2, one.x2)]) for one in polygon.each_edge() if one.dy()]
        total, before = 0, set()
        for y in levels:
            crossings = [
                (a + (b - a) * (y + 0.5 - y0) / (y1 - y0), at)
                for at, ((y0, a), (y1, b)) in enumerate(edges)
                if y0 <= y < y1
            ]
            order = [at for _, at in sorted(crossings)]
            pairs = set(zip(order[::2], order[1::2], strict=True))
            total, before = total + len(pairs - before), pairs
        return total

    polygons = [one.dup() for one in traced(noise(seed, shape=(30, 40)), manhattan).each()]
    assert check.shot_count(polygons) == sum(min(count(one), count(one.transformed(db.Trans.R90))) for one in polygons)
    ring = db.Polygon(db.Box(0, 0, 9, 9))
    ring.insert_hole(db.Box(3, 3, 6, 6))
    assert check.shot_count([ring]) == check.shot_count([ring.resolved_holes()]) == 4


@pytest.mark.parametrize("sigma_px", [0.5, 1.25, 9])
def test_the_gaussian_blur_is_scipys(sigma_px):
    assert abs(gaussian(noise(0), sigma_px) - ndimage.gaussian_filter(noise(0), sigma_px, mode="nearest")).max() < 1e-6


@SEEDS
def test_chains_are_scipys_connected_components(seed):
    one, other = np.random.default_rng(seed).integers(0, 200, (2, 150))
    links = sparse.coo_array((np.ones(150), (one, other)), (200, 200))
    assert np.array_equal(chains(200, one, other), sparse.csgraph.connected_components(links, directed=False)[1])


def test_an_image_is_read_between_its_pixels_by_parabolas():
    def bowl(place):
        return (place.real - 3) ** 2 * (place.imag - 1) ** 2 / 100 + place.real

    places = np.random.default_rng(0).uniform(0.5, 8.5, (5, 40, 2)) @ [1, 1j]
    image = bowl(np.arange(9) + 1j * np.arange(9)[:, None] + (0.5 + 0.5j))
    assert abs(intensity_at(image, places) - bowl(places)).max() < 1e-5


@SEEDS
def test_the_printed_share_is_that_of_sixteen_samples_beside_each_edge(seed):
    image, within = noise(seed, 3), (np.arange(4) + 0.5) / 4
    places = (np.arange(75) + 1j * np.arange(61)[:, None])[..., None, None] + within + 1j * within[:, None]
    sampled, over = (intensity_at(image, places) >= 0.5).mean(axis=(2, 3)), image >= 0.5
    expected = np.where(ndimage.maximum_filter(over, 3) != ndimage.minimum_filter(over, 3), sampled, over)
    assert np.array_equal(printed_share(image, 0.5)[1:-1, 1:-1], expected[1:-1, 1:-1])


def test_the_search_for_an_edge_takes_the_nearest_ray_and_gives_up_in_the_end():
    ramp = CornerPrint(np.tile(20 - np.arange(40, dtype=np.float32) - 0.5, (40, 1)), 0j, 1, 0)
    places, strides = np.array([17 + 20j, 24 + 20j, 5 + 20j]), np.array([1j, 0.3 + 0.4j, 0.5, 0.5, 0.5])
    assert ramp.strides_to_edge(places, np.array([0, 3, 4, 5]), strides, 24) == pytest.approx([6, -8, 24])


@pytest.mark.parametrize(("step", "start"), [(2, 31), (4, 40), (4, 43), (8, 61)])
def test_any_pixel_follows_from_four_samples_to_the_finest_wave(step, start):
    def image(rows, columns):
        y, x = np.array(rows)[:, None] / step, np.array(columns) / step
        return (0.5 + 0.1 * np.cos(np.pi / 2 * x + 1) + 0.4 * np.cos(0.9 * y - 0.6 * x)).astype(np.float32)

    rows, columns = range(start, start + 50), range(start + 1, start + 78)
    coarse = image(*(lattice(one.start, one.stop, step) for one in (rows, columns)))
    within = (range(one.start % step, one.start % step + len(one)) for one in (rows, columns))
    assert abs(upsample(coarse, step, LATTICE_MARGIN, *within) - image(rows, columns)).max() < 2e-5


def test_a_ramped_outline_has_the_distance_to_its_edges():
    disc = 40 * np.exp(-2j * np.pi * np.arange(200) / 200) + (70.3 + 61.7j)
    values = ramped(Outline.of([np.column_stack([disc.real, disc.imag])]), 30, 36, 4.0)
    y, x = 4 * (np.mgrid[:30, :36] + 0.5)
    assert values == pytest.approx((0.5 + (40 - np.hypot(x - 70.3, y - 61.7)) / 16).clip(0, 1), abs=0.003)
