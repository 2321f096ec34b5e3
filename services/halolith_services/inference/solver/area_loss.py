"""The loss of the research tools and their contest: the area between the print and the target, and the PV band."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from halolith_services.compiled.losses import AreaWeights, area_gradient
from halolith_services.inference.solver.filters import blur, dilate
from halolith_services.inference.solver.recipe import Recipe, Stage, value_at
from halolith_services.optics.paths import (
    Array,
    is_compiled,
    stacked,
    torch,
    windows,
)
from halolith_services.optics.resist import develop, through_sigmoid
from halolith_services.process.node import ProcessCorner

TOLERANCE = 0.085  # how far from a drawn edge an error starts to count as deep, in λ/NA
CORNER_ROUNDING = 0.09  # σ of the blur that excuses the corners of shapes, in λ/NA
EDGE_SHARPNESS = 18.0  # the Huber loss turns linear where the blurred error passes the inverse of this


def depth(target: Array, resolution_px: float) -> Array:
    """A weight for each pixel of `target` that is 1 where a wrong print would be an EPE violation.

    It is 0 along drawn edges, and at the corners of shapes, which must round.
    """
    reach, part = int(TOLERANCE * resolution_px), TOLERANCE * resolution_px % 1
    passes = min(round(2 * (CORNER_ROUNDING * resolution_px) ** 2), 24)

    def core(shapes: Array) -> Array:
        near, far = (dilate(-shapes, px, px) for px in (reach, reach + 1))
        shrunk = -(near + (far - near) * part)
        return (blur(shrunk, passes) * 5 - 2).clip(0, 1) * shrunk

    return core(target) + core(1 - target)


class AreaLoss:
    """The loss on the print's area error and PV band, for images `[..., focus, y, x]` on one recipe stage's grid.

    With soft print z, target T and blur B, it sums over pixels:

    fidelity  (z − T)², a weighted mean over corners, and weighed more at `depth`
    edge      huber(B(z − T)): the nominal edge's distance from the drawn one
    band      z_max − z_min over the corners, which is the PV band, and its square
    """

    def __init__(self, recipe: Recipe, stage: Stage, target: Array, resolution_px: float) -> None:
        self._recipe, self._stage, self._target = recipe, stage, target
        self._emphasis = 1 + stage.depth_weight * depth(target, resolution_px) if stage.depth_weight else None

    def value(self, aerial: Array, progress: float) -> Array:
        """The loss of the images `aerial`, as a scalar, with the weights at `progress` (0 to 1)."""
        recipe, stage = self._recipe, self._stage
        steepness, corners = value_at(stage.resist_steepness, progress), recipe.fidelity_corners
        errors = [develop(self._plane(aerial, c), recipe.threshold, steepness, c.dose) - self._target for c in corners]
        fidelity = torch.stack([c.weight * error**2 for c, error in zip(corners, errors, strict=True)]).sum(0)
        loss = fidelity / sum(c.weight for c in corners) * (1 if self._emphasis is None else self._emphasis)

        soft = blur(errors[0], 1)
        loss += stage.edge_weight * torch.nn.functional.smooth_l1_loss(
            soft, 0 * soft, reduction="none", beta=1 / EDGE_SHARPNESS
        )

        if recipe.band_corners:
            band = self._extreme_print(aerial, steepness, True)[0] - self._extreme_print(aerial, steepness, False)[0]
            loss += value_at(stage.band_weight, progress) * band**2 + stage.band_area_weight * band
        return loss.sum()

    def gradient(self, aerial: Array, progress: float, residual: Array | None = None) -> Array:
        """The gradient of `value`, in the shape of `aerial`. A `residual` is first added to that in place."""
        recipe, stage = self._recipe, self._stage
        steepness = value_at(stage.resist_steepness, progress)
        if residual is not None:
            aerial += residual
        if is_compiled(aerial):
            band = value_at(stage.band_weight, progress), stage.band_area_weight
            weights = AreaWeights(steepness, recipe.threshold, stage.edge_weight, 1 / EDGE_SHARPNESS, *band)
            parts = zip(windows(aerial, 3), *self._as_arrays, strict=True)
            return stacked([area_gradient(*one, *self._corner_tables, weights) for one in parts], aerial.shape[:-3])
        gradient = torch.zeros_like(aerial)

        total_weight = sum(corner.weight for corner in recipe.fidelity_corners)
        for index, corner in enumerate(recipe.fidelity_corners):
            printed = develop(self._plane(aerial, corner), recipe.threshold, steepness, corner.dose)
            error = printed - self._target
            weight = 2 * corner.weight / total_weight
            pull = error if self._emphasis is None else error * self._emphasis
            if stage.edge_weight and index == 0:
                huber = blur(blur(error, 1).clamp_(-1 / EDGE_SHARPNESS, 1 / EDGE_SHARPNESS), 1)
                pull = pull.add_(huber, alpha=stage.edge_weight * EDGE_SHARPNESS / weight)
            self._plane(gradient, corner).add_(through_sigmoid(pull, printed), alpha=weight * steepness * corner.dose)

        if recipe.band_corners and (stage.band_weight or stage.band_area_weight):
            outer, pass_outer = self._extreme_print(aerial, steepness, brightest=True)
            inner, pass_inner = self._extreme_print(aerial, steepness, brightest=False)
            pull = (outer - inner).mul_(2 * value_at(stage.band_weight, progress)).add_(stage.band_area_weight)
            pass_outer(gradient, through_sigmoid(pull, outer), steepness)
            pass_inner(gradient, through_sigmoid(pull, inner), -steepness)
        return gradient

    @cached_property
    def _as_arrays(self) -> tuple[Array, Array]:
        return windows(self._target), windows(np.ones_like(self._target) if self._emphasis is None else self._emphasis)

    @cached_property
    def _corner_tables(self) -> tuple[Array, Array, Array]:
        recipe, total = self._recipe, sum(one.weight for one in self._recipe.fidelity_corners)

        def table(corners: Sequence[ProcessCorner]) -> Array:
            rows = [(recipe.foci_nm.index(one.defocus_nm), one.dose, one.weight / total) for one in corners]
            return np.array(rows, np.float32).reshape(-1, 3)

        return table(recipe.fidelity_corners), table(self._rivals(True)), table(self._rivals(False))

    def _rivals(self, brightest: bool) -> list[ProcessCorner]:
        """Over-doses compete for the largest print and under-doses for the smallest; at each focus only one can win."""
        sign = 1 if brightest else -1
        corners = sorted(self._recipe.band_corners, key=lambda corner: sign * corner.dose)
        return list({c.defocus_nm: c for c in corners if sign * (c.dose - 1) >= 0}.values()) or corners[-1:]

    def _plane(self, images: Array, corner: ProcessCorner) -> Array:
        return images[..., self._recipe.foci_nm.index(corner.defocus_nm), :, :]

    def _extreme_print(
        self, aerial: Array, steepness: float, brightest: bool
    ) -> tuple[Array, Callable[[Array, Array, float], None]]:
        """The largest or smallest print over the corners, and a function that hands its gradient to the winner."""
        rivals = self._rivals(brightest)
        exposure, dose, shares = self._plane(aerial, rivals[0]), rivals[0].dose, []
        for corner in rivals[1:]:
            held, other = exposure * dose, self._plane(aerial, corner) * corner.dose
            exposure, dose = torch.maximum(held, other) if brightest else torch.minimum(held, other), 1.0
            shares.append((exposure - held).sign_().abs_())

        def hand_back(gradient: Array, pull: Array, scale: float) -> None:
            for corner, share in zip(rivals[:0:-1], shares[::-1], strict=True):
                won = pull * share
                self._plane(gradient, corner).add_(won, alpha=scale * corner.dose)
                pull = pull - won
            self._plane(gradient, rivals[0]).add_(pull, alpha=scale * rivals[0].dose)

        return develop(exposure, self._recipe.threshold, steepness, dose), hand_back
