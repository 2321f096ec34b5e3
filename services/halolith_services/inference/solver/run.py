"""From tiles to masks: the steps of a solve in order, with checkpoints and cancelling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from halolith.wire import Raster
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.checkpoints import Checkpoints
from halolith_services.inference.solver.distance import from_raster
from halolith_services.inference.solver.filters import coarsen
from halolith_services.inference.solver.finish import curved_mask, manhattan_mask
from halolith_services.inference.solver.frame import Frame
from halolith_services.inference.solver.level import Problem
from halolith_services.inference.solver.loop import descend, level_set, start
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
    """Solve tiles of one kind together, or mend them. With checkpoints, there must be only one."""
    tile = tiles[0]
    if tile.periodic:
        recipe = recipe.dividing(len(tile.target))
    frame = Frame.around(tiles, recipe.stages[0].coarsening)
    step_nm = recipe.alignment_px * tile.pixel_nm / _SITES_PER_ALIGNMENT
    sites = [frame.sites(one, step_nm) for one in tiles] if recipe.stages[-1].edges else []
    targets = frame.gather([one.target for one in tiles], device)
    problem = Problem(targets, tile.node, tile.pixel_nm, tile.periodic, settings.compile_forward, sites)

    def check_cancelled() -> None:
        if all(one.cancelled.is_set() for one in tiles):
            tile.check_cancelled()

    if mendings := [one.mending for one in tiles if one.mending]:
        coarsening = recipe.settling.stage.coarsening
        field = coarsen(from_raster(frame.gather([one.mask for one in mendings], device)), coarsening)
        editable = coarsen(frame.gather([one.editable for one in mendings], device), coarsening) == 1
    else:
        guesses = frame.gather(first_guesses, device) if first_guesses else None
        field, editable = _descended(problem, recipe, settings, tile, guesses, check_cancelled), None

    masks = (manhattan_mask if tile.writer == "vsb" else curved_mask)(problem, recipe, field, editable, check_cancelled)
    solved = (frame.scatter(mask, one.target) for mask, one in zip(masks, tiles, strict=True))
    return [
        np.where(one.mending.editable == 1, mask, one.mending.mask) if one.mending else mask
        for mask, one in zip(solved, tiles, strict=True)
    ]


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
            Checkpoints(tile, recipe).save(settings.checkpoint_dir, state)
        check_cancelled()

    if recipe.hardening:
        recipe = replace(recipe, stages=(recipe.hardening,))
        for state in descend(problem, recipe, State.fresh(0, state.logits)):  # noqa: B007, B020
            check_cancelled()
    return level_set(recipe, state, recipe.settling.stage.coarsening)
