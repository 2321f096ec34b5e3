"""Arrays, and local operations on periodic images. See `Backend`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from halolith_services.backends.interface import Array, Interpolation
from halolith_services.compiled.formulas import AdamStep, adam_step


def like(values: Array | NDArray[Any], other: Tensor) -> Tensor:
    own = values if isinstance(values, Tensor) else torch.from_numpy(np.require(np.asarray(values), None, ["C", "W"]))
    return own.to(other) if own.is_floating_point() else own.to(other.device)


def copied(array: Tensor) -> Tensor:
    return array.clone(memory_format=torch.contiguous_format)


def sums_at(index: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros(count).index_add_(0, index, values)


def least_at(index: Tensor, values: Tensor) -> Tensor:
    return torch.full_like(values, math.inf).scatter_reduce_(0, index, values, "amin")


def wrapped(image: Tensor, border: int) -> Tensor:
    if border > min(image.shape[-2:]):
        rows, columns = (torch.arange(-border, size + border, device=image.device) % size for size in image.shape[-2:])
        return image[..., rows, :][..., columns]
    for axis in (-2, -1) if border else ():  # torch's own circular padding takes five copies
        image = torch.cat([image.narrow(axis, -border, border), image, image.narrow(axis, 0, border)], axis)
    return image


def _means(image: Tensor, times: int, last_stride: int = 1) -> Tensor:
    """The means of two by two pixels, taken so many times. Twice gives [1 2 1] / 4 along both axes."""
    planes = image.reshape(-1, *image.shape[-2:])
    for stride in [1] * (times - 1) + [last_stride] * bool(times):
        planes = torch.nn.functional.avg_pool2d(planes, 2, stride)
    return planes.view(*image.shape[:-2], *planes.shape[-2:])


def blur(image: Tensor, passes: int, kept: float = 0.0) -> Tensor:
    blurred = _means(wrapped(image, passes), 2 * passes)
    return blurred.lerp(image, kept) if kept else blurred


def add_blur(onto: Tensor, image: Tensor, passes: int, weight: float, constant: float) -> None:
    onto.add_(blur(image, passes), alpha=weight).add_(constant)


def halved(image: Tensor) -> Tensor:
    return _means(wrapped(image, 1), 3, last_stride=2)


def refine(image: Tensor, factor: int, mode: Interpolation) -> Tensor:
    padded, inner = wrapped(image, 2), slice(2 * factor, -2 * factor)
    finer = torch.nn.functional.interpolate(padded.reshape(-1, 1, *padded.shape[-2:]), scale_factor=factor, mode=mode)
    return finer[..., inner, inner].reshape(*image.shape[:-2], *(factor * size for size in image.shape[-2:]))


def dilate(image: Tensor, low: int, high: int, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    image = wrapped(image, border := max(low, high))
    for axis in (-2, -1):
        size, covered = image.shape[axis] - 2 * border, 1
        while axis in axes and covered <= low + high:
            step = min(covered, low + high + 1 - covered)
            length = image.shape[axis] - step
            image = torch.maximum(image.narrow(axis, 0, length), image.narrow(axis, step, length))
            covered += step
        image = image.narrow(axis, border - low * (axis in axes), size)
    return image


def clipped(image: Tensor, most: float) -> Tensor:
    return image.clamp_(-most, most)


def sigmoid(image: Tensor, steepness: float) -> Tensor:
    return (image * steepness).sigmoid_()


def through_sigmoid(gradient: Tensor, output: Tensor, scale: float) -> Tensor:
    return torch.ops.aten.sigmoid_backward(gradient, output).mul_(scale)


def adam(values: Tensor, mean: Tensor, square: Tensor, gradient: Tensor, step: AdamStep) -> None:
    mean[...], square[...], lost = adam_step(mean, square, gradient, step)
    values -= lost


def distance_of(level_set: Tensor, reach_px: float) -> Tensor:
    padded = wrapped(level_set, 3)  # each pass loses a pixel on every side
    level_set, *around = _with_neighbours(padded)
    sign, size = (level_set > 0) * 2.0 - 1, level_set.abs()
    below, above, left, right = (beside * sign for beside in around)
    lowest_y, lowest_x = torch.minimum(below, above), torch.minimum(left, right)
    on_edge = torch.minimum(lowest_y, lowest_x) <= 0
    slope = torch.hypot((size - lowest_y).clamp_(min=0), (size - lowest_x).clamp_(min=0))
    distance = torch.where(on_edge, size / slope.clamp_(min=1e-9), reach_px)

    for _ in range(2):
        distance, below, above, left, right = _with_neighbours(distance)
        one, other, on_edge = torch.minimum(below, above), torch.minimum(left, right), on_edge[..., 1:-1, 1:-1]
        apart = (one - other).abs_().clamp_(max=1)
        further = torch.minimum(one, other).add_((2 - apart * apart).sqrt_().add_(apart), alpha=0.5)
        distance = torch.where(on_edge, distance, further.clamp_(max=reach_px))
    return distance * sign[..., 2:-2, 2:-2]


def _with_neighbours(padded: Tensor) -> list[Tensor]:
    """All but the outermost pixels, and those below, above, to the left and to the right of them."""
    low, middle, high = slice(None, -2), slice(1, -1), slice(2, None)
    return [
        padded[..., y, x] for y, x in ((middle, middle), (low, middle), (high, middle), (middle, low), (middle, high))
    ]


class SampledStraightener:
    """A straightener that samples each field at the two places along the edges from every pixel."""

    def __init__(self, target: Tensor, passes: int, gain: float, stride_px: float) -> None:
        _, below, above, left, right = _with_neighbours(wrapped(blur(target, 1), 1))
        along_y, along_x = (above - below) / 2, (right - left) / 2
        tensor = torch.stack([along_x**2 - along_y**2, 2 * along_x * along_y, along_x**2 + along_y**2])
        cosine, sine, energy = blur(tensor, passes)
        coherence = torch.hypot(cosine, sine) / (energy + 1e-9)
        self._weight = coherence**4 * (energy * gain).clamp_(max=1)

        self._border = int(stride_px) + 2
        height, width = (size + 2 * self._border for size in target.shape[-2:])
        y, x = (
            (torch.arange(self._border, size - self._border, device=target.device) + 0.5) * (2 / size) - 1
            for size in (height, width)
        )
        normal = torch.atan2(sine, cosine) / 2
        step = torch.stack([normal.sin() * (-2 * stride_px / width), normal.cos() * (2 * stride_px / height)], -1)
        here = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1)
        self._places = here + step, here - step

    def __call__(self, field: Tensor, share: float) -> Tensor:
        padded = wrapped(field, self._border).unsqueeze(1)
        ahead, behind = (
            torch.nn.functional.grid_sample(padded, places, align_corners=False) for places in self._places
        )
        return field.lerp(ahead.add_(behind).div_(2).squeeze(1), self._weight * share)
