"""Small local operations on periodic images `[..., y, x]`."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from halolith_services.compiled import fields
from halolith_services.optics.paths import each_window, is_compiled


def wrapped(image: Tensor, border: int) -> Tensor:
    """`image` with `border` pixels of its periodic continuation on every side."""
    if border > min(image.shape[-2:]):
        rows, columns = (torch.arange(-border, size + border, device=image.device) % size for size in image.shape[-2:])
        return image[..., rows, :][..., columns]
    planes = functional.pad(image.reshape(1, -1, *image.shape[-2:]), (border,) * 4, "circular")
    return planes.view(*image.shape[:-2], *planes.shape[-2:])


def blur(image: Tensor, passes: int, kept: float = 0.0) -> Tensor:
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


def coarsen(image: Tensor, factor: int) -> Tensor:
    """`image` on pixels `factor` times as wide, each the mean of those that it covers."""
    return image if factor == 1 else functional.avg_pool2d(image.unsqueeze(-3), factor).squeeze(-3)


def refine(image: Tensor, factor: int, mode: str = "bilinear") -> Tensor:
    """`image` interpolated onto pixels `factor` times as fine. `mode` is that of torch's `interpolate`."""
    if factor == 1:
        return image
    if is_compiled(image):
        return each_window(lambda one: fields.refine(one, factor, mode), image)
    padded = wrapped(image, 2)
    finer = functional.interpolate(padded.reshape(-1, 1, *padded.shape[-2:]), scale_factor=factor, mode=mode)
    return finer[..., 2 * factor : -2 * factor, 2 * factor : -2 * factor].reshape(
        *image.shape[:-2], *(factor * size for size in image.shape[-2:])
    )


def slopes(image: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes of `image` along y and along x, for each pixel of distance, by central differences."""
    padded = wrapped(image, 1)
    return (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2, (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2


def edge_ramp(level_set: Tensor, width_px: float = 1.0) -> Tensor:
    """An image that rises from 0 to 1 over `width_px` across the zero contour of `level_set`.

    With a width of one pixel, this is the shape's coverage.
    """
    along_y, along_x = slopes(level_set)
    slope = (along_y * along_y).addcmul_(along_x, along_x).add_(1e-12).sqrt_()
    return (level_set / slope).div_(width_px).add_(0.5).clamp_(0, 1)


def dilate(image: Tensor, low: int, high: int, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    """`image` with each pixel replaced by the largest from `low` pixels below to `high` above, along `axes`."""
    border = max(low, high)
    if not border:
        return image
    if is_compiled(image) and len(axes) == 2:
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


def closed(image: Tensor, side: int) -> Tensor:
    """The morphological closing of `image`: every gap that a square of `side` pixels does not fit is filled."""
    low, high = side // 2, (side - 1) // 2
    return -dilate(-dilate(image, low, high), high, low)


def opened(image: Tensor, side: int) -> Tensor:
    """The morphological opening of `image`: all that a square of `side` pixels does not fit in is removed."""
    return -closed(-image, side)
