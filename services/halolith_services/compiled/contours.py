"""Following an image's contours by marching squares, and ridding them of needless points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from halolith_services.compiled.jit import Bitmap, DoubleTable, Flags, Indices, IntTable, Plane, kernel


@dataclass(frozen=True)
class Isolines:
    """The closed rings round what is at or over a level, end to end, with that on their left.

    Where it reaches the image's rim, the ring runs through the outermost pixels.
    """

    points: DoubleTable
    """Rows of x and y, in pixels and whole at their centres."""
    on_rim: Flags
    ring_sizes: Indices
    hulls: Indices
    """For each ring, the one that it is a hole in, or else itself."""

    @classmethod
    def of(cls, values: Plane, level: float, bits: Bitmap | None = None) -> Isolines:
        """The contours of an image, with a point on each line between two pixel centres that they cross.

        `bits` says which pixels reach the level, if that is known already.
        """
        values, inside = np.ascontiguousarray(values, np.float32), np.zeros(np.add(values.shape, 2), bool)
        inside[1:-1, 1:-1] = values >= np.float32(level) if bits is None else bits
        flat, width = inside.ravel(), values.shape[1] + 2
        crossings = np.flatnonzero(flat[1:] != flat[:-1])
        count = len(crossings) + np.count_nonzero(flat[width:] != flat[:-width])
        points, on_rim, (sizes, hulls) = (
            np.empty((count, 2)),
            np.empty(count, bool),
            np.empty((2, count // 4), np.int64),
        )
        ring_at = np.empty(inside.shape, np.int32)
        ring_at.ravel()[crossings] = -1
        rings = _march(values, float(np.float32(level)), inside, crossings, ring_at, points, on_rim, sizes, hulls)
        return cls(points, on_rim, sizes[:rings], hulls[:rings])


@kernel
def _march(
    values: Plane,
    level: float,
    inside: Bitmap,
    crossings: Indices,
    ring_at: IntTable,
    points: DoubleTable,
    on_rim: Flags,
    sizes: Indices,
    hulls: Indices,
) -> int:
    """Follow each ring from its first crossing of a row, and give their number. `inside` has a clear border.

    A place on a contour is a pixel `y`, `x` inside it and the way `up`, `right` to the neighbour that is outside.
    """
    (height, width), rings, count, latest = values.shape, 0, 0, 0
    for crossing in crossings:
        first_y, left = crossing // (width + 2), crossing % (width + 2)
        if ring_at[first_y, left] < 0:
            # A ring that is first met on leaving a shape is a hole in that shape.
            is_hole, begun = inside[first_y, left], count
            hulls[rings] = hulls[latest] if is_hole else rings
            y, x, up, right = first_y, left + 1 - is_hole, 0, 2 * is_hole - 1
            while up or ring_at[y, min(x, x + right)] < 0:
                if not up:
                    ring_at[y, min(x, x + right)] = rings
                own, share = np.float64(values[y - 1, x - 1]), 0.0
                on_rim[count] = rim = not (0 < y + up <= height and 0 < x + right <= width)
                if not rim:
                    share = (own - level) / (own - values[y + up - 1, x + right - 1])
                points[count, 0], points[count, 1] = x - 1 + right * share, y - 1 + up * share
                count += 1

                ahead_y, ahead_x = y + right, x - up
                ahead, across = inside[ahead_y, ahead_x], inside[ahead_y + up, ahead_x + right]
                if across and not ahead:  # a saddle, which the mean of its four pixels decides
                    around = values[ahead_y - 1, ahead_x - 1] + values[y + up - 1, x + right - 1]
                    across = (own + values[ahead_y + up - 1, ahead_x + right - 1] + around) / 4 >= level
                if across:
                    y, x, up, right = ahead_y + up, ahead_x + right, -right, up
                elif ahead:
                    y, x = ahead_y, ahead_x
                else:
                    up, right = right, -up
            sizes[rings] = count - begun
            rings += 1
        latest = ring_at[first_y, left]
    return rings


@kernel
def simplify(points: DoubleTable, keep: Flags, tolerance: float) -> None:
    """Mark more points in `keep` until no chord strays by `tolerance`, as Douglas and Peucker do. The ends are kept."""
    start = 0
    while start < len(points) - 1:
        end = start + 1
        while not keep[end]:
            end += 1
        along_x, along_y = points[end, 0] - points[start, 0], points[end, 1] - points[start, 1]
        worst, farthest, scale = tolerance, start, 1 / (along_x * along_x + along_y * along_y + 1e-12)
        for at in range(start + 1, end):
            x, y = points[at, 0] - points[start, 0], points[at, 1] - points[start, 1]
            share = min(max((x * along_x + y * along_y) * scale, 0.0), 1.0)
            x, y = x - share * along_x, y - share * along_y
            stray = np.rint(np.sqrt(x * x + y * y) * 1e5) * 1e-5  # a tie is then one wherever the points lie
            if stray > worst:
                worst, farthest = stray, at
        keep[farthest] = True
        start = end if farthest == start else start
