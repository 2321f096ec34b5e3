from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from halolith.contract.outline import Outline
from halolith_services.backends.in_torch.losses import Sampler
from halolith_services.geometry.sites import Sites
from halolith_services.inference.kernel_cache import hopkins_imager
from halolith_services.inference.model import Tile
from halolith_services.inference.registry import create_model
from halolith_services.inference.solver.edge_loss import EdgeLoss
from halolith_services.inference.solver.filters import coarsen
from halolith_services.inference.solver.level import Level, Problem
from halolith_services.inference.solver.recipe import EdgeTerms
from halolith_services.inference.solver.sites import edge_sites
from tests.inference.edge_formula import edge_loss
from tests.support import SMALL, small_tile

MODEL = create_model("multiscale-ilt")
RECIPE = MODEL.recipe(SMALL, 8, MODEL.Settings())


def box_tile(left, bottom, right, top, periodic=False):
    lines = 8.0 * np.arange(65)
    target = np.outer(np.diff(lines.clip(bottom, top)), np.diff(lines.clip(left, right))) / 64
    outline = Outline.of([np.array([(left, bottom), (left, top), (right, top), (right, bottom)], float)])
    return Tile(target.astype(np.float32), SMALL, 8, periodic, outline=outline)


def test_sites_spare_the_corners_and_a_short_edge_has_its_middle():
    sites = edge_sites(box_tile(100, 200, 400, 270), 21)
    on_top = sites.place[sites.normal == 1j]
    assert np.all(on_top.imag == 270)
    assert (on_top.real.min(), on_top.real.max()) == pytest.approx((140, 360), abs=0.1)
    assert np.diff(np.sort(on_top.real)).max() < 27
    assert sites.place[sites.normal == 1] == pytest.approx([400 + 235j])


def test_sites_traced_from_pixels_lie_on_the_same_edges_and_face_the_same_way():
    tile = box_tile(101, 203, 400, 290)
    exact, traced = edge_sites(tile, 21), edge_sites(replace(tile, outline=None), 21)
    nearest = abs(traced.place[:, None] - exact.place).argmin(axis=1)
    assert abs(((traced.place - exact.place[nearest]) / exact.normal[nearest]).real).max() < 1
    assert abs(traced.normal - exact.normal[nearest]).max() < 0.05


@pytest.mark.parametrize("vertices", [40, 2000])
def test_all_of_a_curve_counts_however_finely_it_was_drawn(vertices):
    y, x = 8 * (np.mgrid[:64, :64] + 0.5)
    ring = 256 + 150 * np.exp(-2j * np.pi * np.arange(vertices) / vertices).view(float).reshape(-1, 2)
    target = ((150 - np.hypot(x - 256, y - 256)) / 8 + 0.5).clip(0, 1).astype(np.float32)
    sites = edge_sites(Tile(target, SMALL, 8, outline=Outline.of([ring])), 21)
    assert sites.length_nm.sum() == pytest.approx(2 * np.pi * 150, rel=0.03)
    assert abs(sites.normal - (sites.place - 256 - 256j) / 150).max() < 0.1


def test_a_line_that_runs_through_its_period_has_no_ends():
    assert set(edge_sites(box_tile(0, 200, 512, 300, periodic=True), 21).normal) == {1j, -1j}


def as_spline(image):
    """The coefficients of the cubic B-spline through a periodic image."""
    coefficients = ndimage.spline_filter1d(image, axis=-1, mode="grid-wrap")
    return torch.tensor(ndimage.spline_filter1d(coefficients, axis=-2, mode="grid-wrap"))


def test_the_sampler_finds_a_wave_between_its_pixels_and_spreads_by_its_transpose():
    def wave(x, y):
        return np.cos(2 * np.pi * (4 * x / 36 + 3 * y / 30) + 1)

    y, x = np.mgrid[:30, :36] + 0.5
    places = np.random.default_rng(0).uniform(-5, 40, 400).view(complex)
    image = as_spline(wave(x, y))[None, None]
    sampler = Sampler(np.zeros(200, int), places, image)
    found = sampler.sample(image)
    assert abs(found[0].numpy() - wave(places.real, places.imag)).max() < 2e-3
    assert float((sampler.spread(found, 0 * image) * image).sum()) == pytest.approx(float(found.square().sum()))


