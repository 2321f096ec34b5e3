"""From a level set to a mask that its writer can draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from halolith_services.backends.choice import as_tensor, like, namespace
from halolith_services.backends.interface import Array
from halolith_services.backends.lazy_torch import torch
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.distance import as_raster
from halolith_services.inference.solver.filters import refine
from halolith_services.inference.solver.level import Level, Problem
from halolith_services.inference.solver.manhattan import squared, tune
from halolith_services.inference.solver.pixels import flipped
from halolith_services.inference.solver.recipe import Recipe, Urgency
from halolith_services.inference.solver.settle import settle
from halolith_services.inference.solver.squares import SquareRules
from halolith_services.process.node import MaskRules

_SQUARING_PX = 0.5  # how far squaring off moves an edge
_MANHATTAN_KNEE = 0.04  # in λ/NA. Moves of a whole pixel are judged by the trapezoid rule, which needs a parabola


def finished(
    tile: Tile,
    problem: Problem,
    recipe: Recipe,
    level_set: Array,
    editable: Array | None,
    check_cancelled: Callable[[], None],
) -> Array:
    """The final mask rasters `[window, y, x]` from a level set: curved for a multi-beam writer, else Manhattan.

    `level_set` and `editable` are on the grid of the recipe's settling, and the result is on the job's.
    """
    keeps_rules = SquareRules.of(problem.node.mask_rules, problem.pixel_nm).span_px == 1  # as any mask of pixels does
    finish = _curved if tile.writer == "mbmw" else _of_pixels if tile.writer == "pixels" and keeps_rules else _manhattan
    return finish(problem, recipe, level_set, editable, check_cancelled)


def _curved(
    problem: Problem, recipe: Recipe, level_set: Array, editable: Array | None, check_cancelled: Callable[[], None]
) -> Array:
    stage, rules = recipe.settling.stage, problem.node.mask_rules
    distance = settle(Level(problem, recipe, stage), recipe.settling, rules, level_set, editable, check_cancelled)
    return as_raster(refine(distance, stage.coarsening, "bicubic"), stage.coarsening)


def _of_pixels(
    problem: Problem, recipe: Recipe, level_set: Array, editable: Array | None, check_cancelled: Callable[[], None]
) -> Array:
    """A mask of 0 and 1 in which any pixel may differ from its neighbours."""
    stage = recipe.settling.stage
    if editable is None:
        level_set = settle(
            Level(problem, recipe, stage), recipe.settling, MaskRules(), level_set, None, check_cancelled
        )
    stage = replace(stage, edges=stage.edges and replace(stage.edges, knee=_MANHATTAN_KNEE))
    mask = namespace(level_set).where(level_set > 0, 1 + 0 * level_set, 0 * level_set)
    return refine(flipped(Level(problem, recipe, stage), mask, editable, check_cancelled), stage.coarsening)


def _manhattan(
    problem: Problem, recipe: Recipe, level_set: Array, editable: Array | None, check_cancelled: Callable[[], None]
) -> Array:
    """A Manhattan mask of 0 and 1: the level set settled, squared off, and then tuned a pixel at a time.

    A mask that is being mended, and so has `editable`, is square already and is only tuned.
    """
    # What urgency wins is less than a pixel, so it is left to the moves that follow.
    stage = replace(stage := recipe.settling.stage, edges=stage.edges and replace(stage.edges, urgency=Urgency()))
    pixel_nm = problem.pixel_nm * stage.coarsening
    rules = SquareRules.of(problem.node.mask_rules, pixel_nm)
    if editable is None:
        roomy = MaskRules(*((px + _SQUARING_PX) * pixel_nm * (px > 1) for px in (rules.width_px, rules.space_px)))
        mask = squared(
            as_tensor(settle(Level(problem, recipe, stage), recipe.settling, roomy, level_set, None, check_cancelled))
        )
    else:
        mask = (as_tensor(level_set) > 0).to(torch.int8)
    stage = replace(stage, edges=stage.edges and replace(stage.edges, knee=_MANHATTAN_KNEE))
    mask = tune(
        Level(problem, recipe, stage), rules, mask, None if editable is None else as_tensor(editable), check_cancelled
    ).float()
    return like(mask.repeat_interleave(stage.coarsening, -1).repeat_interleave(stage.coarsening, -2), level_set)
