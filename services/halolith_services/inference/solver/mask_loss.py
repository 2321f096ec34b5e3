"""The terms of a loss that look at the mask alone."""

from __future__ import annotations

from halolith_services.compiled import fields
from halolith_services.inference.solver.filters import blur
from halolith_services.inference.solver.recipe import Stage
from halolith_services.optics.paths import (
    Array,
    is_compiled,
    namespace,
    windows,
)


def mask_loss(mask: Array, stage: Stage) -> Array:
    """The weighted sum of the mask's perimeter term and its total variation, as a scalar.

    The perimeter term penalises thin, small and grey features, and total variation penalises all edges.
    """
    perimeter = mask * (1 - blur(mask, max(stage.smoothing, 1)))
    variation = (mask - mask.roll(1, -2)).abs() + (mask - mask.roll(1, -1)).abs()
    return (stage.perimeter_weight * perimeter + stage.tv_weight * variation).sum()


def add_mask_gradient(gradient: Array, mask: Array, stage: Stage) -> Array:
    """Add the gradient of `mask_loss` with respect to `mask` to `gradient`, in place, and return it."""
    xp, passes, weight = namespace(mask), max(stage.smoothing, 1), stage.perimeter_weight
    if weight and is_compiled(mask):
        for own, one in zip(gradient.reshape(-1, *mask.shape[-2:]), windows(mask), strict=True):
            fields.add_blur(one, passes, -2 * weight, weight, own, 1.0, own)
    elif weight:
        gradient.sub_(blur(mask, passes).sub_(0.5), alpha=2 * weight)
    for axis in (-2, -1) if stage.tv_weight else ():
        rising = xp.sign(mask - xp.roll(mask, 1, axis))
        gradient += (rising - xp.roll(rising, -1, axis)) * stage.tv_weight
    return gradient
