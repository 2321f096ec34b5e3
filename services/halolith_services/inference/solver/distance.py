"""Masks as distance fields: periodic images `[window, y, x]` of how many pixels inside the mask each pixel lies."""

from __future__ import annotations

from halolith_services.backends.choice import backend_of, namespace
from halolith_services.backends.interface import Array
from halolith_services.backends.lazy_torch import Tensor

REACH_PX = 2.0
"""The distance at which a distance field is cut off. Only the pixels next to an edge decide where it lies."""

_LEVELS = 1024  # rounding to these moves an edge by under 1/500 px, and lets the raster compress


def distance_of(level_set: Array) -> Array:
    """The signed distance field, in pixels and positive inside, with the same zero contour as `level_set`.

    A pixel next to the contour is divided by its steepest one-sided slopes, which are right in a thin feature too
    (Russo and Smereka's subcell fix). The rest follow from those by |∇d| = 1.
    """
    return backend_of(level_set).distance_of(level_set, REACH_PX)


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


def rounded(mask: Tensor) -> Tensor:
    """`mask` rounded to multiples of 1/1024, which hardly moves an edge and lets the raster compress."""
    return (mask * _LEVELS).round_().div_(_LEVELS)


def from_raster(mask: Array) -> Array:
    """The distance field, in pixels, of a raster that a model returned: the inverse of `as_raster`."""
    return (mask - 0.5) * (2 * REACH_PX)
