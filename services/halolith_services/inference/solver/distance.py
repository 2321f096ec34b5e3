"""Masks as distance fields: periodic images `[window, y, x]` of how many pixels inside the mask each pixel lies."""

from __future__ import annotations

from halolith_services.compiled import fields
from halolith_services.inference.solver.filters import wrapped
from halolith_services.optics.paths import (
    Array,
    each_window,
    is_compiled,
    namespace,
    torch,
)

REACH_PX = 2.0
"""The distance at which a distance field is cut off. Only the pixels next to an edge decide where it lies."""

_LEVELS = 1024  # rounding to these moves an edge by under 1/500 px, and lets the raster compress


def distance_of(level_set: Array) -> Array:
    """The signed distance field, in pixels and positive inside, with the same zero contour as `level_set`.

    A pixel next to the contour is divided by its steepest one-sided slopes, which are right in a thin feature too
    (Russo and Smereka's subcell fix). The rest follow from those by |∇d| = 1.
    """
    if is_compiled(level_set):
        return each_window(lambda one: fields.distance_of(one, REACH_PX), level_set)
    padded = wrapped(level_set, 3)  # each pass loses a pixel on every side
    level_set, *around = _with_neighbours(padded)
    sign, size = (level_set > 0) * 2.0 - 1, level_set.abs()
    below, above, left, right = (beside * sign for beside in around)
    lowest_y, lowest_x = torch.minimum(below, above), torch.minimum(left, right)
    on_edge = torch.minimum(lowest_y, lowest_x) <= 0
    slope = torch.hypot((size - lowest_y).clamp_(min=0), (size - lowest_x).clamp_(min=0))
    distance = torch.where(on_edge, size / slope.clamp_(min=1e-9), REACH_PX)

    for _ in range(2):
        distance, below, above, left, right = _with_neighbours(distance)
        one, other, on_edge = torch.minimum(below, above), torch.minimum(left, right), on_edge[..., 1:-1, 1:-1]
        apart = (one - other).abs_().clamp_(max=1)
        further = torch.minimum(one, other).add_((2 - apart * apart).sqrt_().add_(apart), alpha=0.5)
        distance = torch.where(on_edge, distance, further.clamp_(max=REACH_PX))
    return distance * sign[..., 2:-2, 2:-2]


def coverage(distance: Array) -> Array:
    """The share of each pixel that the mask covers."""
    return (distance + 0.5).clip(0, 1)


def as_raster(distance: Array, pixel_px: int = 1) -> Array:
    """A distance field as the raster that a model returns: from 0 to 1, with the edge at one half.

    The distances count in pixels that are `pixel_px` of the raster's wide.
    """
    xp, levels = namespace(distance), distance * (_LEVELS * pixel_px / (2 * REACH_PX))
    levels += _LEVELS / 2
    xp.round(xp.clip(levels, 0, _LEVELS, out=levels), out=levels)
    levels *= 1 / _LEVELS
    return levels


def rounded(mask: Array) -> Array:
    """`mask` rounded to multiples of 1/1024, which hardly moves an edge and lets the raster compress."""
    return (mask * _LEVELS).round_().div_(_LEVELS)


def from_raster(mask: Array) -> Array:
    """The distance field, in pixels, of a raster that a model returned: the inverse of `as_raster`."""
    return (mask - 0.5) * (2 * REACH_PX)


def _with_neighbours(padded: Array) -> list[Array]:
    """All but the outermost pixels, and those below, above, to the left and to the right of them."""
    low, middle, high = slice(None, -2), slice(1, -1), slice(2, None)
    return [
        padded[..., y, x] for y, x in ((middle, middle), (low, middle), (high, middle), (middle, low), (middle, high))
    ]
