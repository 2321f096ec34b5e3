"""The loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from halolith_services.inference.kernel_cache import hopkins_imager
from halolith_services.inference.solver.compiling import compiled_forward
from halolith_services.inference.solver.filters import blur, coarsen, edge_ramp, refine
from halolith_services.inference.solver.objective import Objective
from halolith_services.inference.solver.recipe import Recipe, Stage, value_at
from halolith_services.inference.solver.state import State
from halolith_services.optics.imaging import GaussianImager, Imager
from halolith_services.optics.resist import through_sigmoid
from halolith_services.process.node import ProcessNodeConfig

REFRESH_STEPS = 16
_HARD_FROM = 0.6  # of the last stage


@dataclass(frozen=True)
class Problem:
    """Targets `[..., y, x]` in a window that wraps round, and the process that prints them."""

    target: Tensor
    node: ProcessNodeConfig
    pixel_nm: float
    periodic: bool = False
    """Whether the wrapping is meant, rather than kept harmless by padding."""
    compile_forward: bool = False


class Level:
    """A problem on the grid of one stage."""

    def __init__(self, problem: Problem, recipe: Recipe, stage: Stage) -> None:
        self.target = coarsen(problem.target, stage.coarsening)
        pixel_nm = problem.pixel_nm * stage.coarsening
        self.imager = _imager(problem, recipe, (self.target.shape[-2], self.target.shape[-1]), pixel_nm)
        self._draft = self.imager.strongest(stage.draft_pairs) if stage.draft_pairs else self.imager
        self._forward: Callable[..., tuple[Tensor, Tensor]] = (
            compiled_forward if problem.compile_forward else type(self._draft).forward
        )
        self._objective = Objective(recipe, stage, self.target, problem.node.resolution_nm / pixel_nm)

    def gradient(
        self, mask: Tensor, progress: float, residual: Tensor, true_mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The loss's gradient with respect to `mask`, and the residual that was added to the draft image.

        Given `true_mask`, the residual is measured afresh, so that the image is that mask's, with every kernel.
        """
        aerial, fields = self._forward(self._draft, mask)
        if true_mask is not None:
            residual = self.imager.image(true_mask).sub_(aerial)
        image_gradient = self._objective.image_gradient(aerial.add_(residual), progress)
        return self._objective.add_mask_gradient(self._draft.adjoint(fields, image_gradient), mask), residual


def start(problem: Problem, recipe: Recipe, mask: Tensor | None = None) -> State:
    """Begin from `mask`, or from the target."""
    coarse = coarsen(problem.target if mask is None else mask, recipe.stages[0].coarsening)
    return State.fresh(0, (2 * coarse - 1) * recipe.start_logit)


def descend(problem: Problem, recipe: Recipe, state: State) -> Iterator[State]:
    """Take the steps that remain, and give the state after each. Its tensors are updated in place."""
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


def level_set(recipe: Recipe, state: State) -> Tensor:
    """A field on the job's own pixels that is positive inside the mask."""
    last = recipe.stages[-1]
    return refine(blur(state.logits, last.smoothing), last.coarsening, "bicubic")


def _step(level: Level, recipe: Recipe, stage: Stage, state: State, step: int) -> None:
    progress = stage.progress(step)
    steepness = value_at(stage.mask_steepness, progress)
    smooth = blur(state.logits, stage.smoothing)
    mask = (smooth * steepness).sigmoid_()

    true_mask = None
    if stage.draft_pairs and step % REFRESH_STEPS == 0:
        # Near the end, the residual also makes up for the grey that the written mask will not have.
        true_mask = edge_ramp(smooth) if stage is recipe.stages[-1] and progress >= _HARD_FROM else mask
    gradient, state.residual = level.gradient(mask, progress, state.residual, true_mask)

    scale = steepness / math.prod(mask.shape[-2:]) if recipe.mean_loss else steepness
    gradient = blur(through_sigmoid(gradient, mask), stage.smoothing).mul_(scale)
    state.descend(gradient, recipe.optimiser, value_at(stage.learning_rate, progress), step)
    if recipe.logit_limit is not None:
        state.logits.clamp_(-recipe.logit_limit, recipe.logit_limit)


def _imager(problem: Problem, recipe: Recipe, shape: tuple[int, int], pixel_nm: float) -> Imager:
    device, optics = problem.target.device, problem.node.optics
    if recipe.gaussian_sigma_px is not None:
        # Defocus spreads a point over a disc of radius z·NA/n, whose variance along one axis adds to the blur's.
        spread_px = optics.numerical_aperture / optics.immersion_index / 2 / pixel_nm
        sigmas = tuple(math.hypot(recipe.gaussian_sigma_px, spread_px * focus) for focus in recipe.foci_nm)
        return GaussianImager.of(sigmas, shape, torch.device(device))
    exact = hopkins_imager(optics, recipe.foci_nm, shape, pixel_nm, problem.periodic, str(device))
    return exact.compact(optics.cutoff_per_nm * pixel_nm)