def test_an_imager_gives_the_spline_through_its_image():
    imager = hopkins_imager(SMALL.optics, (0.0,), (64, 64), 8, True, "cpu").of_coverage((32, 32))
    mask = torch.tensor(small_tile().target)
    assert abs(replace(imager, as_spline=True).image(mask) - as_spline(imager.image(mask).numpy())).max() < 1e-5


def test_the_place_term_is_the_edges_distance_times_their_length():
    """A cosine of intensity crosses the threshold at a known place."""
    x = 16 * (np.arange(32) + 0.5)
    image = as_spline(np.broadcast_to(0.225 * (1 + 0.9 * np.cos(2 * np.pi * x / 128)), (1, 2, 32, 32)))
    sites = Sites(np.array([30 + 100j]), np.array([1 + 0j]), np.array([50.0]), np.array([False]), np.array([0]))
    found = edge_loss(RECIPE, EdgeTerms(1, 0, 0, 1e-6), torch.zeros(1, 32, 32), [sites], 16, 143, image)
    assert found == pytest.approx(2 / 143 * 50 / 143, rel=0.02)


@pytest.mark.parametrize("terms", [(1, 0, 0), (0, 1, 0), (0, 0, 1)], ids=["place", "window", "topology"])
def test_each_term_has_the_gradient_of_its_value(terms):
    tiles = [small_tile(seed) for seed in (0, 3)]
    target = torch.tensor(np.array([tile.target for tile in tiles])).double()
    problem = (RECIPE, EdgeTerms(*terms, 0.03), target, [edge_sites(tile, 21) for tile in tiles], 8, 143)
    point, along = torch.rand(2, 2, 2, 64, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 0.45
    slope = (edge_loss(*problem, point + 1e-7 * along) - edge_loss(*problem, point - 1e-7 * along)) / 2e-7
    assert abs(slope) > 0.1
    assert float((EdgeLoss(*problem).gradient(point, 0) * along).sum()) == pytest.approx(float(slope), rel=1e-4)


def test_the_gradient_reaches_the_mask_through_an_image_on_coarser_pixels():
    tile, stage = small_tile(), replace(RECIPE.settling.stage, draft_pairs=0)
    mask = torch.tensor(tile.target)[None] * 0.8
    level = Level(Problem(mask / 0.8, SMALL, 8, True, sites=[edge_sites(tile, 21)]), RECIPE, stage)
    gradient, _ = level.gradient(mask, 0, torch.zeros(()))
    along = gradient / gradient.abs().max()
    problem = (RECIPE, stage.edges, coarsen(mask / 0.8, 2), [edge_sites(tile, 21)], 16, SMALL.resolution_nm)
    low, high = (edge_loss(*problem, level.imager.image(mask + by * along)) for by in (-2e-3, 2e-3))
    assert float((gradient * along).sum()) == pytest.approx(float(high - low) / 4e-3 * (143 / 8) ** 2, rel=0.01)


def test_a_draft_on_halved_pixels_gives_all_but_the_same_gradient():
    tile, stage = small_tile(), replace(RECIPE.settling.stage, draft_pairs=48)
    mask, problem = (
        tile.target[None] * np.float32(0.8),
        Problem(tile.target[None], SMALL, 8, True, sites=[edge_sites(tile, 21)]),
    )
    halved, whole = (Level(problem, RECIPE, one) for one in (stage, replace(stage, draft_pairs=0)))
    assert halved.rough_gradient(mask, 0, halved.no_residual)[0].shape == (1, 32, 32)
    found, expected = (one.gradient(mask, 0, one.no_residual, mask)[0] for one in (halved, whole))
    assert abs(found - expected).max() < 0.01 * abs(expected).max()


def test_undoing_the_pixels_average_gives_the_image_of_the_shapes_themselves():
    fine = torch.zeros(512, 512)
    fine[:, (torch.arange(512) + 3) % 128 < 61] = 1

    def imager(size):
        return hopkins_imager(SMALL.optics, (0.0,), (size, size), 512 / size, True, "cpu")

    truth = imager(512).image(fine)[0, 0]
    truth = (truth[7::16] + truth[8::16]) / 2
    coverage = fine.reshape(64, 8, 64, 8).mean((1, 3))
    assert abs(imager(64).of_coverage((32, 32)).image(coverage)[0, 0] - truth).max() < 2e-3
