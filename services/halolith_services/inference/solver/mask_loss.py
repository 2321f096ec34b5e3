"""The terms of a loss that look at the mask alone."""

from __future__ import annotations

from torch import Tensor

from halolith_services.inference.solver.filters import blur
from halolith_services.inference.solver.recipe import Stage


def mask_loss(mask: Tensor, stage: Stage) -> Tensor:
    """The weighted sum of the mask's perimeter term and its total variation, as a scalar.

    The perimeter term penalises thin, small and grey features, and total variation penalises all edges.
    """
    perimeter = mask * (1 - blur(mask, max(stage.smoothing, 1)))
    variation = (mask - mask.roll(1, -2)).abs() + (mask - mask.roll(1, -1)).abs()
    return (stage.perimeter_weight * perimeter + stage.tv_weight * variation).sum()


def add_mask_gradient(gradient: Tensor, mask: Tensor, stage: Stage) -> Tensor:
    """Add the gradient of `mask_loss` with respect to `mask` to `gradient`, in place, and return it."""
    if stage.perimeter_weight:
        spread = blur(mask, max(stage.smoothing, 1))
        gradient.sub_(spread.sub_(0.5), alpha=2 * stage.perimeter_weight)
    if stage.tv_weight:
        for axis in (-2, -1):
            rising = (mask - mask.roll(1, axis)).sign_()
            gradient.add_(rising - rising.roll(-1, axis), alpha=stage.tv_weight)
    return gradient
