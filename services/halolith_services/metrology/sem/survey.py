"""All that is read from one picture: its live area, its place, its shapes and their edges."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from halolith.contract.moves import Floats, Points
from halolith.contract.wire import Raster
from halolith.errors import InputError, require
from halolith_services.geometry.boxes import box_round
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.sem.distances import DesignEdges
from halolith_services.metrology.sem.edges import Outlines, outlines_of
from halolith_services.metrology.sem.frame import Mask, live_area
from halolith_services.metrology.sem.phases import phases_of
from halolith_services.metrology.sem.placing import MOST_SCALE, MOST_TURN_DEG, Place, Placer, rivals
from halolith_services.metrology.sem.pose import Pose, pixels_of
from halolith_services.runtime.cancellation import Cancellation

_LEAST_SIDE_PX, _MOST_PIXELS = 32, 6e6  # a larger picture is binned
_MOST_MISFIT = 0.6
_MOST_OF_CHANCE = 0.3  # how far the edges may lie from the design's, as a share of how far any point does
_NOWHERE = (
    "the picture fits nowhere in the design: check the layer and --pixel-nm, which may be "
    f"{MOST_SCALE:.0%} off. The picture may be turned by {MOST_TURN_DEG:g}°, and not mirrored. If its "
    "edges are hardly clear of the noise, average more frames"
)


@dataclass(frozen=True)
class Survey:
    """A picture's edges, placed in its design."""

    picture: SemPicture
    pose: Pose
    outlines: Outlines
    design_edges: DesignEdges
    tone: int
    """As in `Phases`."""
    misfit: float
    """As in `Place`."""

    @cached_property
    def edges_nm(self) -> Points:
        """The points that lie on true edges, in the design."""
        return self.pose(self.outlines.points[self.outlines.seen])

    @cached_property
    def distances_nm(self) -> Floats:
        """How far outside the design each of those lies."""
        return self.design_edges.distances_nm(self.edges_nm)[0]


class SemPicture:
    """A picture of part of a design, whose pixel is roughly known."""

    def __init__(self, grey: Raster, pixel_nm: float, design: Polygons, cancellation: Cancellation) -> None:
        require(
            min(grey.shape) >= _LEAST_SIDE_PX, "picture", f"a picture needs {_LEAST_SIDE_PX} pixels a side, or more"
        )
        require(
            max(grey.shape) <= 16 * min(grey.shape), "picture", "the picture is over 16 times as long as it is wide"
        )
        self.binning = step = math.ceil(math.sqrt(grey.size / _MOST_PIXELS))
        height, width = (size // step for size in grey.shape)
        self.grey: Raster = grey[: height * step, : width * step].reshape(height, step, width, step).mean((1, 3))
        self.live: Mask = live_area(self.grey)
        self.pixel_nm, self._design, self._cancellation = pixel_nm * step, design, cancellation
        self.placer = Placer(self.grey, self.live, design, self.pixel_nm)

    def places(self, within_nm: BoxNm, near_nm: complex | None) -> list[Place]:
        """The one or more places that fit about equally well: the nearest to `near_nm` first, or else the best."""
        found = rivals(self.placer.places(within_nm, near_nm, self._cancellation), 3 * self.placer.coarse_nm)
        require(found[0].misfit < _MOST_MISFIT, "picture", _NOWHERE)
        return found if near_nm is None else sorted(found, key=lambda one: abs(one.pose.centre_nm - near_nm))

    def survey(self, place: Place, allowed_nm: float = 0) -> Survey:
        """The picture's edges at one of its places. They must follow the design's, but may stray `allowed_nm`."""
        phases = phases_of(self.grey, self.live, self._drawn(place.pose))
        self._cancellation.check()
        outlines = outlines_of(phases, self.live)
        require(outlines.seen.any(), "picture", _NOWHERE)
        box_nm = self.box_nm(place.pose)
        edges = DesignEdges(self._design, box_nm.enlarged(box_nm.width() / 4), self.pixel_nm)
        pose = edges.fitted(place.pose, outlines, self.pixel_nm)
        found = Survey(self, pose, outlines, edges, phases.tone, place.misfit)
        by_chance = np.median(abs(edges.distances_nm(pose(pixels_of(self.live.shape)[self.live][::499]))[0]))
        scatter = np.median(abs(found.distances_nm - np.median(found.distances_nm)))
        if scatter > max(_MOST_OF_CHANCE * by_chance, allowed_nm, self.pixel_nm / 2):
            raise InputError(_NOWHERE, "picture")
        return found

    def corners_nm(self, pose: Pose) -> Points:
        """The corners of the rows and columns that are live, anticlockwise from the lower left."""
        y, x = (np.flatnonzero(self.live.any(axis=1 - axis))[[0, -1]] + [-0.5, 0.5] for axis in (0, 1))
        return pose(x[[0, 1, 1, 0]] + 1j * y[[0, 0, 1, 1]] - complex(*self.live.shape[::-1]) / 2 + 0.5 + 0.5j)

    def box_nm(self, pose: Pose) -> BoxNm:
        """The box round those corners."""
        return box_round(self.corners_nm(pose))

    def _drawn(self, pose: Pose) -> Mask:
        """Which of the picture's pixels lie in the design's shapes."""
        box, pixel_nm = self.box_nm(pose), 2 * self.pixel_nm
        width, height = (math.ceil(side / pixel_nm) for side in (box.width(), box.height()))
        drawn = self._design.raster((BoxNm(0, 0, width, height) * pixel_nm).moved(box.left, box.bottom), pixel_nm)
        if drawn is None:
            raise InputError(_NOWHERE, "picture")
        at = (pose(pixels_of(self.grey.shape)) - complex(box.left, box.bottom)) / pixel_nm - (0.5 + 0.5j)
        return ndimage.map_coordinates(drawn, [at.imag, at.real], order=1, mode="nearest") > 0.5
