"""The terms of a loss that look at the mask alone."""

from __future__ import annotations

from halolith_services.backends.choice import backend_of, namespace
from halolith_services.backends.interface import Array
from halolith_services.inference.solver.recipe import Stage


def add_mask_gradient(gradient: Array, mask: Array, stage: Stage) -> Array:
    """Add to `gradient`, in place, that of the mask's weighted perimeter term and its total variation.

    The perimeter term, mask·(1 − blur(mask)), penalises thin, small and grey features. Total variation penalises all
    edges.
    """
    xp = namespace(mask)
    if weight := stage.perimeter_weight:
        backend_of(mask).add_blur(gradient, mask, max(stage.smoothing, 1), -2 * weight, weight)
    for axis in (-2, -1) if stage.tv_weight else ():
        rising = xp.sign(mask - xp.roll(mask, 1, axis))
        gradient += (rising - xp.roll(rising, -1, axis)) * stage.tv_weight
    return gradient
