"""Local operations on one periodic image `[y, x]`. The solver's functions of the same names say what each is for."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from halolith_services.compiled.cores import Scratch, shared
from halolith_services.compiled.jit import Ints, Plane, Row, Shorts, inner, kernel
from halolith_services.compiled.lanes import (
    LANES,
    between,
    clamp,
    counting_from,
    exp,
    filled,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    total,
    where,
)

_ONE = 1 << 14


def blur(image: Plane, passes: int, kept: float = 0.0) -> Plane:
    """The image after so many passes of [1 2 1] / 4 along both axes, mixed with a share `kept` of itself."""
    return add_blur(image, passes, 1 - kept, 0.0, image, kept, np.empty_like(image))


def gaussian(image: Plane, sigma_px: float) -> Plane:
    """An image that is not periodic under a Gaussian blur, cut off at four σ. Its outermost pixels go on beyond it."""
    reach = max(int(4 * sigma_px + 0.5), 1)
    taps, padded = (
        np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_px) ** 2),
        np.pad(image.astype(np.float32), reach, "edge"),
    )
    taps, row = (taps / taps.sum()).astype(np.float32), Scratch(padded.shape[1:])
    shared(_blur, len(padded), padded.size, padded, taps, 1.0, 0.0, padded, 0.0, row, result := np.empty_like(padded))
    return result[reach:-reach, reach:-reach]


def add_blur(
    image: Plane, passes: int, weight: float, constant: float, other: Plane, other_weight: float, result: Plane
) -> Plane:
    """Set `result` to the weighted sum of an image's blur, a constant and another image, which may be the result."""
    taps = _binomial(passes)
    shared(
        _blur,
        len(image),
        image.size,
        image,
        taps,
        weight,
        constant,
        other,
        other_weight,
        Scratch(image.shape[1:]),
        result,
    )
    return result


def dilate(image: Plane, low: int, high: int) -> Plane:
    """The largest value from `low` pixels below to `high` above, along both axes."""
    shared(_dilate, len(image), image.size, image, low, high, Scratch(image.shape[1:]), result := np.empty_like(image))
    return result


