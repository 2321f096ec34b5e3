"""The problem that the solver is given, and its loss on the grid of one recipe stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from halolith_services.backends.choice import backend_of, zero_like
from halolith_services.backends.interface import Array
from halolith_services.geometry.sites import Sites
from halolith_services.inference.kernel_cache import node_imager
from halolith_services.inference.solver.area_loss import AreaLoss
from halolith_services.inference.solver.compiling import TorchCompiled
from halolith_services.inference.solver.edge_loss import EdgeLoss
from halolith_services.inference.solver.filters import coarsen, refine
from halolith_services.inference.solver.mask_loss import add_mask_gradient
from halolith_services.inference.solver.recipe import Recipe, Stage
from halolith_services.inference.solver.straightening import straightener
from halolith_services.optics.imaging import GaussianImager, HopkinsImager, Imager
from halolith_services.optics.sizes import Shape
from halolith_services.process.node import ProcessNodeConfig

REFRESH_STEPS = 16
"""Steps between two images with every kernel, where the others use a draft."""


@dataclass(frozen=True)
class Problem:
    """What is to be solved: targets `[..., y, x]` in a window that wraps round, and the process that prints them."""

    target: Array
    node: ProcessNodeConfig
    pixel_nm: float
    periodic: bool = False
    """Whether the wrapping is meant, rather than kept harmless by padding."""
    compile_forward: bool = False
    sites: Sequence[Sites] = ()
    """The sites of each target, for a recipe that has an edge loss."""
    backdrop: Array | None = None
    """For a window cut out of a larger one: what the rest adds to the image while it settles."""
    barred: Array | None = None
    """Like the targets: 1 where nothing may print, though that may be close to an edge."""


class Level:
    """A problem on the grid of one recipe stage: its target, its imager and the gradient of its loss.

    Gradients are for each unit of area, so they do not depend on the recipe stage's pixel.
    """

    def __init__(self, problem: Problem, recipe: Recipe, stage: Stage) -> None:
        self._stage, node = stage, problem.node
        self.target = coarsen(problem.target, stage.coarsening)
        self.no_residual = zero_like(self.target)
        self.pixel_nm = problem.pixel_nm * stage.coarsening
        self.resolution_px = node.resolution_nm / self.pixel_nm
        self._loss: AreaLoss | EdgeLoss
        self._loss_gradient: Callable[[Array, float, Array], Array]
        self._backdrop = problem.backdrop
        self.imager = stage_imager(problem, recipe, stage)
        # The losses know only what should be bright. Under absorber, that is all but the drawn shapes.
        inverted = node.mask.drawn == "absorber" and recipe.gaussian_sigma_px is None
        bright = 1 - problem.target if inverted else problem.target
        draft, self._draft_px = self.imager.strongest(stage.draft_pairs) if stage.draft_pairs else self.imager, 1
        # A draft can do with the image's pixels, since the residual also makes up for the little that they lose.
        is_finer = stage.edges and recipe.stages[0].coarsening == 2 * stage.coarsening
        if is_finer and stage.draft_pairs and isinstance(draft, HopkinsImager):
            draft, self._draft_px = draft.of_halved(), 2
        if stage.edges:
            sites = [replace(one, normal=-one.normal) for one in problem.sites] if inverted else problem.sites
            coarsest = recipe.stages[0].coarsening
            target, image_nm = coarsen(bright, coarsest), problem.pixel_nm * coarsest
            barred = None if problem.barred is None else (coarsen(problem.barred, coarsest), inverted)
            self._loss = EdgeLoss(recipe, stage.edges, target, sites, image_nm, node.resolution_nm, barred)
            self._loss_gradient = partial(self._loss.gradient, scale=(self.resolution_px / self._draft_px) ** 2)
        else:
            self._loss = AreaLoss(recipe, stage, coarsen(bright, stage.coarsening), self.resolution_px)
            self._loss_gradient = self._loss.gradient
        self._straightener = straightener(self.target, self.resolution_px) if stage.straightening else None
        self._draft = TorchCompiled(draft) if problem.compile_forward else draft

    def straightened(self, field: Array, rate: float) -> Array:
        """`field` smoothed along the drawn edges, by as much as is due after steps whose rates sum to `rate`."""
        return self._straightener(field, min(self._stage.straightening * rate, 0.5)) if self._straightener else field

    def gradient(
        self, mask: Array, progress: float, residual: Array, true_mask: Array | None = None
    ) -> tuple[Array, Array]:
        """The loss's gradient with respect to `mask`, and the residual that was added to the draft image.

        Given `true_mask`, the residual is measured afresh, so that the image is that mask's, with every kernel.
        """
        gradient, residual = self.rough_gradient(mask, progress, residual, true_mask)
        return add_mask_gradient(refine(gradient, self._draft_px), mask, self._stage), residual

    def rough_gradient(
        self, mask: Array, progress: float, residual: Array, true_mask: Array | None = None
    ) -> tuple[Array, Array]:
        """The same without `mask_loss`, and perhaps on pixels twice as wide, for those who read it only at edges."""
        aerial, fields = self._draft.forward(backend_of(mask).halved(mask) if self._draft_px == 2 else mask)
        if true_mask is not None and self._stage.draft_pairs:
            residual = self.imager.image(true_mask)
            residual -= aerial
        if self._backdrop is not None:
            aerial += self._backdrop
        image_gradient = self._loss_gradient(aerial, progress, residual)
        del aerial
        return self._draft.adjoint(fields, image_gradient), residual


def stage_imager(problem: Problem, recipe: Recipe, stage: Stage) -> Imager:
    """The imager for a recipe stage's masks, with every kernel.

    Sites need no fine image, so for an edge loss the image stays on the first recipe stage's grid.
    """

    def shape(coarsening: int) -> Shape:
        return problem.target.shape[-2] // coarsening, problem.target.shape[-1] // coarsening

    own = (problem, recipe, shape(stage.coarsening), problem.pixel_nm * stage.coarsening)
    if stage.edges:
        return replace(_hopkins(*own).of_coverage(shape(recipe.stages[0].coarsening)), as_spline=True)
    return _hopkins(*own) if recipe.gaussian_sigma_px is None else _blur(*own)


def _hopkins(problem: Problem, recipe: Recipe, shape: Shape, pixel_nm: float) -> HopkinsImager:
    optics = problem.node.optics
    exact = node_imager(problem.node, recipe.foci_nm, shape, pixel_nm, problem.periodic, str(problem.target.device))
    return exact.compact(optics.cutoff_per_nm * pixel_nm)


def _blur(problem: Problem, recipe: Recipe, shape: Shape, pixel_nm: float) -> GaussianImager:
    """The imager that stands in for the optics with a Gaussian blur at each focus.

    Defocus spreads a point over a disc of radius z·NA/n, whose variance along one axis adds to the blur's.
    """
    spread_px = problem.node.numerical_aperture / problem.node.immersion_index / 2 / pixel_nm
    sigmas = tuple(math.hypot(recipe.gaussian_sigma_px or 0, spread_px * focus) for focus in recipe.foci_nm)
    return GaussianImager.of(sigmas, shape, str(problem.target.device))
