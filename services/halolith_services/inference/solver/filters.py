"""Small local operations on periodic images `[..., y, x]`."""

from __future__ import annotations

import operator
from functools import reduce

from halolith_services.backends.choice import backend_of, namespace
from halolith_services.backends.interface import A, Interpolation


def wrapped(image: A, border: int) -> A:
    """`image` with `border` pixels of its periodic continuation on every side."""
    return backend_of(image).wrapped(image, border)


def blur(image: A, passes: int, kept: float = 0.0) -> A:
    """`image` blurred by [1 2 1] / 4 along both axes, `passes` times, and mixed with a share `kept` of itself.

    That is about a Gaussian of variance passes / 2, in px². The blur is its own transpose.
    """
    return backend_of(image).blur(image, passes, kept) if passes else image


def coarsen(image: A, factor: int) -> A:
    """`image` on pixels `factor` times as wide, each the mean of those that it covers."""
    if factor == 1:
        return image
    height, width = (size // factor * factor for size in image.shape[-2:])
    rows = reduce(operator.add, (image[..., first:height:factor, :] for first in range(factor)))
    return reduce(operator.add, (rows[..., first:width:factor] for first in range(factor))) / factor**2


def refine(image: A, factor: int, mode: Interpolation = "bilinear") -> A:
    """`image` interpolated onto pixels `factor` times as fine."""
    return backend_of(image).refine(image, factor, mode) if factor > 1 else image


def slopes(image: A) -> tuple[A, A]:
    """The slopes of `image` along y and along x, for each pixel of distance, by central differences."""
    padded = wrapped(image, 1)
    return (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2, (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2


def edge_ramp(level_set: A, width_px: float = 1.0) -> A:
    """An image that rises from 0 to 1 over `width_px` across the zero contour of `level_set`.

    With a width of one pixel, this is the shape's coverage.
    """
    along_y, along_x = slopes(level_set)
    slope = namespace(level_set).sqrt(along_y * along_y + along_x * along_x + 1e-12)
    return (level_set / slope / width_px + 0.5).clip(0, 1)


def dilate(image: A, low: int, high: int) -> A:
    """`image` with each pixel replaced by the largest from `low` pixels below to `high` above, along both axes."""
    return backend_of(image).dilate(image, low, high) if low or high else image


def closed(image: A, side: int) -> A:
    """The morphological closing of `image`: every gap that a square of `side` pixels does not fit is filled."""
    low, high = side // 2, (side - 1) // 2
    return -dilate(-dilate(image, low, high), high, low)


def opened(image: A, side: int) -> A:
    """The morphological opening of `image`: all that a square of `side` pixels does not fit in is removed."""
    return -closed(-image, side)
