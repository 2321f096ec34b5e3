"""Manhattan masks: square a curved solution off, then tune it so that it prints again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from halolith_services.inference.solver.filters import blur, closed, coarsen, edge_ramp, opened, slopes
from halolith_services.inference.solver.loop import Level, Problem
from halolith_services.inference.solver.recipe import Adam, Ramp, Recipe, value_at
from halolith_services.inference.solver.state import State

STEPS = 40
CELL_PX = 4
"""An edge may jog once in this many of the solver's pixels. Longer cells give fewer shots, and a worse print."""

_RATE_PX = Ramp(0.25, 0.02)
_OPTIMISER = Adam(0.5, 0.95, 0.05)
_REACH_PX = 3


def manhattanise(problem: Problem, recipe: Recipe, field: Tensor, check_cancelled: Callable[[], None]) -> Tensor:
    """A mask of whole pixels, from a level set on the job's grid.

    Each step images the squared-off mask itself, and moves the smooth level set beneath it down that gradient.
    """
    stage = replace(recipe.stages[-1], perimeter_weight=0, tv_weight=0)
    level, rules = Level(problem, recipe, stage), problem.node.mask_rules
    pixel_nm = problem.pixel_nm * stage.coarsening
    width_px, space_px = (max(math.ceil(nm / pixel_nm - 1e-6), 1) for nm in (rules.min_width_nm, rules.min_space_nm))

    distance = (edge_ramp(coarsen(field, stage.coarsening), 2 * _REACH_PX) - 0.5) * (2 * _REACH_PX)
    along_y, along_x = (_cell_means(_cell_means(slope.abs(), -1), -2) for slope in slopes(distance))
    runs_across = along_y >= along_x

    def squared(distance: Tensor) -> Tensor:
        inside = torch.where(runs_across, _cell_means(distance, -1), _cell_means(distance, -2)) > 0
        return opened(closed(inside.to(torch.int8), space_px), width_px).float()

    state = State.fresh(0, blur(distance, 1))
    for step in range(STEPS):
        check_cancelled()
        mask = squared(state.logits)
        refresh = mask if stage.draft_pairs and step % 16 == 0 else None
        gradient, state.residual = level.gradient(mask, 1.0, state.residual, refresh)
        state.descend(gradient, _OPTIMISER, value_at(_RATE_PX, step / (STEPS - 1)), step)
    return squared(state.logits).repeat_interleave(stage.coarsening, -1).repeat_interleave(stage.coarsening, -2)


def _cell_means(image: Tensor, axis: int) -> Tensor:
    """Each pixel replaced by the mean of its cell along one axis."""
    size = image.shape[axis]
    cell = math.gcd(CELL_PX, size)
    cells = image.unflatten(axis, (size // cell, cell))
    return cells.mean(axis, keepdim=True).expand_as(cells).reshape(image.shape)
