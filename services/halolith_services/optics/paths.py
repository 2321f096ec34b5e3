"""The choice between the two forms of the work: compiled kernels on a CPU, and torch's own operations elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float32]

_allowed: ContextVar[bool] = ContextVar("compiled kernels allowed", default=True)


def is_compiled(like: Tensor) -> bool:
    """Whether work on such a tensor goes to the compiled kernels. They take float32, and autograd cannot see in."""
    return like.is_cpu and like.dtype == torch.float32 and not like.requires_grad and _allowed.get()


@contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Take torch's path on a CPU too, to test or time the kernels against it."""
    token = _allowed.set(False)
    try:
        yield
    finally:
        _allowed.reset(token)


def windows(images: Tensor, axes: int = 2) -> Array:
    """A tensor as a contiguous array, with all but its last `axes` made into one."""
    array = np.ascontiguousarray(images.numpy())
    return array.reshape(-1, *array.shape[-axes:])


def stacked(results: list[Array], leading: tuple[int, ...]) -> Tensor:
    """The way back from `windows`: one result for each, as a tensor with those leading axes. One is not copied."""
    whole = results[0] if len(results) == 1 else np.stack(results)
    return torch.from_numpy(whole.reshape(*leading, *results[0].shape))


def each_window(function: Callable[[Array], Array], images: Tensor) -> Tensor:
    """The results of a function of one image `[y, x]`, for images `[..., y, x]`."""
    return stacked([function(one) for one in windows(images)], images.shape[:-2])
