"""Questions about many straight segments at once. Points are x + iy."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.jit import Doubles, DoubleTable, Indices, Plane, Points, inner, kernel

_Ends = Annotated[NDArray[np.complex128], 3]

_CELLS_FOR_A_SEGMENT = 4
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x27D4EB2F165667C5], np.uint64)
_ALL_BITS = np.uint64(2**64 - 1)


def facing_pairs(middles: Points, halves: Points, normals: Points, reach: float, facing: float) -> NDArray[np.int64]:
    """The pairs of segments within `reach` whose unit normals have a product below `facing`, as `[(one, other), pair]`.

    A segment reaches as far as its entry in `halves` to each side of its middle. That may be zero, and should be short.
    The distance counts square to either, or in any direction if neither is slanted. Each pair comes once.
    """
    if len(middles) < 2:
        return np.empty((2, 0), np.int64)
    x, y = middles.real - middles.real.min(), middles.imag - middles.imag.min()
    width, height, apart = x.max(), y.max(), reach + 2 * math.sqrt((halves.real**2 + halves.imag**2).max())
    cell = max(apart, 1e-9, (width + height) / math.sqrt(4 * _CELLS_FOR_A_SEGMENT * len(middles)))
    columns = int(width / cell) + 3
    cells = (y / cell).astype(np.int64) * columns + (x / cell).astype(np.int64) + 1
    starts, rows = np.zeros((int(height / cell) + 2) * columns + 1, np.int64), np.empty((len(middles), 8))
    _sort_into_cells(cells, middles, halves, normals, starts, rows)
    pairs = np.empty(4 * len(middles), np.int64)  # what is not written to takes no memory
    while (count := _facing_pairs(starts, rows, columns, apart, reach, facing, pairs)) > len(pairs):
        pairs = np.empty(count, np.int64)
    return np.array(np.divmod(pairs[:count], 1 << 32))


def close_pairs(points: Points, reach: float) -> NDArray[np.int64]:
    """The pairs of points within reach of each other, as `facing_pairs` gives them."""
    points = np.ascontiguousarray(points)
    return facing_pairs(points, np.zeros_like(points), np.zeros_like(points), reach, 1.0)


def trapezoid_count(start: Points, end: Points, polygon: Indices) -> NDArray[np.int64]:
    """How many trapezoids each polygon falls into, when it is cut along x from every vertex to the nearest edge.

    The edges are given with the index of their polygon, whose inside is on their right.
    """
    counts, slanted = np.zeros(polygon.max(initial=-1) + 1, np.int64), start.imag != end.imag
    start, end, polygon, rising = start[slanted], end[slanted], polygon[slanted], (start.imag < end.imag)[slanted]
    low, high = np.where(rising, start, end), np.where(rising, end, start)
    # Where two edges lie on each other, as along the cut to a hole, the one with the inside on its left comes first.
    edges = np.column_stack([low.imag, high.imag, low.real + 1e-4 * rising, (high - low).real / (high - low).imag])
    order = np.argsort(low.imag, kind="stable")
    order = order[np.argsort(polygon[order], kind="stable")]
    _sweep(
        edges[order],
        polygon[order],
        np.empty(len(order), np.int64),
        np.empty(len(order)),
        np.full(len(order), -1),
        counts,
    )
    return counts


def distances_to(start: Points, end: Points, shape: tuple[int, ...], most: float) -> Plane:
    """How far each pixel lies from the nearest segment, up to `most`. Coordinates are whole at pixels' centres."""
    squares = np.full(shape, most**2, np.float32)
    _nearer(np.ascontiguousarray(start), np.ascontiguousarray(end), most, squares)
    return np.sqrt(squares, out=squares)


@kernel
def _nearer(start: Points, end: Points, most: float, squares: Plane) -> None:
    """Lower each pixel to the square of its distance from each segment, which is taken a short piece at a time."""
    for index in range(len(start)):
        count = int(abs(end[index] - start[index]) / (4 * most)) + 1
        along = (end[index] - start[index]) / count
        scale = 1 / max(along.real**2 + along.imag**2, 1e-18)
        for piece in range(count):
            first = start[index] + piece * along
            left, bottom = first.real + min(along.real, 0) - most, first.imag + min(along.imag, 0) - most
            for row in range(max(int(bottom), 0), min(int(bottom + abs(along.imag) + 2 * most) + 1, len(squares))):
                line, y = squares[row], row - first.imag
                for column in range(max(int(left), 0), min(int(left + abs(along.real) + 2 * most) + 1, len(line))):
                    x = column - first.real
                    share = min(max((x * along.real + y * along.imag) * scale, 0.0), 1.0)
                    line[column] = min(line[column], (x - share * along.real) ** 2 + (y - share * along.imag) ** 2)


@kernel
def _sort_into_cells(
    cells: Indices, middles: Points, halves: Points, normals: Points, starts: Indices, rows: DoubleTable
) -> None:
    """Fill `rows` with each segment's numbers and index, cell by cell, and `starts` with each cell's first row."""
    for cell in cells:
        starts[cell] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    for index in range(len(cells)):
        starts[cells[index]] -= 1
        row = rows[starts[cells[index]]]
        row[0], row[1], row[2], row[3] = (
            middles[index].real,
            middles[index].imag,
            normals[index].real,
            normals[index].imag,
        )
        row[4], row[5], row[6], row[7] = halves[index].real, halves[index].imag, index, cells[index]