def halve(image: Plane) -> Plane:
    """The image on pixels twice as wide, each by the weights [1 3 3 1] / 8 along both axes."""
    result, row = np.empty([size // 2 for size in image.shape], np.float32), Scratch(image.shape[1:])
    shared(_halve, len(result), image.size, image, row, row, result)
    return result


def edge_pictures(image: Plane, faintest: float) -> tuple[Plane, Plane]:
    """The squares of the image's slopes along x and along y, each over the whole slope."""
    of_x, of_y = np.empty_like(image), np.empty_like(image)
    shared(_edge_pictures, len(image), image.size, image, faintest, of_x, of_y)
    return of_x, of_y


def refine(image: Plane, factor: int, mode: str) -> Plane:
    """The image on finer pixels, by "bilinear" or "bicubic" interpolation as torch has them."""
    place = (np.arange(factor) + 0.5) / factor - 0.5
    first = np.floor(place).astype(np.int32) - 1
    away = abs(place[:, None] - first[:, None] - np.arange(4))
    cubic = np.where(away < 1, (1.25 * away - 2.25) * away**2 + 1, -0.75 * (away - 1) * (away - 2) ** 2)
    taps = (cubic if mode == "bicubic" else (1 - away).clip(0)).astype(np.float32)
    result, row = np.empty([factor * size for size in image.shape], np.float32), Scratch(image.shape[1:])
    shared(_refine, len(result), result.size, image, first, taps, row, row, result)
    return result


def clip(image: Plane, most: float) -> Plane:
    """The image, cut off in place at so much to either side of zero."""
    shared(_clip, -(-image.size // LANES), image.size, image.ravel(), most)
    return image


def sigmoid(image: Plane, steepness: float) -> Plane:
    """1 / (1 + exp(−steepness·image))."""
    shared(
        _sigmoid,
        -(-image.size // LANES),
        image.size,
        image.ravel(),
        steepness,
        (result := np.empty_like(image)).ravel(),
    )
    return result


def through_sigmoid(gradient: Row, output: Row, scale: float) -> None:
    """Multiply a gradient in place by `scale`, and by the slope of the sigmoid that gave `output`."""
    shared(_through_sigmoid, -(-len(output) // LANES), len(output), gradient, output, scale)


def distance_of(level_set: Plane, reach_px: float) -> Plane:
    """The signed distance from a level set's zero contour, up to `reach_px`."""
    one, other, work = np.empty_like(level_set), np.empty_like(level_set), (len(level_set), level_set.size)
    shared(_distance_at_edges, *work, level_set, reach_px, one)
    shared(_distance_further, *work, one, level_set, False, reach_px, other)
    shared(_distance_further, *work, other, level_set, True, reach_px, one)
    return one


def edge_directions(target: Plane, passes: int, gain: float) -> Shorts:
    """The direction of the target's edges near each pixel, as planes of y, x and a weight, from −`_ONE` to `_ONE`.

    The structure tensor is blurred by so many `passes`. The weight is full where `gain` times its energy reaches one.
    """
    planes, work = [np.empty_like(target) for _ in range(3)], (len(target), target.size)
    shared(_structure, *work, blur(target, 1), *planes)
    for index in range(3):
        planes[index] = blur(planes[index], passes)
    shared(_directions, *work, gain, *planes, result := np.empty((3, *target.shape), np.int16))
    return result


def straighten(field: Plane, directions: Shorts, stride_px: float, share: float) -> None:
    """Move a field in place, by a weighted share towards its mean a stride ahead and behind along `edge_directions`."""
    shared(
        _straighten,
        len(field),
        4 * field.size,
        bordered(field, int(stride_px) + 2 + LANES),
        directions,
        stride_px / _ONE,
        share / _ONE,
        field,
    )


def bordered(image: Plane, border: int) -> Plane:
    """The image with so many pixels of its periodic continuation on every side."""
    shared(
        _border,
        len(image) + 2 * border,
        image.size,
        image,
        border,
        result := np.empty(np.add(image.shape, 2 * border), np.float32),
    )
    return result


@cache
def _binomial(passes: int) -> Row:
    return np.array(
        [math.comb(2 * passes, at) / 4**passes for at in range(2 * passes + 1)] if passes else [0, 1, 0], np.float32
    )


@inner
def _wrap(y: int, height: int) -> int:
    return y if 0 <= y < height else y % height


@kernel
def _border(first: int, stop: int, image: Plane, border: int, result: Plane) -> None:
    for y in range(first, stop):
        row = image[_wrap(y - border, len(image))]
        for x in range(0, result.shape[1], LANES):
            store(result[y], x, load(row, x - border))


@kernel
def _blur(
    first: int,
    stop: int,
    image: Plane,
    taps: Row,
    weight: float,
    constant: float,
    other: Plane,
    other_weight: float,
    sums: Row,
    result: Plane,
) -> None:
    reach, width = len(taps) // 2, image.shape[1]
    own, next_ = taps[reach], taps[reach + 1]
    for y in range(first, stop):
        row, below, above = image[y], image[_wrap(y - 1, len(image))], image[_wrap(y + 1, len(image))]
        for x in range(0, width, LANES):
            store(sums, x, load(row, x) * own + (load(below, x) + load(above, x)) * next_)
        for by in range(2, reach + 1):
            below, above, tap = image[_wrap(y - by, len(image))], image[_wrap(y + by, len(image))], taps[reach + by]
            for x in range(0, width, LANES):
                store(sums, x, load(sums, x) + (load(below, x) + load(above, x)) * tap)
        for x in range(0, width, LANES):
            found = load(sums, x) * own + (load(sums, x - 1) + load(sums, x + 1)) * next_
            for by in range(2, reach + 1):
                found += (load(sums, x - by) + load(sums, x + by)) * taps[reach + by]
            store(result[y], x, found * weight + constant + load(other[y], x) * other_weight)


@kernel
def _dilate(first: int, stop: int, image: Plane, low: int, high: int, largest: Row, result: Plane) -> None:
    for y in range(first, stop):
        for by in range(-low, high + 1):
            row = image[_wrap(y + by, len(image))]
            for x in range(0, len(row), LANES):
                store(largest, x, maximum(load(row, x), load(largest if by > -low else row, x)))
        for x in range(0, len(largest), LANES):
            found = load(largest, x)
            for by in range(-low, high + 1):
                found = maximum(found, load(largest, x + by))
            store(result[y], x, found)


@kernel
def _halve(first: int, stop: int, image: Plane, sums: Row, whole: Row, result: Plane) -> None:
    for y in range(first, stop):
        a, b, c, d = (
            image[_wrap(2 * y - 1, len(image))],
            image[2 * y],
            image[2 * y + 1],
            image[_wrap(2 * y + 2, len(image))],
        )
        for x in range(0, len(sums), LANES):
            store(sums, x, (load(a, x) + load(d, x)) * (1 / 64) + (load(b, x) + load(c, x)) * (3 / 64))
        for x in range(0, len(sums), LANES):
            store(whole, x, load(sums, x - 1) + load(sums, x + 2) + (load(sums, x) + load(sums, x + 1)) * 3)
        for x in range(np.uint64(result.shape[1])):
            result[y, x] = whole[x + x]


@kernel
def _edge_pictures(first: int, stop: int, image: Plane, faintest: float, of_x: Plane, of_y: Plane) -> None:
    for y in range(first, stop):
        row, above = image[y], image[_wrap(y + 1, len(image))]
        for x in range(0, len(row), LANES):
            rising, falling = load(above, x + 1) - load(row, x), load(row, x + 1) - load(above, x)
            along_x, along_y = (rising + falling) * 0.5, (rising - falling) * 0.5
            by_size = 1 / sqrt(along_x * along_x + along_y * along_y + faintest * faintest)
            store(of_x[y], x, along_x * along_x * by_size)
            store(of_y[y], x, along_y * along_y * by_size)


@kernel
def _refine(
    first: int, stop: int, image: Plane, starts: Ints, taps: Plane, sums: Row, phase: Row, result: Plane
) -> None:
    factor, width = len(taps), image.shape[1]
    for y in range(first, stop):
        low, up = y // factor + starts[y % factor], taps[y % factor]
        a, b, c, d = (
            image[_wrap(low, len(image))],
            image[_wrap(low + 1, len(image))],
            image[_wrap(low + 2, len(image))],
            image[_wrap(low + 3, len(image))],
        )
        for x in range(0, width, LANES):
            store(sums, x, load(a, x) * up[0] + load(b, x) * up[1] + load(c, x) * up[2] + load(d, x) * up[3])
        for part in range(factor):
            for x in range(0, width, LANES):
                found = filled(0)
                for tap in range(4):
                    found += load(sums, x + starts[part] + tap) * taps[part, tap]
                store(phase, x, found)
            for x in range(width):
                result[y, x * factor + part] = phase[x]


@kernel
def _clip(first: int, stop: int, values: Row, most: float) -> None:
    for at in range(first * LANES, stop * LANES, LANES):
        store(values, at, clamp(load(values, at), -most, most))


@kernel
def _sigmoid(first: int, stop: int, values: Row, steepness: float, result: Row) -> None:
    for at in range(first * LANES, stop * LANES, LANES):
        store(result, at, 1 / (1 + exp(load(values, at) * -steepness)))


@kernel
def _through_sigmoid(first: int, stop: int, gradient: Row, outputs: Row, scale: float) -> None:
    for at in range(first * LANES, stop * LANES, LANES):
        store(gradient, at, load(gradient, at) * load(outputs, at) * (1 - load(outputs, at)) * scale)


@kernel
def _distance_at_edges(first: int, stop: int, level_set: Plane, reach_px: float, result: Plane) -> None:
    """Minus the distance for each pixel next to the contour, where the sign marks it as known. The reach elsewhere."""
    for y in range(first, stop):
        below, row, above = (
            level_set[_wrap(y - 1, len(level_set))],
            level_set[y],
            level_set[_wrap(y + 1, len(level_set))],
        )
        for x in range(0, len(row), LANES):
            sign, size = where(load(row, x) > 0, 1, -1), abs(load(row, x))
            lowest_y = minimum(load(below, x) * sign, load(above, x) * sign)
            lowest_x = minimum(load(row, x - 1) * sign, load(row, x + 1) * sign)
            fall_y, fall_x = maximum(size - lowest_y, 0), maximum(size - lowest_x, 0)
            distance = size / maximum(sqrt(fall_y * fall_y + fall_x * fall_x), 1e-9)
            store(result[y], x, where(minimum(lowest_y, lowest_x) <= 0, -distance, reach_px))


@kernel
def _distance_further(
    first: int, stop: int, known: Plane, level_set: Plane, last: bool, reach_px: float, result: Plane
) -> None:
    """One pixel further out, by |∇d| = 1. The last pass gives each distance the level set's sign."""
    for y in range(first, stop):
        below, row, above = known[_wrap(y - 1, len(known))], known[y], known[_wrap(y + 1, len(known))]
        for x in range(0, len(row), LANES):
            one, other = (
                minimum(abs(load(below, x)), abs(load(above, x))),
                minimum(abs(load(row, x - 1)), abs(load(row, x + 1))),
            )
            apart = minimum(abs(one - other), 1)
            further = minimum(minimum(one, other) + (sqrt(2 - apart * apart) + apart) * 0.5, reach_px)
            distance = where(load(row, x) <= 0, load(row, x), further)
            store(result[y], x, where(load(level_set[y], x) > 0, abs(distance), -abs(distance)) if last else distance)


@kernel
def _structure(first: int, stop: int, image: Plane, cosine: Plane, sine: Plane, energy: Plane) -> None:
    """The squared slope, and that times the cosine and the sine of twice its angle."""
    for y in range(first, stop):
        below, row, above = image[_wrap(y - 1, len(image))], image[y], image[_wrap(y + 1, len(image))]
        for x in range(0, len(row), LANES):
            up, right = (load(above, x) - load(below, x)) * 0.5, (load(row, x + 1) - load(row, x - 1)) * 0.5
            store(cosine[y], x, right * right - up * up)
            store(sine[y], x, 2 * right * up)
            store(energy[y], x, right * right + up * up)


@kernel
def _directions(
    first: int, stop: int, gain: float, cosines: Plane, sines: Plane, energies: Plane, result: Shorts
) -> None:
    """The direction square to the slope, from the half angle, and a weight for how well that is defined."""
    for y in range(first, stop):
        for x in range(0, cosines.shape[1], LANES):
            cosine, sine, energy = load(cosines[y], x), load(sines[y], x), load(energies[y], x)
            size = sqrt(cosine * cosine + sine * sine)
            coherence, half = size / (energy + 1e-9), clamp(cosine / (size + 1e-20), -1, 1) * 0.5
            store(result[0, y], x, sqrt(0.5 + half) * _ONE)
            store(result[1, y], x, sqrt(0.5 - half) * where(sine < 0, _ONE, -_ONE))
            store(result[2, y], x, coherence * coherence * coherence * coherence * minimum(energy * gain, 1) * _ONE)


@kernel
def _straighten(
    first: int, stop: int, padded: Plane, directions: Shorts, stride_px: float, share: float, field: Plane
) -> None:
    border = (len(padded) - len(field)) // 2
    for y in range(first, stop):
        for x in range(0, field.shape[1], LANES):
            weight = load(directions[2, y], x)
            if total(weight) == 0:
                continue
            rows, columns, own = filled(y + border), counting_from(x + border), load(padded[y + border], x + border)
            up, right = load(directions[0, y], x) * stride_px, load(directions[1, y], x) * stride_px
            mean = (between(padded, rows, columns, up, right) + between(padded, rows, columns, -up, -right)) * 0.5
            store(field[y], x, own + (mean - own) * weight * share)
