"""From polygons to pixels, and a gradient's way back to the edges that move."""

from __future__ import annotations

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.cores import Scratch, shared
from halolith_services.compiled.jit import DoubleTable, Indices, Ints, IntTable, Plane, Points, Row, inner, kernel
from halolith_services.compiled.lanes import LANES, between, clamp, filled, load, store, total, where

STEPS = 8000
"""To a pixel: edges on a 0.1 or 0.25 nm grid stay exact at the usual pixel sizes."""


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


def distances(start: Points, end: Points, shape: tuple[int, int], reach: float) -> Plane:
    """How far each pixel's centre lies from the nearest of some edges, or `reach` if that is less. All is in pixels."""
    _near_edges(start, end, reach, found := np.full(shape, reach, np.float32))
    return found


def moved_vertices(fragments: Fragments, offsets_nm: Row, most: complex) -> DoubleTable:
    """Each fragment's start and end once all have moved, as `fill` takes them, and kept between zero and `most`."""
    _move(fragments, offsets_nm, most.real, most.imag, vertices := np.empty((2 * len(offsets_nm), 2)))
    return vertices


def sums_along(image: Plane, scale: float, vertices: DoubleTable, counts: Row) -> Row:
    """For each pair of `moved_vertices`, the sum of an image at the middles of so many equal pieces between them.

    The image has `scale` pixels for each of theirs.
    """
    image = image if min(image.shape) > 1 else np.pad(image, (0, 1), "edge")
    ends, sums = (vertices.reshape(-1, 4).T * (scale / STEPS)).astype(np.float32, order="C"), np.empty_like(counts)
    shared(_sum_along, -(-len(counts) // LANES), 16 * len(counts), image, ends, counts, sums)
    return sums


@inner
def _pixel(steps: float) -> int:
    """The row or the column that holds a whole number of steps."""
    return math.floor((steps + 0.5) * (1 / STEPS))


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
def _fill(
    first: int, stop: int, vertices: DoubleTable, following: Indices, changes: IntTable, sums: Row, shares: Plane
) -> None:
    """`changes` holds how much more is covered of each pixel than of the one before. `shares` may take its place."""
    for index in range(len(vertices)):
        low, high, sign = index, following[index], 1
        if vertices[high, 1] < vertices[low, 1]:
            low, high, sign = high, low, -1
        x0, y0, x1, y1 = vertices[low, 0], vertices[low, 1], vertices[high, 0], vertices[high, 1]
        if y0 == y1:
            continue
        column = _pixel(x0)
        upright, own = x0 == x1 and 0 <= column < len(sums) - 1, (column + 1) * STEPS - np.int64(x0)
        for row in range(max(_pixel(y0), first), min(_pixel(y1 - 1) + 1, stop)):
            floor = float(row * STEPS)
            bottom, top = max(y0, floor), min(y1, floor + STEPS)
            if upright:
                rise = sign * np.int64(top - bottom)
                changes[np.uint64(row), np.uint64(column)] += rise * own
                changes[np.uint64(row), np.uint64(column + 1)] += rise * (STEPS - own)
            else:
                slope = (x1 - x0) / (y1 - y0)
                _add_piece(
                    changes[row], sign, x0 + (bottom - y0) * slope, bottom - floor, x0 + (top - y0) * slope, top - floor
                )
    whole_sums = sums.view(np.int32)
    for row in range(first, stop):
        total = np.int32(0)
        for x in range(len(sums)):
            total += changes[row, x]
            whole_sums[x] = total
        for x in range(len(sums)):
            shares[row, x] = min(max(whole_sums[x], np.int32(0)), np.int32(STEPS * STEPS)) * (1 / STEPS**2)


@kernel
def _near_edges(start: Points, end: Points, reach: float, found: Plane) -> None:
    height, width = found.shape
    for index in range(len(start)):
        x0, y0 = start[index].real - 0.5, start[index].imag - 0.5
        right, up = end[index].real - start[index].real, end[index].imag - start[index].imag
        by_length = 1 / max(right * right + up * up, 1e-12)
        for y in range(max(math.ceil(y0 + min(up, 0) - reach), 0), min(math.ceil(y0 + max(up, 0) + reach), height)):
            left, stop = math.ceil(x0 + min(right, 0) - reach), math.ceil(x0 + max(right, 0) + reach)
            for x in range(max(left, 0), min(stop, width)):
                share = min(max(((x - x0) * right + (y - y0) * up) * by_length, 0.0), 1.0)
                found[y, x] = min(found[y, x], math.sqrt((x - x0 - share * right) ** 2 + (y - y0 - share * up) ** 2))


@kernel
def _move(fragments: Fragments, offsets_nm: Row, width: float, height: float, vertices: DoubleTable) -> None:
    start, levers = fragments.start, fragments.levers
    for index in range(len(start)):
        previous = fragments.previous[index]
        before, own = offsets_nm[previous], offsets_nm[index]
        for side in range(2):
            one, other, vertex = levers[side, 0, index], levers[side, 1, index], 2 * index if side else 2 * previous + 1
            vertices[vertex, 0] = np.rint(
                min(max(start[index].real + one.real * before + other.real * own, 0.0), width) * STEPS
            )
            vertices[vertex, 1] = np.rint(
                min(max(start[index].imag + one.imag * before + other.imag * own, 0.0), height) * STEPS
            )


@kernel
def _sum_along(first: int, stop: int, image: Plane, ends: Plane, counts: Row, sums: Row) -> None:
    top, end = (image.shape[0] - 1) * (1 - 2e-7), (image.shape[1] - 1) * (1 - 2e-7)  # short of the last, in float32 too
    for at in range(first * LANES, stop * LANES, LANES):
        x, y, count, found, piece = load(ends[0], at), load(ends[1], at), load(counts, at), filled(0), 0.5
        right, up = (load(ends[2], at) - x) / count, (load(ends[3], at) - y) / count
        while total(where(count > piece, 1, 0)):
            row, column = (clamp(y + up * piece - 0.5, 0, top), clamp(x + right * piece - 0.5, 0, end))
            found += where(count > piece, between(image, 0, 0, row, column), 0)
            piece += 1
        store(sums, at, found)
