"""The gradients of the solver's two losses, over one window. `formulas` has their arithmetic."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from halolith_services.compiled.cores import aligned, shared
from halolith_services.compiled.fields import blur, clip
from halolith_services.compiled.formulas import (
    AreaWeights,
    EdgeWeights,
    band_pulls,
    developed,
    fidelity_pull,
    place_pulls,
    side_pulls,
    topology_pull,
)
from halolith_services.compiled.jit import Ints, Plane, Planes, Points, Row, inner, kernel
from halolith_services.compiled.lanes import (
    LANES,
    Lanes,
    filled,
    four,
    get,
    lane,
    load,
    maximum,
    put,
    store,
    total,
    where,
)


class Taps(NamedTuple):
    """Points at which splines are read."""

    pixels: Ints
    """The first of the four by four pixels round each, as an index into the flattened image. Where they wrap round, it
    has its bits inverted."""
    parts: Plane
    """Rows of y and x: how far each lies past the second of those."""

    @classmethod
    def at(cls, place_px: Points, shape: tuple[int, ...]) -> Taps:
        """Those at some points x + iy, from the lower left of an image."""
        centred = np.column_stack([place_px.imag, place_px.real]) - 0.5
        whole = np.floor(centred)
        y, x = ((whole.astype(np.int32) - 1) % np.array(shape, np.int32)).T
        first, wraps = y * shape[1] + x, (y + 4 > shape[0]) | (x + 4 > shape[1])
        return cls(np.where(wraps, ~first, first), (centred - whole).astype(np.float32))


class AreaCorners(NamedTuple):
    """The area loss's process corners, as rows of a focus's index, a dose and a weight."""

    fidelity: Plane
    outer: Plane
    inner: Plane
    """The rivals for each side of the PV band."""


def edge_gradient(
    images: Planes, residual: Planes, bounds: Planes, points: Taps, lengths: Row, foci: Plane, weights: EdgeWeights
) -> Planes:
    """The gradient by splines `[focus, y, x]`, to which `residual` is first added in place."""
    gradient, samples = np.empty_like(images), aligned((len(images), 3, len(lengths)))
    by_point, width = samples.reshape(len(images), -1), images.shape[2]
    counts = np.array([len(lengths) * (2 + (focus == weights.nominal)) for focus in range(len(images))], np.int32)
    shared(_topology, images.shape[1], images.size, images, residual, bounds, foci, weights.topology, gradient)
    for image, count, values in zip(images, counts.tolist(), by_point, strict=True):
        shared(_sample, count, 4 * count, image.ravel(), width, points, values)
    shared(_pulls, -(-len(lengths) // LANES), samples.size, samples, lengths, foci, weights)
    shared(_spread, len(images), 4 * samples.size, by_point, counts, points, width, gradient.reshape(len(images), -1))
    return gradient


def area_gradient(images: Planes, target: Plane, emphasis: Plane, corners: AreaCorners, weights: AreaWeights) -> Planes:
    """The gradient by images `[focus, y, x]`."""
    gradient, huber, work = np.zeros(images.shape, np.float32), target, (len(target), 4 * images.size)
    if weights.edge:
        focus, dose, _ = corners.fidelity[0].tolist()
        shared(_print_error, *work, images[int(focus)], dose, target, weights, error := np.empty_like(target))
        huber = blur(clip(blur(error, 1), weights.edge_knee), 1)
    shared(_area_pulls, *work, images, target, emphasis, huber, corners, weights, gradient)
    return gradient


@kernel
def _topology(
    first: int,
    stop: int,
    images: Planes,
    residual: Planes,
    bounds: Planes,
    foci: Plane,
    weight: float,
    gradient: Planes,
) -> None:
    for y in range(first, stop):
        for focus in range(len(images)):
            row, by_least, by_most = images[focus, y], 1 / foci[focus, 0], 1 / foci[focus, 1]
            for x in range(0, len(row), LANES):
                value = load(row, x) + load(residual[focus, y], x)
                floor, ceiling = load(bounds[0, y], x) * by_least, load(bounds[1, y], x) * by_most
                store(row, x, value)
                store(gradient[focus, y], x, topology_pull(value, floor, ceiling, weight))


@inner
def _taps(part: float) -> Lanes:
    """The cubic B-spline's weights for four pixels in a row."""
    cubic = four(-1 / 6, 1 / 2, -1 / 2, 1 / 6) * part + four(1 / 2, -1, 1 / 2, 0)
    return (cubic * part + four(-1 / 2, 0, 1 / 2, 0)) * part + four(1 / 6, 2 / 3, 1 / 6, 0)


