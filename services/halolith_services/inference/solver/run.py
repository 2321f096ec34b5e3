"""From tiles to masks: the steps of a solve in order, with checkpoints and cancelling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from halolith.wire import Raster
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.checkpoints import Checkpoints
from halolith_services.inference.solver.finish import finished
from halolith_services.inference.solver.frame import Frame
from halolith_services.inference.solver.level import Problem
from halolith_services.inference.solver.loop import descend, level_set, start
from halolith_services.inference.solver.mend import mended
from halolith_services.inference.solver.recipe import Recipe
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.inference.solver.state import State

_SITES_PER_ALIGNMENT = 3  # a site each 0.15 λ/NA, where the image's finest ripple is 0.5 λ/NA long


@torch.inference_mode()
def solve_tiles(
    tiles: Sequence[Tile],
    recipe: Recipe,
    settings: SolverSettings,
    device: str,
    first_guesses: Sequence[Raster] | None = None,
) -> list[Raster]:
    """Solve tiles of one kind together. With checkpoints, or to mend, there must be only one."""
    tile = tiles[0]
    frame, recipe, problem = framed(tiles, recipe, device)
    problem = replace(problem, compile_forward=settings.compile_forward)

    def check_cancelled() -> None:
        if all(one.cancelled.is_set() for one in tiles):
            tile.check_cancelled()

    if tile.mending:
        return [mended(tile, frame, problem, recipe, check_cancelled)]
    guesses = frame.gather(first_guesses, device) if first_guesses else None
    field = _descended(problem, recipe, settings, tile, guesses, check_cancelled)
    masks = finished(tile, problem, recipe, field, None, check_cancelled)
    return [frame.scatter(mask, one.target) for mask, one in zip(masks, tiles, strict=True)]


def framed(tiles: Sequence[Tile], recipe: Recipe, device: str) -> tuple[Frame, Recipe, Problem]:
    """The part of the tiles that is worth solving, the recipe as it fits that, and the problem there."""
    tile = tiles[0]
    if tile.periodic:
        recipe = recipe.dividing(len(tile.target))
    frame = Frame.around(tiles, recipe.stages[0].coarsening)
    step_nm = recipe.alignment_px * tile.pixel_nm / _SITES_PER_ALIGNMENT
    sites = [frame.sites(one, step_nm) for one in tiles] if recipe.stages[-1].edges else []
    targets = frame.gather([one.target for one in tiles], device)
    return frame, recipe, Problem(targets, tile.node, tile.pixel_nm, tile.periodic, sites=sites)


def _descended(
    problem: Problem,
    recipe: Recipe,
    settings: SolverSettings,
    tile: Tile,
    guesses: Tensor | None,
    check_cancelled: Callable[[], None],
) -> Tensor:
    """The level set after the recipe's stages, on the grid of its settling."""
    device = str(problem.target.device)
    saved = Checkpoints(tile, recipe).load(settings.resume_from, device) if settings.resume_from else None
    state = saved or start(problem, recipe, guesses)
    for state in descend(problem, recipe, state):  # noqa: B020 (the last state is the result)
        if settings.checkpoint_dir and state.step % settings.save_freq == 0:
            Checkpoints(tile, recipe).save(settings.checkpoint_dir, state, settings.resumes_earlier_targets)
        check_cancelled()

    if recipe.hardening:
        recipe = replace(recipe, stages=(recipe.hardening,))
        for state in descend(problem, recipe, State.fresh(0, state.logits)):  # noqa: B007, B020
            check_cancelled()
    return level_set(recipe, state, recipe.settling.stage.coarsening)
