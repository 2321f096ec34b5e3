"""Each of the solver's kernels against the torch form that a GPU runs. No side here is a multiple of the lanes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from halolith.contract.moves import Edges, Moves
from halolith.contract.outline import Outline
from halolith_services.backends.choice import backend_of, like, namespace
from halolith_services.compiled.formulas import AdamStep
from halolith_services.geometry.raster import filled
from halolith_services.geometry.sites import Sites
from halolith_services.inference.model import Tile
from halolith_services.inference.registry import create_model
from halolith_services.inference.solver import filters
from halolith_services.inference.solver.area_loss import AreaLoss
from halolith_services.inference.solver.distance import distance_of
from halolith_services.inference.solver.edge_loss import EdgeLoss
from halolith_services.inference.solver.level import Level
from halolith_services.inference.solver.mask_loss import add_mask_gradient
from halolith_services.inference.solver.moving.descent import shapes_of
from halolith_services.inference.solver.mrc_limits import room_of
from halolith_services.inference.solver.recipe import Adam, EdgeTerms, Momentum, Recipe, Settling, Stage
from halolith_services.inference.solver.state import State
from halolith_services.inference.solver.straightening import straightener
from halolith_services.process.node import MaskRules, ProcessCorner
from tests.inference.test_moving import NONE, moved_shapes
from tests.support import SMALL, on_both_paths, small_tile

STAGE = Stage(1, 0.1, 1, 9.0, smoothing=2, depth_weight=2, edge_weight=0.7, band_weight=1.5, band_area_weight=0.3)


def noise(seed, *leading, sigma=2.5):
    values = np.random.default_rng(seed).normal(size=(*leading, 45, 53))
    values = ndimage.gaussian_filter(values, sigma, mode="wrap", axes=(-2, -1))
    return values / values.std()


def assert_alike(function, *arrays, within=1e-5):
    compiled, plain = on_both_paths(function, *arrays)
    assert compiled.shape == plain.shape and compiled.dtype == plain.dtype and plain.std() > 0
    assert abs(compiled - plain).max() <= within * abs(plain).max()


@pytest.mark.parametrize(
    "function",
    [
        lambda image: filters.blur(image, 1, kept=0.3),
        lambda image: filters.blur(image, 30),
        lambda image: filters.dilate(image, 1, 3),
        lambda image: filters.wrapped(image, 60),
        lambda image: backend_of(image).clipped(image, 0.5),
        lambda image: backend_of(image).halved(image[..., 1:, 1:]),
        lambda image: filters.refine(image, 2),
        lambda image: filters.refine(image, 4, "bicubic"),
        lambda image: backend_of(image).sigmoid(image, 30.0),
        lambda image: backend_of(image).through_sigmoid(image + 1, backend_of(image).sigmoid(image, 2.0), 0.7),
        lambda image: add_mask_gradient(image * 0, image, replace(STAGE, perimeter_weight=0.2, tv_weight=0.1)),
        distance_of,
    ],
)
def test_a_filter(function):
    assert_alike(function, noise(0, 2))


@pytest.mark.parametrize("resolution_px", [3, 18])
def test_straightening(resolution_px):
    assert_alike(
        lambda target, field: straightener(target, resolution_px)(field, 0.4), noise(0, 2) > 0, noise(1, 2), within=2e-4
    )


@pytest.mark.parametrize("optimiser", [Adam(epsilon=0.05), Momentum(0.9)])
def test_the_optimisers(optimiser):
    def descended(logits, gradients):
        state = State.fresh(0, logits)
        for step, gradient in enumerate(gradients):
            state.descend(gradient, optimiser, 0.1, step)
        return state.logits

    assert_alike(descended, noise(0), noise(1, 3))


@pytest.mark.parametrize("holding", [False, True])
@pytest.mark.parametrize("rules", [MaskRules.square(20), MaskRules(0, 30), MaskRules(30, 0, 1500), MaskRules()])
def test_rounds_of_settling(rules, holding):
    def settled(fields, gradients):
        rounds, found = (
            backend_of(fields).rounds(room_of(rules, 8), (fields[2] > 0, fields[1]) if holding else None),
            [],
        )
        for index in range(2):
            rounds.begin(fields[index] * 1)
            for step in (2 * index, 2 * index + 1):
                found.append(rounds.mask() * 1)
                rounds.descend(gradients[step], AdamStep(*Adam(0.75, 0.9, 0.12).numbers(0.3, step)))
            found.append(rounds.distance() * 1)
        return namespace(fields).stack(found)

    fields = np.float32([noise(0, 2), noise(0, 2) + 0.3 * noise(1, 2), noise(2, 2)])
    assert_alike(settled, distance_of(fields), noise(3, 4, 2), within=1e-3)


@pytest.mark.parametrize("band", [SMALL.corners, ()])
def test_the_area_loss(band):
    recipe = Recipe(
        (STAGE,), Adam(), 1, 0.225, (ProcessCorner(1, 0, 2), ProcessCorner(0.9, 30, 1)), band, settling=Settling(STAGE)
    )

    def gradient(target, images, residual):
        return AreaLoss(recipe, STAGE, target, 18).gradient(images, 0, residual)

    assert_alike(gradient, noise(0, 2) > 0, 0.2 + 0.1 * noise(1, 2, 2), 0.01 * noise(2, 2, 2))


@pytest.mark.parametrize("count", [0, 3, 101])
def test_the_edge_loss_with_sites_on_every_border(count):
    model, random = create_model("multiscale-ilt"), np.random.default_rng(0)
    recipe, places = model.recipe(SMALL, 8, model.Settings()), random.uniform(0, 16, (2, count, 2)) @ [53, 45j]
    others = np.exp(1j * random.uniform(0, 7, count)), random.uniform(10, 40, count), *np.zeros((2, count), int)

    def gradient(target, images, residual):
        loss = EdgeLoss(recipe, EdgeTerms(2, 3, 1, 0.03), target, [Sites(one, *others) for one in places], 16, 143)
        return loss.gradient(images, 0, residual, scale=3.0)

    assert_alike(gradient, noise(0, 2) > 0, 0.22 + 0.05 * noise(1, 2, 2), 0.01 * noise(2, 2, 2), within=1e-4)


def test_moving_fragments():
    fragments, offsets, _ = moved_shapes()
    weights = 2 + np.outer(np.sin(np.arange(208) / 5), np.cos(np.arange(208) / 7))

    def shapes(pixels):
        return shapes_of(Edges(fragments), 8, 1664 + 1664j, pixels)

    assert_alike(lambda moved, pixels: shapes(pixels).gradient(moved, pixels), offsets, weights, within=1e-3)
    exact = filled(Moves(fragments, offsets, NONE).outline(), 208, 208, 8)
    assert abs(shapes(exact).coverage(like(offsets, exact)) - exact).max() < 1e-3


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("multiscale-ilt", {}),
        ("multiscale-ilt", {"objective": "area", "iterations": 20}),
        ("edge-opc", {"assists": True}),
    ],
)
def test_a_whole_solve(name, settings, monkeypatch):
    masks, model, tile, devices = [], create_model(name), small_tile(size=96, periodic=False), []
    gradient = Level.rough_gradient
    monkeypatch.setattr(Level, "rough_gradient", lambda *given: devices.append(type(given[1])) or gradient(*given))
    for device, kind in (("cpu", np.ndarray), ("cpu:0", torch.Tensor)):
        model.setup(device)
        masks.append(model.predict(tile, model.Settings(**settings)))
        assert set(devices) == {kind}
        devices.clear()
    apart, corrected = abs(masks[0] - masks[1]), abs(masks[0] - tile.target)
    assert apart.mean() < min(2e-3, corrected.mean() / 50)
    assert apart.max() < (0.25 if name == "edge-opc" else 0.02)  # a moved edge may end one step of its grid apart


@pytest.mark.parametrize("size", [1, 2, 5, 12, 20])
@pytest.mark.parametrize("name", ["multiscale-ilt", "edge-opc"])
def test_a_period_of_a_few_pixels(name, size):
    square = Outline.of([np.array([[1, 1], [1, 6], [6, 6], [6, 1]]) * float(size)])
    model, tile = create_model(name), Tile(filled(square, size, size, 8), SMALL, 8, periodic=True, outline=square)
    mask = model.predict(tile, model.Settings(iterations=10))
    assert mask.shape == (size, size) and np.isfinite(mask).all()