@inner
def _wrapped_tap(first: int, tap: int, size: int, width: int) -> int:
    return (first // width * width + tap // 4 * width) % size + (first + tap % 4) % width


@kernel
def _sample(first: int, stop: int, image: Row, width: int, taps: Taps, values: Row) -> None:
    """The image's rows are end to end, here and in `_spread`."""
    for at in range(np.uint64(first), np.uint64(stop)):
        pixel, up, across, sums = taps.pixels[at], _taps(taps.parts[at, 0]), _taps(taps.parts[at, 1]), four(0, 0, 0, 0)
        if pixel >= 0:
            for by in range(4):
                sums += get(image, pixel + by * width) * lane(up, by)
            values[at] = total(sums * across)
        else:
            values[at] = 0
            for tap in range(16):
                values[at] += (
                    image[_wrapped_tap(~pixel, tap, len(image), width)] * lane(up, tap // 4) * lane(across, tap % 4)
                )


@kernel
def _spread(first: int, stop: int, values: Plane, counts: Ints, taps: Taps, width: int, images: Plane) -> None:
    for focus in range(first, stop):
        image, own = images[focus], values[focus]
        for at in range(counts[focus]):
            pixel, up, across = taps.pixels[at], _taps(taps.parts[at, 0]), _taps(taps.parts[at, 1]) * own[at]
            if pixel >= 0:
                for by in range(4):
                    put(image, pixel + by * width, get(image, pixel + by * width) + across * lane(up, by))
            else:
                for tap in range(16):
                    image[_wrapped_tap(~pixel, tap, len(image), width)] += lane(up, tap // 4) * lane(across, tap % 4)


@kernel
def _pulls(first: int, stop: int, samples: Planes, lengths: Row, foci: Plane, weights: EdgeWeights) -> None:
    """Replace the samples `[focus, (inside, outside, on the edge), site]` by the loss's gradient by each."""
    unit = 1 / weights.threshold
    for at in range(first * LANES, stop * LANES, LANES):
        length = load(lengths, at) * unit
        for focus in range(len(samples)):
            own, least, most = samples[focus], foci[focus, 0], foci[focus, 1]
            inside, outside = load(own[0], at) * unit, load(own[1], at) * unit
            by_rise = filled(0)
            if focus == weights.nominal:
                by_rise, by_value = place_pulls(inside, outside, load(own[2], at) * unit, weights)
                store(own[2], at, by_value * length * (2 * weights.tolerance))
            by_inside, by_outside = side_pulls(inside, outside, by_rise, least, most, foci[focus, 2], weights)
            store(own[0], at, by_inside * length)
            store(own[1], at, by_outside * length)


@kernel
def _print_error(
    first: int, stop: int, image: Plane, dose: float, target: Plane, weights: AreaWeights, error: Plane
) -> None:
    for y in range(first, stop):
        for x in range(0, image.shape[1], LANES):
            store(error[y], x, developed(load(image[y], x) * dose, weights) - load(target[y], x))


@inner
def _extreme(images: Planes, y: int, x: int, rivals: Plane, sign: float) -> tuple[Lanes, Lanes]:
    """The largest exposure among some corners, or with a `sign` of −1 the smallest, and which of them has it."""
    best, winner = filled(-1e30), filled(0)
    for index in range(len(rivals)):
        exposure = load(images[int(rivals[index, 0]), y], x) * (rivals[index, 1] * sign)
        best, winner = maximum(exposure, best), where(exposure > best, index, winner)
    return best * sign, winner


@inner
def _hand_back(gradient: Planes, y: int, x: int, rivals: Plane, winner: Lanes, pull: Lanes) -> None:
    for index in range(len(rivals)):
        row = gradient[int(rivals[index, 0]), y]
        store(row, x, load(row, x) + where(abs(winner - index) < 0.5, pull * rivals[index, 1], 0))


@kernel
def _area_pulls(
    first: int,
    stop: int,
    images: Planes,
    target: Plane,
    emphasis: Plane,
    huber: Plane,
    corners: AreaCorners,
    weights: AreaWeights,
    gradient: Planes,
) -> None:
    for y in range(first, stop):
        for x in range(0, target.shape[1], LANES):
            for index in range(len(corners.fidelity)):
                row = corners.fidelity[index]
                image, pulls = images[int(row[0]), y], gradient[int(row[0]), y]
                wanted, weight, soft = load(target[y], x), load(emphasis[y], x), load(huber[y], x)
                pull = fidelity_pull(load(image, x), wanted, weight, soft, row[1], row[2], index == 0, weights)
                store(pulls, x, load(pulls, x) + pull)
            if len(corners.outer):
                most, brightest = _extreme(images, y, x, corners.outer, 1.0)
                least, dimmest = _extreme(images, y, x, corners.inner, -1.0)
                by_most, by_least = band_pulls(most, least, weights)
                _hand_back(gradient, y, x, corners.outer, brightest, by_most)
                _hand_back(gradient, y, x, corners.inner, dimmest, by_least)
