"""A threshold resist, softened so that it has a gradient."""

from __future__ import annotations

from halolith_services.compiled import fields
from halolith_services.optics.paths import (
    Array,
    Tensor,
    each_window,
    is_compiled,
    torch,
)


def develop(aerial: Tensor, threshold: float, steepness: float, dose: float = 1.0) -> Tensor:
    """sigmoid(steepness·(dose·aerial − threshold)): near 1 where the resist prints."""
    return torch.add(aerial.new_full((), -steepness * threshold), aerial, alpha=steepness * dose).sigmoid_()


def sigmoid(values: Array, steepness: float) -> Array:
    """1 / (1 + exp(−steepness·values))."""
    if is_compiled(values):
        return each_window(lambda one: fields.sigmoid(one, steepness), values)
    return (values * steepness).sigmoid_()


def through_sigmoid(gradient: Array, output: Array, scale: float = 1.0) -> Array:
    """scale·gradient·output·(1 − output): the chain rule through a sigmoid. It may overwrite `gradient`."""
    if is_compiled(gradient):
        fields.through_sigmoid(flat := gradient.ravel(), output.ravel(), scale)
        return flat.reshape(gradient.shape)
    result = torch.ops.aten.sigmoid_backward(gradient, output)
    return result if scale == 1 else result.mul_(scale)
