"""Which edges, and which boxes, lie near one another. A box is a row of left, bottom, right and top."""

from __future__ import annotations

import numpy as np

from halolith_services.compiled.jit import Doubles, DoubleTable, Indices, Points, kernel


def gathered(boxes: DoubleTable, gap: float) -> DoubleTable:
    """The boxes round the groups that some boxes fall into, when no two of those may lie within `gap`. In order."""
    count = len(boxes) + 1
    while len(boxes) < count:
        count, boxes = len(boxes), boxes[np.lexsort((boxes[:, 1], boxes[:, 0]))].astype(float)
        boxes = boxes[: _gather(boxes, gap, np.empty(count, np.int64))]
    return boxes


@kernel
def _gather(boxes: DoubleTable, gap: float, active: Indices) -> int:
    """Sweep from the left, and add each box to an earlier one that it is near. Gives how many are left."""
    count = size = 0
    for index in range(len(boxes)):
        box, kept, home = boxes[index], 0, -1
        for at in range(size):
            other = boxes[active[at]]
            if other[2] + gap >= box[0]:
                active[kept], kept = active[at], kept + 1
                if other[1] - gap <= box[3] and box[1] - gap <= other[3]:
                    home = active[at]
        size = kept
        if home < 0:
            active[size], home, size, count = count, count, size + 1, count + 1
            for side in range(4):
                boxes[home, side] = box[side]
        own = boxes[home]
        own[1], own[2], own[3] = min(own[1], box[1]), max(own[2], box[2]), max(own[3], box[3])
    return count


@kernel
def square_across(
    pairs: Indices, start: Points, end: Points, normal: Points, arc: Doubles, reach: float, found: DoubleTable
) -> int:
    """Where the second edge of each pair lies square across from the first, within reach. Gives the count of those.

    A pair is `first << 32 | second`. Each column of `found` gets the first edge, the arcs on it at which that stretch
    begins and ends, and the distance along its normal at both.
    """
    count = 0
    for pair in pairs:
        edge, other = pair >> 32, pair & 0xFFFFFFFF
        turned = 1j * normal[edge].conjugate()
        origin, step = (end[other] - start[edge]) * turned, (start[other] - end[other]) * turned
        if step.real <= 0:
            continue
        low, high = (
            max(-origin.real / step.real, 0.0),
            min((abs(end[edge] - start[edge]) - origin.real) / step.real, 1.0),
        )
        slope = step.imag if abs(step.imag) > 1e-9 else 1e-9
        one, another = (-reach - origin.imag) / slope, (reach - origin.imag) / slope
        first, last = origin + step * max(low, min(one, another)), origin + step * min(high, max(one, another))
        if last.real - first.real > 0.01:
            found[0, count], found[1, count], found[2, count] = edge, arc[edge] + first.real, arc[edge] + last.real
            found[3, count], found[4, count] = first.imag, last.imag
            count += 1
    return count
