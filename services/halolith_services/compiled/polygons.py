"""From polygons to pixels, and a gradient's way back to the edges that move."""

from __future__ import annotations

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.cores import Scratch, shared
from halolith_services.compiled.jit import DoubleTable, Indices, Ints, IntTable, Plane, Points, Row, inner, kernel

STEPS = 8000
"""To a pixel: edges on a 0.1 or 0.25 nm grid stay exact at the usual pixel sizes."""

_Segments = Annotated[NDArray[np.complex128], 2]


class Fragments(NamedTuple):
    """Edges that move along their normals. Points are x + iy, in pixels."""

    start: Points
    levers: Annotated[NDArray[np.complex128], 3]
    """As `Edges.levers`, in pixels for each nm."""
    previous: Indices


def fill(vertices: DoubleTable, following: Indices, shape: tuple[int, int]) -> Plane:
    """The share of each pixel that some rings cover. Their vertices are rows of x and y, in whole `STEPS`.

    By Green's theorem, a rising edge adds all to its right in its rows, and a falling one takes that away. The areas
    are whole numbers, so they are the same wherever the window begins, and in whatever order they are summed.
    """
    changes = np.zeros(shape, np.int32)
    shared(_fill, shape[0], changes.size, vertices, following, changes, Scratch(shape[1:]), changes.view(np.float32))
    return changes.view(np.float32)


def moved_ends(fragments: Fragments, offsets_nm: Row) -> NDArray[np.complex128]:
    """Each fragment's start and end once all have moved, as `[fragment, (start, end)]`."""
    _move(fragments, offsets_nm, ends := np.empty((len(offsets_nm), 2), complex))
    return ends


def sums_along(image: Plane, ends: NDArray[np.complex128], counts: Indices) -> Row:
    """For each segment, the sum of an image at the middles of so many equal pieces of it."""
    shared(_sum_along, len(ends), 16 * len(ends), image, ends, counts, sums := np.empty(len(ends), np.float32))
    return sums


@inner
def _add_piece(changes: Ints, sign: int, x0: float, y0: float, x1: float, y1: float) -> None:
    """Enter a piece of edge that rises within one row, a column at a time from the left."""
    if x1 < x0:
        x0, y0, x1, y1, sign = x1, y1, x0, y0, -sign
    width = len(changes)
    column, x, y = max(math.floor(x0 * (1 / STEPS)), -1), x0, y0  # all that lies before the first column is in −1
    while column < width:
        right = (column + 1.0) * STEPS
        to_x, to_y = (x1, y1) if x1 <= right else (right, y0 + (right - x0) * (y1 - y0) / (x1 - x0))
        whole = np.int64(np.rint(to_y * STEPS) - np.rint(y * STEPS))
        own = np.int64(np.rint((to_y - y) * (right - (x + to_x) / 2))) if column >= 0 else 0
        changes[max(column, 0)] += sign * own
        if column + 1 < width:
            changes[column + 1] += sign * (whole - own)
        if x1 <= right:
            break
        column, x, y = column + 1, to_x, to_y


@kernel
def _fill(first: int, stop: int, vertices: DoubleTable, following: Indices, changes: IntTable, sums: Row, shares: Plane) -> None:
    """`changes` holds how much more is covered of each pixel than of the one before. `shares` may take its place."""
    for index in range(len(vertices)):
        low, high, sign = index, following[index], 1
        if vertices[high, 1] < vertices[low, 1]:
            low, high, sign = high, low, -1
        x0, y0, x1, y1 = vertices[low, 0], vertices[low, 1], vertices[high, 0], vertices[high, 1]
        if y0 < y1:
            slope = (x1 - x0) / (y1 - y0)
            for row in range(max(math.floor(y0 / STEPS), first), min(math.ceil(y1 / STEPS), stop)):
                floor = float(row * STEPS)
                bottom, top = max(y0, floor), min(y1, floor + STEPS)
                _add_piece(changes[row], sign, x0 + (bottom - y0) * slope, bottom - floor, x0 + (top - y0) * slope, top - floor)
    whole_sums = sums.view(np.int32)
    for row in range(first, stop):
        total = np.int32(0)
        for x in range(len(sums)):
            total += changes[row, x]
            whole_sums[x] = total
        for x in range(len(sums)):
            shares[row, x] = min(max(whole_sums[x], np.int32(0)), np.int32(STEPS * STEPS)) * (1 / STEPS**2)


@kernel
def _move(fragments: Fragments, offsets_nm: Row, ends: _Segments) -> None:
    start, levers = fragments.start, fragments.levers
    for index in range(len(start)):
        previous = fragments.previous[index]
        before, own = offsets_nm[previous], offsets_nm[index]
        ends[previous, 1] = start[index] + levers[0, 0, index] * before + levers[0, 1, index] * own
        ends[index, 0] = start[index] + levers[1, 0, index] * before + levers[1, 1, index] * own


@kernel
def _sum_along(first: int, stop: int, image: Plane, ends: _Segments, counts: Indices, sums: Row) -> None:
    height, width = image.shape
    for index in range(first, stop):
        start, along, total = ends[index, 0], ends[index, 1] - ends[index, 0], 0.0
        for piece in range(counts[index]):
            share = (piece + 0.5) / counts[index]
            y = min(max(start.imag + along.imag * share - 0.5, 0.0), height - 1.0)
            x = min(max(start.real + along.real * share - 0.5, 0.0), width - 1.0)
            row, column = min(int(y), height - 2), min(int(x), width - 2)
            below = image[row, column] + (image[row, column + 1] - image[row, column]) * (x - column)
            above = image[row + 1, column] + (image[row + 1, column + 1] - image[row + 1, column]) * (x - column)
            total += below + (above - below) * (y - row)
        sums[index] = total
