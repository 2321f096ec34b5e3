"""The choice of a back end. `placed` makes it, by the device, and all that follows goes by the kind of array.

So a job on a CPU needs no torch, which takes seconds and 200 MB to load. The device `cpu:0` is torch on a CPU.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from halolith_services.backends import on_cpu
from halolith_services.backends.interface import A, Array, Backend, Functions
from halolith_services.backends.lazy_torch import Tensor, torch

_ON_CPU: Backend[NDArray[Any]] = on_cpu


def placed(array: NDArray[Any], device: str) -> Array:
    """An array in the form that is computed with on a device."""
    return array if device == "cpu" else torch.from_numpy(array).to(device)


def is_compiled(array: Array) -> bool:
    """Whether work on an array goes to the compiled kernels. Only imaging, which has forms of its own, asks."""
    return isinstance(array, np.ndarray)


def backend_of(array: A) -> Backend[A]:
    """The back end that works on an array."""
    return cast("Backend[A]", _ON_CPU if is_compiled(array) else _in_torch())


def namespace(array: A) -> Functions[A]:
    """The module whose functions take an array: NumPy, or torch."""
    return cast("Functions[A]", np if is_compiled(array) else torch)


def like(values: Array | NDArray[Any], other: A) -> A:
    """Some values as the kind of array that another is, on its device. Floats also take its precision."""
    return backend_of(other).like(values, other)


def zero_like(array: A) -> A:
    """A zero with no axes, made on an array's device. A copy from the host would wait for that to be idle."""
    return namespace(array).zeros_like(array[(0,) * len(array.shape)])


def copied(array: A) -> A:
    """A contiguous copy."""
    return backend_of(array).copied(array)


def as_tensor(array: Array | NDArray[Any]) -> Tensor:
    """An array for code that has only torch's form. It is not copied."""
    if isinstance(array, np.ndarray):
        return torch.from_numpy(np.require(array, requirements=["C", "W"]))
    return cast("Tensor", array)


def on_host(array: Array) -> NDArray[Any]:
    """An array of either kind as NumPy's."""
    return array if isinstance(array, np.ndarray) else as_tensor(array).cpu().numpy()


def _in_torch() -> Backend[Tensor]:
    from halolith_services.backends import in_torch

    return in_torch
