"""The interface to polygons that are fetched a window at a time, and helpers for KLayout regions."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Points
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.compiled.neighbours import gathered
from halolith_services.geometry.boxes import box_round, rows_of
from halolith_services.geometry.raster import filled
from halolith_services.geometry.rings import Rings


@dataclass(frozen=True)
class Repeat:
    """A box within which the drawing repeats at a pitch along one axis: 0 for x, and 1 for y."""

    box_nm: db.DBox
    axis: int
    pitch_nm: float
    lean: float = 0
    """Of a slanted array: how far its sides move along that axis, for each nm along the other."""


class Polygons(ABC):
    """A set of polygons, such as a layout's layer or a mask, that is read one window at a time."""

    unit_nm: float
    """The size of one database unit, in which the polygons' integer coordinates count."""
    extent_nm: db.DBox
    """A box that holds all the shapes."""
    layer: tuple[int, int] = (1, 0)
    """The layer and datatype on which a mask or contours made from these shapes are written."""
    are_whole = False
    """Whether each shape comes whole and unchanged in any window that it reaches into, as those of a file do."""
    exposures: Sequence[Polygons] = ()
    """If they are the masks of several exposures, each one's."""

    @abstractmethod
    def touching(self, window_nm: db.DBox) -> db.Region:
        """The shapes that reach into a window, flat and not yet merged, in database units.

        Unless they `are_whole`, only what lies within the window is sure to be right.
        """

    @abstractmethod
    def any_within(self, window_nm: db.DBox) -> bool:
        """Whether any shape reaches into a window.

        It is quick for a window of any size, and may say yes where only a shape's bounding box reaches in.
        """

    def signature(self, window_nm: db.DBox) -> str:
        """A key that two windows share only if they hold equal shapes.

        It is quick, at the price that some windows with equal shapes get different keys.
        """
        return str(window_nm)

    def repeats(self, within_nm: db.DBox, tile_nm: float) -> list[Repeat]:
        """The known repeating areas within a box that span several tiles of side `tile_nm`, the largest first."""
        return []

    def fills(self, window_nm: db.DBox) -> bool:
        """Whether the shapes are known to cover a whole window."""
        return False

    def clipped(self, window_nm: db.DBox) -> db.Region:
        """The shapes cut off at a window's sides, in database units."""
        # KLayout can miss a placed shape that reaches in by one unit.
        return self.touching(window_nm.enlarged(self.unit_nm, self.unit_nm)) & db.Region(self.box(window_nm))

    def contain(self, places_nm: Points) -> NDArray[np.bool_]:
        """Which of some places x + iy lie in the shapes, or on their edges."""
        found = np.zeros(len(places_nm), bool)
        x, y = places_nm.real / self.unit_nm, places_nm.imag / self.unit_nm
        for polygon in self.touching(box_round(places_nm).enlarged(self.unit_nm)).each() if len(found) else ():
            box = polygon.bbox()
            near = np.flatnonzero((x >= box.left) & (x <= box.right) & (y >= box.bottom) & (y <= box.top) & ~found)
            found[near] = polygon.is_box() or [polygon.inside(db.Point(round(x[at]), round(y[at]))) for at in near]
        return found

    def box(self, window_nm: db.DBox) -> db.Box:
        """The smallest box of database units that holds the part of the window where there can be shapes."""
        box = (window_nm & self.extent_nm) * (1 / self.unit_nm)
        if box.empty():
            return db.Box()
        return db.Box(math.floor(box.left), math.floor(box.bottom), math.ceil(box.right), math.ceil(box.top))

    def outline(self, window_nm: db.DBox, beyond_nm: float = 0) -> Outline:
        """The merged shapes in a window, as rings of vertices in nm from its lower left corner.

        Shapes are cut off just over `beyond_nm` outside the window.
        """
        reach_nm = window_nm.enlarged(beyond_nm, beyond_nm)
        return self.rings(self.clipped(reach_nm).merged().each(), window_nm.p1)

    def raster(self, window_nm: db.DBox, pixel_nm: float) -> Raster | None:
        """The share of each of a window's pixels that is drawn, or None if the window is empty."""
        height, width = round(window_nm.height() / pixel_nm), round(window_nm.width() / pixel_nm)
        return filled(self.outline(window_nm), height, width, pixel_nm)

    def on_grid(self, box: db.Box, origin: db.Vector, grid_nm: float) -> db.Region:
        """The shapes within a box. Both count in steps of `grid_nm`, from the point `origin` of that grid."""
        near = self.clipped(db.DBox(box.moved(origin)) * grid_nm)
        return scaled(near, self.unit_nm / grid_nm, -origin.x, -origin.y)

    def without_holes(self, window_nm: db.DBox) -> Outline:
        """The merged shapes in a window, as one ring for each polygon, in nm from the layout's origin.

        Each hole is linked to its polygon's outer ring by a slit.
        """
        return self.rings((one.resolved_holes() for one in self.clipped(window_nm).merged().each()), db.DPoint())

    def rings(self, polygons: Iterable[db.Polygon], origin_nm: db.DPoint) -> Outline:
        """Some polygons in these database units, as rings of vertices in nm from an origin."""
        rings = Rings(polygons)
        # Rounding takes off the last digits, which depend on where the window lies. Adding zero turns −0 into 0.
        return Outline(
            (rings.vertices * self.unit_nm - np.array([origin_nm.x, origin_nm.y], float)).round(5) + 0.0, rings.sizes
        )


