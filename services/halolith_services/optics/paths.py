"""The choice between the two forms of the work. NumPy arrays go to the compiled kernels, and tensors to torch.

`placed` makes that choice, by the device, and all that follows goes by the kind of array that it gave. So a job on a
CPU needs no torch, which takes seconds and 200 MB to load. The device `cpu:0` takes a GPU's path on a CPU.
"""

from __future__ import annotations

import importlib.util
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["Tensor", "torch"]

Array = Any
"""A NumPy array or a tensor. Code for both keeps to what they share, and takes its functions from `namespace`."""
Shape = tuple[int, int]


class _Thread(threading.local):
    unprepared = False


_thread = _Thread()


class _Torch:
    """Stands for the module, which is imported when something of it is first wanted."""

    def __getattr__(self, name: str) -> Any:
        module = importlib.import_module("torch")
        if _thread.unprepared:
            _thread.unprepared = False
            module.get_num_threads()  # makes torch's lazy per-thread set-up happen now, and not over the next line
            module.set_num_threads(1)
            module.set_flush_denormal(True)
        return getattr(module, name)


if TYPE_CHECKING:
    import torch
    from torch import Tensor
else:
    torch, Tensor = _Torch(), Any


@cache
def has_torch() -> bool:
    """Whether torch is installed. The light install does without it."""
    return sys.modules.get("torch") is not None or importlib.util.find_spec("torch") is not None


def prepare_thread(now: bool = True) -> None:
    """Set torch in the calling thread to use one core, and to flush denormal numbers to zero: `now`, or at first use.

    With more cores, its results would depend on their number.
    """
    _thread.unprepared = True
    if now and has_torch():
        torch.get_num_threads()


def placed(array: NDArray[Any], device: str) -> Array:
    """An array in the form that is computed with on a device."""
    return array if device == "cpu" else torch.from_numpy(array).to(device)


def is_compiled(array: Array) -> bool:
    """Whether work on an array goes to the compiled kernels."""
    return isinstance(array, np.ndarray)


def namespace(array: Array) -> Any:
    """The module whose functions take an array: NumPy, or torch."""
    return np if is_compiled(array) else torch


def like(values: Array, other: Array) -> Array:
    """Some values as the kind of array that another is, on its device. Floats also take its precision."""
    if is_compiled(other):
        values = on_host(values)
        return values.astype(other.dtype, copy=False) if values.dtype.kind == "f" else values
    values = as_tensor(values)
    return values.to(other) if values.is_floating_point() else values.to(other.device)


def as_tensor(array: Array) -> Tensor:
    """An array for code that has only torch's form. It is not copied."""
    return torch.from_numpy(np.require(array, requirements=["C", "W"])) if is_compiled(array) else array


def on_host(array: Array) -> NDArray[Any]:
    """An array of either kind as NumPy's."""
    return array if is_compiled(array) else array.cpu().numpy()


def copied(array: Array) -> Array:
    """A contiguous copy."""
    return array.copy() if is_compiled(array) else array.clone(memory_format=torch.contiguous_format)


def windows(images: NDArray[Any], axes: int = 2) -> NDArray[Any]:
    """An array, contiguous, with all but its last `axes` made into one. The kernels take one window at a time."""
    return np.ascontiguousarray(images).reshape(-1, *images.shape[-axes:])


def stacked(results: list[NDArray[Any]], leading: tuple[int, ...]) -> NDArray[Any]:
    """The way back from `windows`: one result for each, as an array with those leading axes. One is not copied."""
    return (results[0] if len(results) == 1 else np.stack(results)).reshape(*leading, *results[0].shape)


def each_window(function: Callable[[NDArray[Any]], NDArray[Any]], images: NDArray[Any]) -> NDArray[Any]:
    """The results of a function of one image `[y, x]`, for images `[..., y, x]`."""
    return stacked([function(one) for one in windows(images)], images.shape[:-2])
