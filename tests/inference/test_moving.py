"""Fragments, their moves, and the pixels and gradients that follow from those."""

from concurrent.futures import ThreadPoolExecutor

import klayout.db as db
import numpy as np
import pytest
import torch

from halolith.contract.moves import Edges, Moves, read_moves
from halolith.contract.outline import Outline
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.nearby import near_pairs
from halolith_services.geometry.raster import filled
from halolith_services.geometry.rule_check import violations
from halolith_services.inference.model import MaskGrid
from halolith_services.inference.solver.moving.descent import shapes_of
from halolith_services.inference.solver.moving.fragments import Sizes, fragmented
from halolith_services.inference.solver.moving.offsets import Offsets
from halolith_services.inference.solver.moving.room import room
from halolith_services.inference.solver.recipe import Adam
from halolith_services.tiling.stitch.fragments import region_from
from tests.layouts import weak_spots
from tests.support import SMALL, boxes_region

SIZES = Sizes.of(SMALL, 32, 1)
NONE = Outline.of([])
WINDOW = db.DBox(-128, -128, 1536, 1536)


def fragments_of(region, window=WINDOW):
    return fragmented(Mosaic([(region, db.Vector())], 0.1).outline(window), SIZES)


def random_manhattan(seed):
    """Steps, notches, and corners that face each other diagonally, all within the rules as drawn."""
    random, region = np.random.default_rng(seed), db.Region()
    for _ in range(250):
        (x, y), (width, height) = random.integers(0, 1150, 2).tolist(), random.integers(30, 220, 2).tolist()
        tried = (region + boxes_region([(x, y, x + width, y + height)])).merged()
        if tried.width_check(260).is_empty() and tried.space_check(260).is_empty():
            region = tried
    return region


def test_a_long_edge_has_a_fragment_at_each_corner_and_a_short_one_is_whole():
    edges = Edges(fragments_of(boxes_region([(0, 0, 70, 400)])))
    upright = edges.length[abs(edges.direction.imag) > 0]
    assert list(edges.length[edges.direction.imag == 0]) == [70, 70]
    assert (abs(upright - SIZES.corner_nm) < 1e-6).sum() == 4
    assert upright.min() >= SIZES.least_nm


def test_windows_that_overlap_cut_the_same_fragments():
    region = boxes_region(weak_spots(0)) + db.Region(db.Polygon.ellipse(db.Box(6000, 13000, 9000, 14500), 90))
    found = []
    for window in (WINDOW, WINDOW.moved(320, 64)):
        middles = Edges(fragments_of(region, window)).middle + complex(window.left, window.bottom)
        found.append(np.sort(middles[(middles.real > 400) & (middles.imag > 150)].round(4)))
    assert len(found[0]) > 100
    assert np.array_equal(*found)


@pytest.mark.parametrize("seed", range(12))
def test_no_moves_within_their_room_break_a_rule(seed):
    drawn = random_manhattan(seed) if seed % 3 else boxes_region(weak_spots(seed))
    fragments, random = fragments_of(drawn), np.random.default_rng(seed)
    edges = Edges(fragments)
    for _ in range(4):
        offsets = Offsets(edges, room(edges, SMALL.mask_rules, SIZES, 40, 1), MaskGrid(1), 143, torch.zeros(1))
        offsets.descend(torch.tensor(random.normal(size=len(edges))).float(), Adam(), rate_nm=100)
        offsets.snap(leading_only=False)
        mask = region_from([Moves(fragments, offsets.nm.double().numpy().round(4), NONE).outline()], 1)
        assert mask.non_rectilinear().is_empty()
        assert mask.count() == drawn.count()
        assert violations(mask, SMALL.mask_rules, 1) == []


def test_fragments_along_an_axis_are_paired_on_a_thread_that_flushes_tiny_numbers():
    def paired():
        torch.set_flush_denormal(True)
        return sum(len(one) for one, _ in near_pairs(np.append(0.1j * np.arange(99), 50), 0.15))

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(paired).result() == 100 + 2 * 98


def test_a_circle_grows_round_and_a_square_keeps_its_corners():
    circle, square = db.Polygon.ellipse(db.Box(0, 0, 6000, 6000), 120), db.Polygon(db.Box(8000, 0, 9000, 1000))
    fragments = fragments_of(db.Region([circle, square]), db.DBox(0, 0, 1000, 1000))
    grown = region_from([Moves(fragments, np.full(len(fragments.vertices_nm), 10.0), NONE).outline()], 0.1)
    big, small = sorted(grown.each(), key=lambda polygon: -polygon.area())
    assert small == db.Polygon(db.Box(7900, -100, 9100, 1100))
    assert all(abs(point.distance(db.Point(3000, 3000)) - 3100) < 3 for point in big.each_point_hull())


def moved_shapes():
    region = boxes_region(weak_spots(1)) + db.Region(db.Polygon.ellipse(db.Box(6000, 13000, 9000, 14500), 90))
    fragments = fragments_of(region)
    edges = Edges(fragments)
    offsets = np.where(edges.square, np.random.default_rng(0).uniform(-8, 8, len(edges)), 3)
    return fragments, offsets, shapes_of(edges, 8, 1664 + 1664j, torch.zeros(208, 208).double())


def test_the_coverage_is_the_area_of_the_moved_polygons():
    fragments, offsets, shapes = moved_shapes()
    exact = filled(Moves(fragments, offsets, NONE).outline(), 208, 208, 8)
    error = abs(shapes.coverage(torch.tensor(offsets)).numpy() - exact)
    assert error[:170].max() < 1e-3
    assert error[170:].max() < 0.15


def test_a_fragments_gradient_is_that_of_finite_differences():
    fragments, offsets, shapes = moved_shapes()
    y, x = np.mgrid[:208, :208]
    weights, edges = torch.tensor(2 + np.sin(x / 5) * np.cos(y / 7)), Edges(fragments)
    along = np.random.default_rng(1).uniform(0, 1, len(offsets))
    low, high = ((shapes.coverage(torch.tensor(offsets + by * along)) * weights).sum() for by in (-0.01, 0.01))
    slope = (shapes.gradient(torch.tensor(offsets), weights).numpy() * edges.length * along).sum() / 8**2
    assert slope == pytest.approx(float(high - low) / 0.02, rel=0.005)


def test_moves_come_through_their_chunks_whole():
    ring = np.array([[0.0, 0], [0, 5], [5, 5], [5, 0]])
    moves = Moves(Outline.of([ring] * 30_000), np.arange(120_000.0), Outline.of([ring + 9]))
    back = read_moves(chunks := list(moves.chunks()), "moves", 10**6)
    assert len(chunks) == 3
    assert np.array_equal(back.outline().vertices_nm, moves.outline().vertices_nm)
    assert np.array_equal(back.assists.vertices_nm, ring + 9)
