"""The gradients of the solver's two losses, for one window. `EdgeLoss` and `AreaLoss` have their formulas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from halolith_services.compiled.cores import aligned, shared
from halolith_services.compiled.fields import blur, clip
from halolith_services.compiled.jit import Ints, Plane, Planes, Row, inner, kernel
from halolith_services.compiled.lanes import (
    LANES,
    Lanes,
    clamp,
    exp,
    filled,
    four,
    get,
    lane,
    load,
    maximum,
    put,
    sqrt,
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


class EdgeWeights(NamedTuple):
    """The edge loss's numbers at one step."""

    place: float
    window: float
    topology: float
    knee: float
    threshold: float
    tolerance: float
    least_rise: float
    margin: float
    nominal: int
    """The index of the nominal focus."""


class AreaWeights(NamedTuple):
    """The area loss's numbers at one step."""

    steepness: float
    threshold: float
    edge: float
    edge_knee: float
    band: float
    band_area: float


def edge_gradient(
    images: Planes, residual: Planes, bounds: Planes, points: Taps, lengths: Row, foci: Plane, weights: EdgeWeights
) -> Planes:
    """The gradient by splines `[focus, y, x]`, to which `residual` is first added in place.

    `bounds` has the floor and the ceiling at dose 1. `points` has every site's inside, then its outside, then its own
    place. `foci` has rows of the least dose, the most, and the focus's share of the window term.
    """
    gradient, samples = np.empty_like(images), aligned((len(images), 3, len(lengths)))
    by_point, width = samples.reshape(len(images), -1), images.shape[2]
    counts = np.array([len(lengths) * (2 + (focus == weights.nominal)) for focus in range(len(images))], np.int32)
    shared(_topology, images.shape[1], images.size, images, residual, bounds, foci, weights.topology, gradient)
    for image, count, values in zip(images, counts.tolist(), by_point, strict=True):
        shared(_sample, count, 4 * count, image.ravel(), width, points, values)
    shared(_pulls, -(-len(lengths) // LANES), samples.size, samples, lengths, foci, weights)
    shared(_spread, len(images), 4 * samples.size, by_point, counts, points, width, gradient.reshape(len(images), -1))
    return gradient


def area_gradient(
    images: Planes, target: Plane, emphasis: Plane, fidelity: Plane, outer: Plane, inner: Plane, weights: AreaWeights
) -> Planes:
    """The gradient by images `[focus, y, x]`.

    The corners are rows of a focus's index, a dose and a weight: those for `fidelity`, and the rivals for the PV band's
    `outer` and `inner` side.
    """
    gradient, huber, work = np.zeros(images.shape, np.float32), target, (len(target), 4 * images.size)
    if weights.edge:
        shared(
            _print_error,
            *work,
            images[int(fidelity[0, 0])],
            float(fidelity[0, 1]),
            target,
            weights,
            huber := np.empty_like(target),
        )
        huber = blur(clip(blur(huber, 1), weights.edge_knee), 1)
    shared(_area_pulls, *work, images, target, emphasis, huber, fidelity, outer, inner, weights, gradient)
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
                allowed = clamp(value, load(bounds[0, y], x) * by_least, load(bounds[1, y], x) * by_most)
                store(row, x, value)
                store(gradient[focus, y], x, (value - allowed) * weight)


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
            dim = clamp(1 - (inside * least - 1) * (1 / weights.margin), 0, 1)
            bright = clamp(1 + (outside * most - 1) * (1 / weights.margin), 0, 1)
            by_rise = filled(0)
            if focus == weights.nominal:
                rise = maximum(inside - outside, 0)
                gentle = 1 / sqrt(rise * rise + weights.least_rise * weights.least_rise)
                error = (load(own[2], at) * unit - 1) * gentle * (2 * weights.tolerance)
                pull = clamp(error * (1 / weights.knee), -1, 1) * weights.place
                by_rise = -pull * error * rise * gentle * gentle
                store(own[2], at, pull * gentle * length * (2 * weights.tolerance))
            window = weights.window * foci[focus, 2]
            store(own[0], at, (by_rise - dim * dim * (least * window)) * length)
            store(own[1], at, (bright * bright * (most * window) - by_rise) * length)


@inner
def _develop(exposure: Lanes, weights: AreaWeights) -> Lanes:
    return 1 / (1 + exp((weights.threshold - exposure) * weights.steepness))


@kernel
def _print_error(
    first: int, stop: int, image: Plane, dose: float, target: Plane, weights: AreaWeights, error: Plane
) -> None:
    for y in range(first, stop):
        for x in range(0, image.shape[1], LANES):
            store(error[y], x, _develop(load(image[y], x) * dose, weights) - load(target[y], x))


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
    fidelity: Plane,
    outer: Plane,
    inner: Plane,
    weights: AreaWeights,
    gradient: Planes,
) -> None:
    for y in range(first, stop):
        for x in range(0, target.shape[1], LANES):
            for index in range(len(fidelity)):
                focus, dose = int(fidelity[index, 0]), fidelity[index, 1]
                printed = _develop(load(images[focus, y], x) * dose, weights)
                pull = (printed - load(target[y], x)) * load(emphasis[y], x) * (2 * fidelity[index, 2])
                if index == 0:
                    pull += load(huber[y], x) * (weights.edge / weights.edge_knee)
                store(
                    gradient[focus, y],
                    x,
                    load(gradient[focus, y], x) + pull * printed * (1 - printed) * (weights.steepness * dose),
                )
            if len(outer):
                (most, brightest), (least, dimmest) = (
                    _extreme(images, y, x, outer, 1.0),
                    _extreme(images, y, x, inner, -1.0),
                )
                most, least = _develop(most, weights), _develop(least, weights)
                pull = ((most - least) * (2 * weights.band) + weights.band_area) * weights.steepness
                _hand_back(gradient, y, x, outer, brightest, pull * most * (1 - most))
                _hand_back(gradient, y, x, inner, dimmest, pull * least * (least - 1))