def repeated(cell: db.Region, period: db.Box) -> db.Region:
    """The shapes within a period, merged with their eight neighbouring copies in an endless array."""
    shifts = product((-period.width(), 0, period.width()), (-period.height(), 0, period.height()))
    return sum(((cell & db.Region(period)).moved(x, y) for x, y in shifts), db.Region()).merged()


def scaled(region: db.Region, factor: float, x: int = 0, y: int = 0) -> db.Region:
    """Some polygons magnified about the origin, then shifted, and rounded to whole steps."""
    return region.transformed(db.ICplxTrans(factor, 0, False, x, y))


def thinner_than(region: db.Region, width: int) -> db.Region:
    """The parts of some polygons that are less than `width` across."""
    doubled = scaled(region, 2)  # so that half a width is whole
    return scaled(doubled - doubled.sized(1 - width).sized(width - 1), 0.5)


def cut_off(merged: db.Region, box: db.Box) -> db.Region:
    """The part of merged polygons that lies in a box, still merged.

    KLayout's own `&` with a box links each hole to its outline by a slit, whose sides would break every mask rule.
    """
    pieces: list[db.Polygon] = []
    processor, frame = db.EdgeProcessor(), [db.Polygon(box)]
    for polygon in merged.each():
        if (bbox := polygon.bbox()).inside(box):
            pieces.append(polygon)
        elif bbox.overlaps(box):  # one at a time is the quicker
            pieces += processor.boolean_p2p([polygon], frame, db.EdgeProcessor.ModeAnd, False, False)
    return db.Region(pieces)


def merged_in_groups(shapes: db.Region, check_cancelled: Callable[[], None]) -> list[db.Polygon]:
    """Some polygons, merged. Groups that lie apart take their turns, and equal ones are merged once."""
    polygons = list(shapes.each())
    boxes, merged = rows_of(one.bbox() for one in polygons), list[db.Polygon]()
    order = np.argsort(boxes[:, 0], kind="stable")
    lefts, known = boxes[order, 0], dict[tuple[db.Polygon, ...], list[db.Polygon]]()
    for left, bottom, right, top in gathered(boxes, 0.0):
        check_cancelled()
        near = order[lefts.searchsorted(left) : lefts.searchsorted(right, "right")]
        own = near[(boxes[near, 1] >= bottom) & (boxes[near, 1] <= top)]
        corner = db.Vector(int(left), int(bottom))
        if (group := tuple(polygons[at].moved(-corner) for at in own.tolist())) not in known:
            known[group] = list(db.Region(group).merged().each())
        merged += (one.moved(corner) for one in known[group])
    return merged
