"""Boxes in nm: to messages and back, and round points."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from halolith.contract.moves import Floats, Indices, Points
from halolith.v1 import geometry_pb2
from halolith_services.geometry.types import Box, BoxNm, Region


def box_from(message: geometry_pb2.BoxNm) -> BoxNm:
    """The box that a message holds."""
    return BoxNm(message.left_nm, message.bottom_nm, message.right_nm, message.top_nm)


def box_message(box: BoxNm) -> geometry_pb2.BoxNm:
    """A box as a message, rounded to a millionth of a nm."""
    left, bottom, right, top = (round(value, 6) for value in (box.left, box.bottom, box.right, box.top))
    return geometry_pb2.BoxNm(left_nm=left, bottom_nm=bottom, right_nm=right, top_nm=top)


def box_round(points_nm: Points) -> BoxNm:
    """The smallest box that holds some points x + iy."""
    return BoxNm(points_nm.real.min(), points_nm.imag.min(), points_nm.real.max(), points_nm.imag.max())


def transposed(box: BoxNm) -> BoxNm:
    """A box with x and y exchanged."""
    return BoxNm(box.bottom, box.left, box.top, box.right)


def region_of_boxes(boxes: Iterable[Box]) -> Region:
    """Some boxes as polygons."""
    region = Region()
    for box in boxes:
        region.insert(box)
    return region


def rows_of(boxes: Iterable[Box | BoxNm]) -> Floats:
    """Some boxes as an array, with rows of left, bottom, right and top."""
    return np.array([(one.left, one.bottom, one.right, one.top) for one in boxes], float).reshape(-1, 4)


def overlapping(rows: Floats, box: Box | BoxNm) -> Indices:
    """The indices of those among such rows that overlap a box."""
    left, bottom, right, top = rows.T
    return np.flatnonzero((left < box.right) & (right > box.left) & (bottom < box.top) & (top > box.bottom))
