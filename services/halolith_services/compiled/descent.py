"""Steps of Adam: on every value, or on only the pixels beside a mask's edges, within the mask rules."""

from __future__ import annotations

import math

import numpy as np

from halolith_services.compiled.cores import Scratch, aligned, shared
from halolith_services.compiled.fields import bordered
from halolith_services.compiled.formulas import AdamStep, Room, adam_step, distance_bounds, room_at_edge
from halolith_services.compiled.jit import Bitmap, Ints, Plane, Row, inner, kernel
from halolith_services.compiled.lanes import (
    LANES,
    Lanes,
    between,
    clamp,
    filled,
    load,
    minimum,
    pick,
    place,
    sqrt,
    store,
)

# The rows of `EdgePixels.values`.
_Y, _X, _DISTANCE, _LOWEST, _HIGHEST, _FIRST, _SECOND = range(7)


def adam(values: Row, first: Row, second: Row, gradient: Row, step: AdamStep) -> None:
    """Take a step in place."""
    shared(_adam_all, -(-len(values) // LANES), len(values), values, first, second, gradient, step)


class EdgePixels:
    """The pixels beside the edges of a distance field, for as long as those keep one set of limits."""

    def __init__(
        self, distance: Plane, room: Room, earlier: EdgePixels | None, held: tuple[Bitmap, Plane] | None
    ) -> None:
        """Pixels keep the moments that they had `earlier`. Those that are `held` take the values given there."""
        self._field, self.mask, counts = distance, np.empty_like(distance), np.zeros(len(distance) + 1, np.int32)
        shared(_count_beside, len(distance), distance.size, distance, room.beside, counts[1:], self.mask)
        self._starts = starts = counts.cumsum(dtype=np.int32)
        self.values = values = aligned((7, -(-starts[-1] // LANES) * LANES))
        before = (earlier.values, earlier._starts) if earlier else (values, 0 * starts)
        shared(
            _list_beside,
            len(distance),
            distance.size,
            distance,
            room.beside,
            starts,
            values,
            *before,
            Scratch((distance.shape[1], 2)),
        )
        values[:, starts[-1] :] = values[:, starts[-1] - 1 : starts[-1]]  # the last one, again
        self._work = (values.shape[1] // LANES, 4 * values.shape[1])
        shared(
            _limit, *self._work, bordered(distance, math.ceil(max(room.tip, room.notch)) + 4), room, values, self.mask
        )
        if held:
            at = tuple(values[:_DISTANCE].astype(np.int64))
            np.copyto(values[_DISTANCE:_FIRST], held[1][at], where=held[0][at])
            np.copyto(self._field, held[1], where=held[0])
            np.copyto(self.mask, (held[1] + 0.5).clip(0, 1), where=held[0])

    def descend(self, gradient: Plane, step: AdamStep) -> None:
        """Take a step within the limits, and bring `mask`, the share of each pixel that is covered, up to date."""
        shared(
            _adam_beside,
            *self._work,
            self.values,
            bordered(gradient, 2),
            len(gradient) / len(self.mask),
            step,
            self.mask,
        )

    def distance(self) -> Plane:
        """The distance field as it now is. That ends the steps, and frees the mask."""
        shared(_write_back, *self._work, self.values, field := self._field)
        del self._field, self.mask
        return field


@inner
def _adam(first: Row, second: Row, at: int, gradient: Lanes, step: AdamStep) -> Lanes:
    """Bring the moments up to date, and give what the values should lose."""
    mean, square, lost = adam_step(load(first, at), load(second, at), gradient, step)
    store(first, at, mean)
    store(second, at, square)
    return lost


@kernel
def _adam_all(first: int, stop: int, values: Row, mean: Row, square: Row, gradient: Row, step: AdamStep) -> None:
    for at in range(first * LANES, stop * LANES, LANES):
        store(values, at, load(values, at) - _adam(mean, square, at, load(gradient, at), step))


@kernel
def _adam_beside(
    first: int, stop: int, values: Plane, gradient: Plane, scale: float, step: AdamStep, mask: Plane
) -> None:
    for at in range(first * LANES, stop * LANES, LANES):
        y, x = load(values[_Y], at), load(values[_X], at)
        pull = between(gradient, 2, 2, (y + 0.5) * scale - 0.5, (x + 0.5) * scale - 0.5)
        moved = load(values[_DISTANCE], at) - _adam(values[_FIRST], values[_SECOND], at, pull, step)
        moved = clamp(moved, load(values[_LOWEST], at), load(values[_HIGHEST], at))
        store(values[_DISTANCE], at, moved)
        place(mask, y, x, clamp(moved + 0.5, 0, 1))


@kernel
def _count_beside(first: int, stop: int, distance: Plane, beside_px: float, counts: Ints, mask: Plane) -> None:
    """Count each row's pixels beside an edge, and fill in the mask for all the others."""
    for y in range(first, stop):
        count = 0
        for x in range(distance.shape[1]):
            count += abs(distance[y, x]) < np.float32(beside_px)
            mask[y, x] = distance[y, x] > np.float32(0)
        counts[y] = count


@kernel
def _list_beside(
    first: int,
    stop: int,
    distance: Plane,
    beside_px: float,
    starts: Ints,
    values: Plane,
    earlier: Plane,
    earlier_starts: Ints,
    moments: Plane,
) -> None:
    """List each row's pixels, with the moments that they had. `moments` is a row to spread those over."""
    for y in range(first, stop):
        for x in range(len(moments)):
            moments[x, 0] = moments[x, 1] = 0
        for old in range(np.uint64(earlier_starts[y]), np.uint64(earlier_starts[y + 1])):
            column = np.uint32(earlier[_X, old])
            moments[column, 0], moments[column, 1] = earlier[_FIRST, old], earlier[_SECOND, old]
        at, column, xs = np.uint64(starts[y]), np.uint32(0), values[_X]
        while at < np.uint64(starts[y + 1]):  # each pixel is written and few are kept, which spares a branch
            xs[at] = column
            at += np.uint64(abs(distance[y, column]) < np.float32(beside_px))
            column = np.uint32(column + 1)
        for new in range(np.uint64(starts[y]), at):
            column = np.uint32(xs[new])
            values[_Y, new], values[_FIRST, new], values[_SECOND, new] = y, moments[column, 0], moments[column, 1]


@kernel
def _write_back(first: int, stop: int, values: Plane, field: Plane) -> None:
    for at in range(first * LANES, stop * LANES, LANES):
        place(field, load(values[_Y], at), load(values[_X], at), load(values[_DISTANCE], at))


@kernel
def _limit(first: int, stop: int, field: Plane, room: Room, values: Plane, mask: Plane) -> None:
    """Find each pixel's limits by probing the field from the edge point nearest to it, and start within them."""
    border = (len(field) - len(mask)) // 2
    for at in range(first * LANES, stop * LANES, LANES):
        y, x = load(values[_Y], at) + border, load(values[_X], at) + border
        distance = pick(field, y, x)
        up, right = pick(field, y + 1, x) - pick(field, y - 1, x), pick(field, y, x + 1) - pick(field, y, x - 1)
        slope = sqrt(up * up + right * right) + 2e-6
        up, right = up / slope, right / slope

        inwards = outwards = filled(room.farthest)
        for side, rule, tip in ((1, room.width, room.tip), (-1, room.space, room.notch)):
            if rule:
                ray, far, half = side * rule - distance, side * tip - distance, side * tip / 2 - distance
                spare = between(field, y, x, up * ray, right * ray) * side
                ahead = between(field, y, x, up * far, right * far) * side
                one = between(field, y, x, up * half + right * (tip / 2), right * half - up * (tip / 2)) * side
                other = between(field, y, x, up * half - right * (tip / 2), right * half + up * (tip / 2)) * side
                shrink, grow = room_at_edge(spare, ahead, one, other, room)
                inwards = minimum(inwards, shrink if side > 0 else grow)
                outwards = minimum(outwards, grow if side > 0 else shrink)

        lowest, highest = distance_bounds(distance, inwards, outwards, room)
        distance = clamp(distance, lowest, highest)
        store(values[_DISTANCE], at, distance)
        store(values[_LOWEST], at, lowest)
        store(values[_HIGHEST], at, highest)
        place(mask, y - border, x - border, clamp(distance + 0.5, 0, 1))
