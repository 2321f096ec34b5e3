"""Where a division's smooth edges run: within each part, and over the rest of the die, which is its outskirts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats
from halolith_services.geometry.boxes import overlapping, region_of_boxes, rows_of
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.perimeter import Stretches
from halolith_services.geometry.polygons import Polygons, scaled
from halolith_services.geometry.types import BoxNm, Region, Vector
from halolith_services.tiling.sparse.division import Division, Part, box_of, grown
from halolith_services.tiling.sparse.ribbons import OVERLAP_RESOLUTIONS, Track, bands
from halolith_services.tiling.tiles.grid import Grid

_LEAST_RESOLUTIONS = 4 * OVERLAP_RESOLUTIONS  # of a ribbon, or of a part's piece of an edge: room for two overlaps
_FADING_RESOLUTIONS = 1.25  # how far beyond its own share of an edge a part is drawn over to the profile
_LONG_RESOLUTIONS = 200


@dataclass(frozen=True)
class Border:
    """How one part meets the outskirts, in the part's frame."""

    zone: Region
    """Where the mask is the part's, in steps of the mask grid."""
    tracks: list[Track]
    """The smooth edges that leave it or pass it."""


class Outskirts:
    """All of a division that lies outside its parts."""

    def __init__(self, division: Division) -> None:
        self.division, self._perimeter, self._margins = division, division.perimeter, division.margins
        self._unit_nm, self._resolution_nm = division.shapes.unit_nm, division.node.resolution_nm
        self._resolution = self._resolution_nm / self._unit_nm
        without, least = self._perimeter.without, _LEAST_RESOLUTIONS * self._resolution
        followed = self._perimeter.within(grown(division.rough, self._margins.followed))
        self._own = without(without(without(followed, least), least))
        rough = without(division.smooth.stretches)
        self._in_parts, self._reached = without(self._own + rough), dict[Grid, NDArray[np.bool_]]()

    @property
    def length_nm(self) -> float:
        """That of all its edges."""
        return float((self._own.last - self._own.first).sum()) * self._unit_nm

    @property
    def vertex_count(self) -> int:
        """Roughly how many its ribbons have, if they have no assist features."""
        return len(self._perimeter.start)

    @property
    def straight_share(self) -> float:
        """How much of the outline lies in long edges along an axis."""
        along, lengths = self._perimeter.along, self._perimeter.length
        is_straight = (along.real * along.imag == 0) & (lengths > _LONG_RESOLUTIONS * self._resolution)
        return float(lengths[is_straight].sum() / max(lengths.sum(), 1))

    def tracks_near(self, box_nm: BoxNm) -> list[Track]:
        """The tracks whose ribbons may reach into a box."""
        near_nm = box_nm.enlarged(self._margins.band * self._unit_nm + self._resolution_nm)
        return [
            part for at in overlapping(self._extents_nm, near_nm).tolist() for part in self._tracks[at].near(near_nm)
        ]

    @cached_property
    def interior(self) -> Polygons:
        """The inside of large shapes. Like a ribbon, it reaches a little into the parts."""
        kept = np.array([self._kept(*one) for one in zip(self.division.rough, self.division.hulls, strict=True)])
        parts = region_of_boxes(map(box_of, grown(kept.reshape(-1, 4), -OVERLAP_RESOLUTIONS * self._resolution)))
        return Mosaic([(self._inside - parts, Vector())], self._unit_nm)

    @cached_property
    def judged_apart(self) -> Polygons:
        """The boxes that the parts' own checks judge."""
        return Mosaic([(self._judged, Vector())], self._unit_nm)

    def reached(self, grid: Grid) -> NDArray[np.bool_]:
        """The tiles of a grid that may hold any mask or print outside those boxes, as `[row, column]`."""
        if grid not in self._reached:
            self._reached[grid] = grid.under(self._cover_nm)
        return self._reached[grid]

    @cached_property
    def _cover_nm(self) -> Floats:
        along = self._perimeter.boxes_outside(grown(self.division.rough, self._margins.judged))
        solid = rows_of(one.bbox() for one in (self._inside - self._judged).each())
        return np.vstack([grown(along, self._margins.judged), solid]) * self._unit_nm

    def border(self, part: Part, grid_nm: float) -> Border:
        """The border of a part."""
        perimeter, place, margins = self._perimeter, part.copies[0], self._margins
        rough, into_frame = rows_of([place * part.rough]), self.division.in_nm(place.inverted())

        def tracks(stretches: Stretches, more: float) -> list[Track]:
            sections = self.division.smooth.sections
            held = perimeter.holding(self.division.smooth.stretches, stretches).tolist() if len(stretches) else []
            ends = np.column_stack([stretches.first - more, stretches.last + more])
            return [
                Track.along(perimeter, ring, arcs, sections[at], self._unit_nm).placed(into_frame)
                for ring, arcs, at in zip(stretches.ring.tolist(), ends, held, strict=True)
            ]

        own = self._in_parts[overlapping(self._middles_in_parts, place * part.hull)]
        kept = scaled(Region(box_of(self._kept(*rows_of([part.rough, part.hull])))), self._unit_nm / grid_nm)
        zone = (kept + bands(tracks(own, 0), self._resolution_nm, grid_nm, 0.02 * self._resolution_nm)).merged()
        fading = _FADING_RESOLUTIONS * self._resolution
        far = perimeter.without(perimeter.within(grown(rough, margins.followed + math.ceil(fading))))
        near = perimeter.without(far + perimeter.within(grown(rough, margins.kept - margins.band)))
        near = near[np.isin(near.ring, own.ring)]
        return Border(zone, tracks(near, fading))

    def _kept(self, rough: Floats, hull: Floats) -> Floats:
        kept = grown(rough, self._margins.kept)
        return np.append(np.maximum(kept, hull)[:2], np.minimum(kept, hull)[2:])

    @cached_property
    def _middles_in_parts(self) -> Floats:
        places = self._perimeter.at(self._in_parts.ring, self._in_parts.middle)
        return np.column_stack([places.real, places.imag] * 2)

    @cached_property
    def _inside(self) -> Region:
        return self.division.interior()

    @cached_property
    def _judged(self) -> Region:
        return region_of_boxes(map(box_of, grown(self.division.rough, self._margins.judged)))

    @cached_property
    def _tracks(self) -> list[Track]:
        own, smooth = self._own, self.division.smooth
        held = self._perimeter.holding(smooth.stretches, own).tolist() if len(own) else []
        return [
            Track.between_parts(
                self._perimeter, ring, first, last, smooth.sections[at], self._unit_nm, self._resolution_nm
            )
            for ring, first, last, at in zip(own.ring.tolist(), own.first, own.last, held, strict=True)
        ]

    @cached_property
    def _extents_nm(self) -> Floats:
        return rows_of(one.extent_nm for one in self._tracks)
