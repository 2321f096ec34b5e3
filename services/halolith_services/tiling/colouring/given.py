"""The colours that a designer has given, as shapes that keep theirs and the stitches between those."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from halolith_services.geometry.types import Box, Polygon, Region
from halolith_services.tiling.colouring.stitches import AMPLE_OVERLAP


class GivenStitch(NamedTuple):
    """A place where two given colours meet in one shape."""

    box: Box
    is_short: bool
    """Whether they overlap by less than a stitch should."""


@dataclass(frozen=True)
class GivenColours:
    """A layer's polygons, of which some have a colour already. Lengths are in their units."""

    polygons: Sequence[Polygon]
    """Each is a whole shape, or one colour's part of a shape that has several."""
    fixed: dict[int, int]
    stitches: list[GivenStitch]
    shapes: int
    shapes_given: int

    @classmethod
    def of(cls, drawn: Region, given: Sequence[Region], least: float, overlap: float) -> GivenColours:
        """`given` has what is drawn in each colour. A shape that overlaps just one colour keeps it throughout."""
        shapes = sorted(drawn.merged().each(), key=_in_reading_order)
        marks = defaultdict[Polygon, list[int]](list)
        for colour, own in enumerate(given):
            for shape in () if own.is_empty() else Region(shapes).overlapping(own).each():
                marks[shape].append(colour)
        polygons = [one for one in shapes if len(marks.get(one, ())) < 2]
        fixed = {at: marks[one][0] for at, one in enumerate(polygons) if one in marks}
        stitched = Region([one for one, colours in marks.items() if len(colours) > 1])
        parts = [] if stitched.is_empty() else _parts(stitched, given, round(max(AMPLE_OVERLAP * least, overlap)))
        for colour, own in enumerate(parts):
            for one in sorted(own.each(), key=_in_reading_order):
                fixed[len(polygons)] = colour
                polygons.append(one)
        return cls(polygons, fixed, list(_stitches(parts, overlap)), len(shapes), len(marks))


def _parts(stitched: Region, given: Sequence[Region], reach: int) -> list[Region]:
    """Each colour's part of some shapes that have several.

    What has no colour takes the first that it touches. The others `reach` into it, so that they overlap that one.
    """
    plain = rest = stitched - sum(given, Region())
    parts = list[Region]()
    for own in (one & stitched for one in given):
        joining, rest = rest.split_interacting(own)
        parts.append((own + joining + (own.sized(reach) & plain).interacting(own)).merged())
    return parts


def _stitches(parts: Sequence[Region], overlap: float) -> Iterator[GivenStitch]:
    half = max(int(overlap / 2) - 1, 1)
    for one, other in combinations(parts, 2):
        too_near = (one - other).sized(half) & (other - one).sized(half)
        for shared, is_short in zip((one.sized(1) & other).split_interacting(too_near), (True, False), strict=True):
            yield from (GivenStitch(its.bbox(), is_short) for its in shared.each())


def _in_reading_order(polygon: Polygon) -> tuple[int, int]:
    """By its first vertex, which is its own, and so whatever the order in the file."""
    return (first := polygon.point_hull(0)).y, first.x
