"""The loss of the research tools and their contest: the area between the print and the target, and the PV band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from halolith.contract.wire import Raster
from halolith_services.backends.choice import backend_of, namespace
from halolith_services.backends.interface import Array
from halolith_services.compiled.formulas import AreaWeights
from halolith_services.compiled.losses import AreaCorners
from halolith_services.inference.solver.filters import blur, dilate
from halolith_services.inference.solver.recipe import Recipe, Stage, value_at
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
        ones = namespace(target).ones_like(target)
        self._emphasis = ones + stage.depth_weight * depth(target, resolution_px) if stage.depth_weight else ones
        total = sum(one.weight for one in recipe.fidelity_corners)

        def table(corners: Sequence[ProcessCorner]) -> Raster:
            rows = [(recipe.foci_nm.index(one.defocus_nm), one.dose, one.weight / total) for one in corners]
            return np.array(rows, np.float32).reshape(-1, 3)

        rivals = (_rivals(recipe.band_corners, sign) for sign in (1, -1))
        self._corners = AreaCorners(*map(table, (recipe.fidelity_corners, *rivals)))

    def gradient(self, aerial: Array, progress: float, residual: Array | None = None) -> Array:
        """The loss's gradient by `aerial`, with the weights at `progress` (0 to 1).

        A `residual` is first added to `aerial` in place.
        """
        stage = self._stage
        if residual is not None:
            aerial += residual
        steepness, band = value_at(stage.resist_steepness, progress), value_at(stage.band_weight, progress)
        weights = AreaWeights(
            steepness, self._recipe.threshold, stage.edge_weight, 1 / EDGE_SHARPNESS, band, stage.band_area_weight
        )
        return backend_of(aerial).area_gradient(aerial, self._target, self._emphasis, self._corners, weights)


def _rivals(corners: Sequence[ProcessCorner], sign: int) -> list[ProcessCorner]:
    """The corners that compete for the largest print, or with a `sign` of −1 the smallest. Each focus has only one."""
    corners = sorted(corners, key=lambda corner: sign * corner.dose)
    return list({one.defocus_nm: one for one in corners if sign * (one.dose - 1) >= 0}.values()) or corners[-1:]
