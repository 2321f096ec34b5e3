"""Reading a smooth image between its pixels, by a parabola along each axis, and only where a printed edge is near."""

from __future__ import annotations

import numpy as np

from halolith_services.compiled.cores import aligned
from halolith_services.compiled.jit import Doubles, Indices, Plane, Points, Row, Shorts, inner, kernel
from halolith_services.compiled.lanes import LANES, filled, get, load, maximum, minimum, put, store, total, where

_BAND = 0.255  # in waves to a sample


@inner
def _parabola(before: float, own: float, after: float, offset: float) -> float:
    return own + (after - before) * (offset / 2) + ((after - own) + (before - own)) * (offset * offset / 2)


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
def search_edges(
    image: Plane, threshold: float, places: Points, first_rays: Indices, strides: Points, most: int, found: Doubles
) -> None:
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


def upsample(image: Plane, factor: int, margin: int, rows: range, columns: range) -> Plane:
    """Some pixels of a band-limited image, from every `factor`th, by the taps that err least over its band.

    The image has `margin` samples before the first row and column and after the last, which is how far the taps reach.
    """
    near = np.arange(1 - margin, margin + 1)
    away = near[:, None] - np.arange(factor) / factor
    taps = np.linalg.solve(np.sinc(2 * _BAND * (near[:, None] - near)), np.sinc(2 * _BAND * away)).T
    taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32, order="C")
    wide, result = np.empty((len(image), len(columns)), np.float32), np.empty((len(rows), len(columns)), np.float32)
    _widen(image, taps, columns.start, aligned((factor, image.shape[1])), wide)
    _heighten(wide, taps, rows.start, result)
    return result


@kernel
def _widen(image: Plane, taps: Plane, first: int, phases: Plane, result: Plane) -> None:
    factor = len(taps)
    for y in range(len(image)):
        for phase in range(factor):
            for x in range(0, image.shape[1], LANES):
                found = filled(0)
                for tap in range(taps.shape[1]):
                    found += load(image[y], x + tap + 1) * taps[phase, tap]
                store(phases[phase], x, found)
            start = (phase - first) % factor
            for index in range((result.shape[1] - start + factor - 1) // factor):
                result[y, np.uint64(start + index * factor)] = phases[phase, index + (phase < first)]


@kernel
def _heighten(image: Plane, taps: Plane, first: int, result: Plane) -> None:
    for y in range(len(result)):
        below, weights = (y + first) // len(taps) + 1, taps[(y + first) % len(taps)]
        for x in range(0, result.shape[1], 2 * LANES):
            one = other = filled(0)
            for tap in range(len(weights)):
                row = image[np.uint64(below + tap)]
                one, other = one + load(row, x) * weights[tap], other + load(row, x + LANES) * weights[tap]
            store(result[y], x, one)
            store(result[y], min(x + LANES, result.shape[1]), other)


@kernel
def count_samples(image: Plane, levels: Row, first: int, samples: Plane, counts: Shorts) -> None:
    """Set `counts[level, row, x]` to how many of a pixel's 16 fine samples reach a level, from the row `first` on.

    Only a pixel that is on the other side of the level from a neighbour is sampled. `samples` is `[16, lane]`.
    """
    for row in range(counts.shape[1]):
        y = first + row
        below, own, above = image[max(y - 1, 0)], image[y], image[min(y + 1, len(image) - 1)]
        for x in range(0, len(own), LANES):
            left = load(below, x - 1), load(own, x - 1), load(above, x - 1)
            middle = load(below, x), load(own, x), load(above, x)
            right = load(below, x + 1), load(own, x + 1), load(above, x + 1)
            least = most = middle[1]
            for at in range(3):
                least = minimum(least, minimum(left[at], minimum(middle[at], right[at])))
                most = maximum(most, maximum(left[at], maximum(middle[at], right[at])))
            sampled = False
            for index in range(len(levels)):
                level = levels[index]
                count, mixed = where(middle[1] < level, 0, 16), where(least < level, where(most < level, 0, 1), 0)
                if total(mixed):
                    for column in range(4 * (not sampled)):
                        across = column / 4 - 3 / 8
                        one, two, three = (
                            _parabola(left[0], middle[0], right[0], across),
                            _parabola(left[1], middle[1], right[1], across),
                            _parabola(left[2], middle[2], right[2], across),
                        )
                        for up in range(4):
                            put(samples, 4 * column + up, _parabola(one, two, three, up / 4 - 3 / 8))
                    sampled, reached = True, filled(0)
                    for sample in range(16):
                        reached += where(get(samples, sample) < level, 0, 1)
                    count = where(mixed > 0, reached, count)
                store(counts[index, row], x, count)