@inner
def _square_within(a: Doubles, b: Doubles, reach: float) -> bool:
    """Whether some of one segment lies within reach of another, measured square to that."""
    x, y = b[0] - a[0], b[1] - a[1]
    across, along = x * a[2] + y * a[3], x * a[3] - y * a[2]
    half_across, half_along = b[4] * a[2] + b[5] * a[3], b[4] * a[3] - b[5] * a[2]
    half = abs(a[4] * a[3] - a[5] * a[2]) + 1e-6 * reach
    # The first is the middle line of a rectangle. The second misses that exactly if one of their three axes parts them.
    parted = abs(along * half_across - across * half_along) > half * abs(half_across) + reach * abs(half_along)
    return not (parted | (abs(along) > half + abs(half_along)) | (abs(across) > reach + abs(half_across)))


@kernel
def _facing_pairs(
    starts: Indices, rows: DoubleTable, columns: int, apart: float, reach: float, facing: float, pairs: Indices
) -> int:
    """Try each segment with those after it in its cell and the next, and in the three cells above. Gives the count."""
    count = 0
    for index in range(len(rows)):
        a, cell = rows[index], int(rows[index, 7])
        for first, stop in ((index + 1, starts[cell + 2]), (starts[cell + columns - 1], starts[cell + columns + 2])):
            for other in range(first, stop):
                b = rows[other]
                x, y = b[0] - a[0], b[1] - a[1]
                if (a[2] * b[2] + a[3] * b[3] < facing) & (x * x + y * y <= apart * apart):
                    gap_x, gap_y = max(abs(x) - abs(a[4]) - abs(b[4]), 0.0), max(abs(y) - abs(a[5]) - abs(b[5]), 0.0)
                    slanted = a[4] * a[5] != 0 or b[4] * b[5] != 0
                    if (
                        _square_within(a, b, reach) | _square_within(b, a, reach)
                        if slanted
                        else gap_x**2 + gap_y**2 <= reach**2
                    ):
                        pairs[min(count, len(pairs) - 1)] = int(a[6]) << 32 | int(b[6])
                        count += 1
    return count


@kernel
def _sweep(
    edges: DoubleTable, polygon: Indices, active: Indices, keys: Doubles, partner: Indices, counts: Indices
) -> None:
    """Sweep each polygon upwards. A trapezoid begins wherever an edge comes to face a new one across the inside.

    `edges` has rows of the lowest y, the highest, x at the lowest and the slope, in order of polygon and lowest y.
    """
    waiting, size, own, y = 0, 0, 0, 0.0
    while size or waiting < len(edges):
        if not size:
            own, y = polygon[waiting], edges[waiting, 0]
        while waiting < len(edges) and polygon[waiting] == own and edges[waiting, 0] == y:
            active[size] = waiting
            size, waiting = size + 1, waiting + 1
        top = edges[waiting, 0] if waiting < len(edges) and polygon[waiting] == own else np.inf
        for at in range(size):
            top = min(top, edges[active[at], 1])
        for at in range(size):  # they are nearly in order already
            edge = active[at]
            key, to = edges[edge, 2] + ((y + top) / 2 - edges[edge, 0]) * edges[edge, 3], at
            while to and keys[to - 1] > key:
                keys[to], active[to] = keys[to - 1], active[to - 1]
                to -= 1
            keys[to], active[to] = key, edge
        for at in range(1, size, 2):
            counts[own] += partner[active[at - 1]] != active[at]
            partner[active[at - 1]], partner[active[at]] = active[at], -1
        left, y = 0, top
        for at in range(size):
            active[left] = active[at]
            left += edges[active[at], 1] > y
        size = left


@kernel
def least_digest(ends: _Ends, half: float, steps: float, symmetries: int) -> int:
    """The least digest of any of some sets of segments `[set, (start, end), segment]`, under some symmetries.

    Two of those mirror x, four mirror y too, and eight are all of the square's.
    A segment counts as far as it lies within `half` of the origin along both axes, rounded to so many `steps` a unit.
    """
    least = _ALL_BITS
    for index in range(symmetries * len(ends)):
        own, turn, digest = ends[index // symmetries], index % symmetries, np.uint64(0)
        for at in range(own.shape[1]):
            x0, y0 = min(max(own[0, at].real, -half), half), min(max(own[0, at].imag, -half), half)
            x1, y1 = min(max(own[1, at].real, -half), half), min(max(own[1, at].imag, -half), half)
            if turn & 4:
                x0, y0, x1, y1 = y0, x0, y1, x1
            x, y, mixed = (x0 + x1) * (1 - 2 * (turn & 1)), (y0 + y1) * (1 - (turn & 2)), np.uint64(0)
            if max(abs(x), abs(y)) < 2 * half - 1e-3:
                for part, number in enumerate((x, y, abs(x1 - x0), abs(y1 - y0))):
                    mixed += np.uint64(np.int64(np.rint(number * steps))) * _MIXERS[part]
                digest += (mixed ^ (mixed >> np.uint64(31))) * _MIXERS[0]
        least = min(least, digest)
    return int(least & np.uint64(0xFFFFFFFF))
