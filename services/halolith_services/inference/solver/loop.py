"""The gradient descent loop that takes a grey mask through the recipe stages."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate

from halolith_services.backends.choice import backend_of
from halolith_services.backends.interface import Array
from halolith_services.inference.solver.filters import blur, coarsen, edge_ramp, refine
from halolith_services.inference.solver.level import REFRESH_STEPS, Level, Problem
from halolith_services.inference.solver.recipe import Recipe, Stage, value_at
from halolith_services.inference.solver.state import State

_HARD_FROM = 0.6  # of the last recipe stage


def start(problem: Problem, recipe: Recipe, mask: Array | None = None) -> State:
    """The state before the first step, with logits made from `mask`, or from the target if there is none."""
    coarse = coarsen(problem.target if mask is None else mask, recipe.stages[0].coarsening)
    return State.fresh(0, (2 * coarse - 1) * recipe.start_logit)


def fits(state: State, problem: Problem, recipe: Recipe) -> bool:
    """Whether a state's arrays are what the recipe has at its step. The compiled kernels take that on trust."""
    ends = accumulate(stage.steps for stage in recipe.stages)
    stage = next(one for one, end in zip(recipe.stages, ends, strict=True) if state.step <= end)
    (*leading, height, width), arrays = problem.target.shape, (state.logits, state.first_moment, state.second_moment)
    grid = (height // stage.coarsening, width // stage.coarsening)
    return (
        all(one.shape == (*leading, *grid) for one in arrays)
        and state.residual.shape in ((), (*leading, len(recipe.foci_nm), *grid))
        and all(one.dtype == problem.target.dtype for one in (*arrays, state.residual))
    )


def descend(problem: Problem, recipe: Recipe, state: State) -> Iterator[State]:
    """Take the recipe's remaining steps, and yield the state after each. Its tensors are updated in place."""
    first_step = 0
    for stage in recipe.stages:
        remaining = range(state.step - first_step, stage.steps)
        first_step += stage.steps
        if not remaining:
            continue
        level = Level(problem, recipe, stage)
        if remaining.start == 0:
            state = State.fresh(state.step, refine(state.logits, level.target.shape[-1] // state.logits.shape[-1]))
        for step in remaining:
            _step(level, recipe, stage, state, step)
            yield state


def level_set(recipe: Recipe, state: State, coarsening: int) -> Array:
    """The state's mask as a level set: a field that is positive inside, on pixels `coarsening` times the job's."""
    last = recipe.stages[-1]
    return refine(blur(state.logits, last.smoothing), last.coarsening // coarsening, "bicubic")


def _step(level: Level, recipe: Recipe, stage: Stage, state: State, step: int) -> None:
    backend, progress = backend_of(state.logits), stage.progress(step)
    steepness = value_at(stage.mask_steepness, progress)
    smooth = blur(state.logits, stage.smoothing)
    mask = backend.sigmoid(smooth, steepness)

    true_mask = None
    if stage.draft_pairs and step % REFRESH_STEPS == 0:
        # Near the end, the residual also makes up for the grey that the written mask will not have.
        true_mask = edge_ramp(smooth) if stage is recipe.stages[-1] and progress >= _HARD_FROM else mask
    gradient, state.residual = level.gradient(mask, progress, state.residual, true_mask)

    scale = steepness / math.prod(mask.shape[-2:]) if recipe.mean_loss else steepness
    gradient = blur(backend.through_sigmoid(gradient, mask, scale), stage.smoothing)
    rate = value_at(stage.learning_rate, progress)
    state.descend(gradient, recipe.optimiser, rate, step)
    state.logits = level.straightened(state.logits, rate)
    if recipe.logit_limit is not None:
        state.logits = backend.clipped(state.logits, recipe.logit_limit)
