"""A threshold resist, softened so that it has a gradient."""

from __future__ import annotations

import torch
from torch import Tensor


def develop(aerial: Tensor, threshold: float, steepness: float, dose: float = 1.0) -> Tensor:
    """sigmoid(steepness·(dose·aerial − threshold)): near 1 where the resist prints."""
    return torch.add(aerial.new_full((), -steepness * threshold), aerial, alpha=steepness * dose).sigmoid_()


def through_sigmoid(gradient: Tensor, output: Tensor) -> Tensor:
    """gradient·output·(1 − output), in one pass: the chain rule through a sigmoid that gave `output`."""
    result: Tensor = torch.ops.aten.sigmoid_backward(gradient, output)
    return result
