"""Reading a smooth image between its pixels, by a parabola along each axis, and only where a printed edge is near."""

from __future__ import annotations

import numpy as np

from halolith_services.compiled.jit import Bytes, Doubles, Indices, Plane, Points, Row, inner, kernel
from halolith_services.compiled.lanes import LANES, filled, load, total, where


@inner
def _parabola(before: float, own: float, after: float, offset: float) -> float:
    return own + offset * ((after - before) + offset * ((after - own) + (before - own))) / 2


@inner
def _at(image: Plane, place: complex) -> float:
    row = min(max(int(place.imag), 1), image.shape[0] - 2)
    column = min(max(int(place.real), 1), image.shape[1] - 2)
    up, right = min(max(place.imag - 0.5 - row, -1.0), 1.0), min(max(place.real - 0.5 - column, -1.0), 1.0)
    below = _parabola(image[row - 1, column - 1], image[row - 1, column], image[row - 1, column + 1], right)
    level = _parabola(image[row, column - 1], image[row, column], image[row, column + 1], right)
    above = _parabola(image[row + 1, column - 1], image[row + 1, column], image[row + 1, column + 1], right)
    return _parabola(below, level, above, up)


@kernel
def interpolate(image: Plane, places: Points, values: Doubles) -> None:
    """Set `values` to the image at some places, x + iy in pixels from its lower left corner."""
    for index in range(len(places)):
        values[index] = _at(image, places[index])


@kernel
def search_edges(image: Plane, threshold: float, places: Points, first_rays: Indices, strides: Points, most: int, found: Doubles) -> None:
    """Set `found` to the number of strides, at `most`, from each place to the nearest crossing of the threshold.

    A place has the rays from its own `first_rays` up to the next's. From a place that prints they are followed
    forwards. From any other they are followed backwards, and the result is negative.
    """
    for site in range(len(places)):
        at_site = _at(image, places[site]) - threshold
        sign, nearest = 1.0 if at_site >= 0 else -1.0, float(most)
        for ray in range(first_rays[site], first_rays[site + 1]):
            before, step = abs(at_site), 0
            while step < nearest:
                after = sign * (_at(image, places[site] + strides[ray] * (sign * (step + 1))) - threshold)
                if after < 0:
                    nearest = min(nearest, step + before / (before - after))
                before, step = after, step + 1
        found[site] = sign * nearest


@kernel
def subsample(image: Row, width: int, threshold: float, pixels: Indices, weights: Plane, counts: Bytes) -> None:
    """Set some pixels of `counts` to how many of their 16 fine samples reach the threshold.

    Both images are flattened. `weights` is `[each of the nine pixels round one, sample]`.
    """
    for pixel in pixels:
        reached = filled(0)
        for first in range(0, 16, LANES):
            value = filled(0)
            for at in range(9):
                value += load(weights[at], first) * image[np.uint64(pixel + (at // 3 - 1) * width + at % 3 - 1)]
            reached += where(value < threshold, 0, 1)
        counts[pixel] = total(reached)
