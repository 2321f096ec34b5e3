"""Small local operations on periodic images `[..., y, x]`."""

from __future__ import annotations

import operator
from functools import reduce

from halolith_services.compiled import fields
from halolith_services.optics.paths import (
    Array,
    each_window,
    is_compiled,
    namespace,
    torch,
)


def wrapped(image: Array, border: int) -> Array:
    """`image` with `border` pixels of its periodic continuation on every side."""
    if is_compiled(image):
        return each_window(lambda one: fields.bordered(one, border), image)
    if border > min(image.shape[-2:]):
        rows, columns = (torch.arange(-border, size + border, device=image.device) % size for size in image.shape[-2:])
        return image[..., rows, :][..., columns]
    planes = torch.nn.functional.pad(image.reshape(1, -1, *image.shape[-2:]), (border,) * 4, "circular")
    return planes.view(*image.shape[:-2], *planes.shape[-2:])


def blur(image: Array, passes: int, kept: float = 0.0) -> Array:
    """`image` blurred by [1 2 1] / 4 along both axes, `passes` times, and mixed with a share `kept` of itself.

    That is about a Gaussian of variance passes / 2, in px². The blur is its own transpose.
    """
    if not passes:
        return image
    if is_compiled(image):
        return each_window(lambda one: fields.blur(one, passes, kept), image)
    padded = wrapped(image, passes)
    for _ in range(passes):
        padded = (padded[..., 2:, :] + padded[..., :-2, :]).add_(padded[..., 1:-1, :], alpha=2).mul_(1 / 16)
        padded = (padded[..., 2:] + padded[..., :-2]).add_(padded[..., 1:-1], alpha=2)
    return padded.lerp_(image, kept) if kept else padded


def clipped(image: Array, most: float) -> Array:
    """`image` cut off at so much to either side of zero. It may be overwritten."""
    return each_window(lambda one: fields.clip(one, most), image) if is_compiled(image) else image.clamp_(-most, most)


def coarsen(image: Array, factor: int) -> Array:
    """`image` on pixels `factor` times as wide, each the mean of those that it covers."""
    if factor == 1:
        return image
    height, width = (size // factor * factor for size in image.shape[-2:])
    rows = reduce(operator.add, (image[..., first:height:factor, :] for first in range(factor)))
    return reduce(operator.add, (rows[..., first:width:factor] for first in range(factor))) / factor**2


def halved(image: Array) -> Array:
    """`image` on pixels twice as wide, each by the weights [1 3 3 1] / 8 along both axes.

    That lets a tenth as much alias as a mean does. Its transpose is a quarter of `refine`.
    """
    if is_compiled(image):
        return each_window(fields.halve, image)
    image = wrapped(image, 1)
    image = (image[..., :-2:2, :] + image[..., 3::2, :]).add_(image[..., 1:-1:2, :] + image[..., 2::2, :], alpha=3)
    return (image[..., :-2:2] + image[..., 3::2]).add_(image[..., 1:-1:2] + image[..., 2::2], alpha=3).div_(64)


def refine(image: Array, factor: int, mode: str = "bilinear") -> Array:
    """`image` interpolated onto pixels `factor` times as fine. `mode` is that of torch's `interpolate`."""
    if factor == 1:
        return image
    if is_compiled(image):
        return each_window(lambda one: fields.refine(one, factor, mode), image)
    padded = wrapped(image, 2)
    finer = torch.nn.functional.interpolate(padded.reshape(-1, 1, *padded.shape[-2:]), scale_factor=factor, mode=mode)
    return finer[..., 2 * factor : -2 * factor, 2 * factor : -2 * factor].reshape(
        *image.shape[:-2], *(factor * size for size in image.shape[-2:])
    )


def slopes(image: Array) -> tuple[Array, Array]:
    """The slopes of `image` along y and along x, for each pixel of distance, by central differences."""
    padded = wrapped(image, 1)
    return (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2, (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2


def edge_ramp(level_set: Array, width_px: float = 1.0) -> Array:
    """An image that rises from 0 to 1 over `width_px` across the zero contour of `level_set`.

    With a width of one pixel, this is the shape's coverage.
    """
    along_y, along_x = slopes(level_set)
    slope = namespace(level_set).sqrt(along_y * along_y + along_x * along_x + 1e-12)
    return (level_set / slope / width_px + 0.5).clip(0, 1)


def dilate(image: Array, low: int, high: int, axes: tuple[int, ...] = (-2, -1)) -> Array:
    """`image` with each pixel replaced by the largest from `low` pixels below to `high` above, along `axes`."""
    border = max(low, high)
    if not border:
        return image
    if is_compiled(image):
        assert len(axes) == 2
        return each_window(lambda one: fields.dilate(one, low, high), image)
    image = wrapped(image, border)
    for axis in (-2, -1):
        size, covered = image.shape[axis] - 2 * border, 1
        while axis in axes and covered <= low + high:
            step = min(covered, low + high + 1 - covered)
            length = image.shape[axis] - step
            image = torch.maximum(image.narrow(axis, 0, length), image.narrow(axis, step, length))
            covered += step
        image = image.narrow(axis, border - low * (axis in axes), size)
    return image


def closed(image: Array, side: int) -> Array:
    """The morphological closing of `image`: every gap that a square of `side` pixels does not fit is filled."""
    low, high = side // 2, (side - 1) // 2
    return -dilate(-dilate(image, low, high), high, low)


def opened(image: Array, side: int) -> Array:
    """The morphological opening of `image`: all that a square of `side` pixels does not fit in is removed."""
    return -closed(-image, side)
