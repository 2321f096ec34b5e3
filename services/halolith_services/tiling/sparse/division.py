"""Dividing a drawing into parts, which hold all that is rough, and the smooth edges that run between them.

Round a part's rough places lie three boxes. Within the first, the part's own check judges the print. The second is an
optical radius larger, so all the light in the first comes through the part's own mask. An edge is the part's as far as
the third, where its band is clear of the second. Lengths are in the layout's units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith_services.compiled.neighbours import gathered
from halolith_services.geometry.boxes import overlapping, rows_of
from halolith_services.geometry.perimeter import Perimeter
from halolith_services.geometry.polygons import Polygons, merged_in_groups
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.turned import Turned, turned
from halolith_services.geometry.types import Box, BoxNm, Placement, PlacementNm, Point, Polygon, Region, Vector
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.layouts.crowds import Crowd, crowds_and_rest
from halolith_services.tiling.layouts.shapes import Shapes
from halolith_services.tiling.sparse import smoothness
from halolith_services.tiling.sparse.smoothness import BAND_RESOLUTIONS

_JUDGED_RESOLUTIONS = 4  # no mask reaches so far from its drawing
_SMOOTH_RESOLUTIONS = 5.5  # from here on, a rough place leaves no trace in the mask
_ROUNDS = 8
_OUTWARDS = np.array([-1, -1, 1, 1])


@dataclass(frozen=True)
class Margins:
    """How far each of a part's boxes lies from its rough places."""

    judged: int
    kept: int
    followed: int
    band: int
    """How far to each side of a smooth edge its mask may reach."""
    halo: int

    @classmethod
    def of(cls, node: ProcessNodeConfig, halo_nm: float, unit_nm: float) -> Margins:
        """Those under a process."""
        judged_nm, band_nm = _JUDGED_RESOLUTIONS * node.resolution_nm, BAND_RESOLUTIONS * node.resolution_nm
        kept_nm = max(judged_nm + node.optical_radius_nm, _SMOOTH_RESOLUTIONS * node.resolution_nm + band_nm)
        return cls(*(math.ceil(nm / unit_nm) for nm in (judged_nm, kept_nm, kept_nm + band_nm, band_nm, halo_nm)))


@dataclass(frozen=True)
class Part:
    """A distinct part, in a frame of its own, and its copies."""

    rough: Box
    hull: Box
    """It holds all of the part's mask."""
    copies: list[Placement]
    """From that frame to the layout's. The part is read at the first."""


@dataclass(frozen=True)
class Division:
    """A drawing's outline, and the boxes round its rough places, as rows in the layout's frame."""

    shapes: Shapes
    node: ProcessNodeConfig
    margins: Margins
    crowds: list[Crowd]
    polygons: list[Polygon]
    """Merged, and without those of the crowds."""
    perimeter: Perimeter
    rough: Floats
    hulls: Floats
    smooth: smoothness.SmoothEdges

    @classmethod
    def of(
        cls, shapes: Shapes, node: ProcessNodeConfig, halo_nm: float, follows: bool, check_cancelled: Callable[[], None]
    ) -> Division | None:
        """The division of some shapes, if that is quick. Unless the job `follows` smooth edges, all are rough."""
        if (found := crowds_and_rest(shapes, node.resolution_nm, check_cancelled)) is None:
            return None
        crowds, polygons = found[0], merged_in_groups(found[1], check_cancelled)
        resolution, margins = node.resolution_nm / shapes.unit_nm, Margins.of(node, halo_nm, shapes.unit_nm)
        perimeter = smoothness.perimeter_of(Rings(polygons), resolution)
        check_cancelled()
        contacts = perimeter.contacts() if follows else None
        more = rows_of(one.bbox() for one in polygons)
        more = smoothness.rough_boxes(perimeter, contacts, resolution, node.is_isotropic) if contacts else more
        rough = rows_of(one.box for one in crowds)
        for _ in range(_ROUNDS):
            check_cancelled()
            rough, hulls = _kept_apart(perimeter, np.vstack([rough, more]), margins)
            stretches = perimeter.without(perimeter.within(grown(rough, margins.kept - margins.band)))
            smooth, more = smoothness.smooth_edges(perimeter, contacts, stretches, node, shapes.unit_nm)
            if not len(more):
                return cls(shapes, node, margins, crowds, polygons, perimeter, rough, hulls, smooth)
        return None

    def parts(self, symmetries: frozenset[int], step: int, markers: Sequence[Polygons]) -> list[Part]:
        """The distinct parts, the largest first.

        Two are copies if all that lies within their halos is the same under one of the `symmetries`, and any `markers`
        are too. A copy is shifted by whole steps.
        """
        found = dict[str, Part]()
        for index, (codes, ends, crowds) in enumerate(self._surroundings(sorted(symmetries))):
            frames = {code: self._frame(index, code, step) for code in codes}
            texts = {code: self._text(index, frame, ends, crowds) for code, frame in frames.items()}
            frame = frames[code := min(texts, key=texts.__getitem__)]
            seen_nm = BoxNm(frame * box_of(self._contexts[index])) * self.shapes.unit_nm
            outlines = (Turned(one, self.in_nm(frame)).outline(seen_nm) for one in markers)
            key = key_of(texts[code], *(one.vertices_nm.tobytes() for one in outlines))
            rough, hull = (frame * box_of(one[index]) for one in (self.rough, self.hulls))
            found.setdefault(key, Part(rough, hull, [])).copies.append(frame.inverted())
        return sorted(found.values(), key=lambda part: -part.hull.area())

    def in_nm(self, placement: Placement) -> PlacementNm:
        """A placement in nm."""
        return placement.to_dtype(self.shapes.unit_nm)

    def interior(self) -> Region:
        """What is drawn so far from any edge that the mask there is the drawing. Inside the parts it means nothing."""
        smooth, owner = self.smooth, Rings(self.polygons).polygon
        wide = smooth.stretches.ring[np.flatnonzero([one.across_nm >= 0 for one in smooth.sections])]
        shapes = Region([self.polygons[at] for at in np.unique(owner[wide]).tolist()])
        return shapes.sized(-round(0.9 * self.margins.band))  # so that it reaches under the ribbons

    @cached_property
    def _contexts(self) -> Floats:
        return grown(_round_both(grown(self.rough, self.margins.kept), self.hulls), self.margins.halo)

    def _surroundings(self, codes: list[int]) -> Iterator[tuple[list[int], Points, list[Crowd]]]:
        """For each part: the positions worth trying, and the edges `[(start, end), edge]` and crowds that it sees."""
        perimeter, crowded = self.perimeter, rows_of(one.box for one in self.crowds)
        seen = perimeter.clipped(self._contexts)
        ends = perimeter.on(seen.edge, np.array([seen.first, seen.last]))
        bounds = np.searchsorted(seen.box, np.arange(len(self.rough) + 1))
        for context, (first, stop) in zip(self._contexts, pairwise(bounds), strict=True):
            own = ends[:, first:stop]
            crowds = [self.crowds[at] for at in overlapping(crowded, box_of(context)).tolist()]
            # Only the positions that put the edges' centre furthest to one side need be compared.
            lengths, middle = abs(own[1] - own[0]), complex(*(context[:2] + context[2:]) / 2)
            moment = (own.mean(axis=0) - middle) @ lengths / (lengths.sum() + 1)
            scores = np.array([(turned(moment, code) * (1 + 0.37j)).real for code in codes])  # along no symmetry
            yield [code for code, score in zip(codes, scores, strict=True) if score > scores.max() - 0.05], own, crowds

    def _frame(self, index: int, code: int, step: int) -> Placement:
        """From the layout to a part's frame in one position, with the origin at the corner of its hull."""
        turn = Placement(code % 4, code > 3, 0, 0)
        corner = (turn * box_of(self.hulls[index])).p1
        return Placement(Vector(-(corner.x // step), -(corner.y // step)) * step) * turn

    def _text(self, index: int, frame: Placement, ends: Points, crowds: list[Crowd]) -> str:
        """A digest of all that a part sees, in a frame."""
        ends = turned(ends[::-1] if frame.is_mirror() else ends, frame.rot) + complex(frame.disp.x, frame.disp.y)
        rows = np.floor(np.vstack([ends.real, ends.imag]) + 0.3183).astype(np.int64)  # few cuts fall near that fraction
        placed = sorted(str(one.transformed(frame)) for one in crowds)
        corner = Point(*self.rough[index, :2].astype(int).tolist()) - Vector(self.margins.judged, 0)
        is_inside = not len(rows.T) and self.shapes.fills(BoxNm(Box(2).moved(corner.x, corner.y)) * self.shapes.unit_nm)
        boxes = (str(frame * box_of(one[index])) for one in (self.rough, self.hulls))
        return key_of(rows[:, np.lexsort(rows)].tobytes(), placed, is_inside, *boxes)


def grown(boxes: Floats, margin: float) -> Floats:
    """Some rows of boxes, with a margin."""
    return boxes + margin * _OUTWARDS


def box_of(row: Floats) -> Box:
    """One such row as a box."""
    return Box(*row.astype(int).tolist())


def _kept_apart(perimeter: Perimeter, rough: Floats, margins: Margins) -> tuple[Floats, Floats]:
    """Some rough boxes, gathered until their parts lie apart, and those parts' hulls."""
    while True:
        rough = gathered(rough, float(max(2 * (margins.kept - margins.band), margins.followed) + 1))
        hulls = _hulls(perimeter, rough, margins)
        if len(groups := gathered(hulls, 0.0)) == len(rough):
            return rough, hulls
        members = (rough[overlapping(hulls, box_of(one))] for one in groups)
        rough = np.array([[*one[:, :2].min(axis=0), *one[:, 2:].max(axis=0)] for one in members])


def _hulls(perimeter: Perimeter, rough: Floats, margins: Margins) -> Floats:
    """The box that holds each part's mask. It leaves out the empty field on any side."""
    found, hulls = perimeter.clipped(grown(rough, margins.followed)), grown(rough, margins.judged)
    boxes = grown(smoothness.boxes_along(perimeter, found.edge, found.first, found.last), margins.judged)
    np.minimum.at(hulls[:, :2], found.box, boxes[:, :2])
    np.maximum.at(hulls[:, 2:], found.box, boxes[:, 2:])
    kept = grown(rough, margins.kept)
    index, side = np.nonzero(hulls * _OUTWARDS < kept * _OUTWARDS)
    probes = (rough[index, :2] + rough[index, 2:]) / 2
    probes[np.arange(len(index)), side % 2] = kept[index, side]
    # No edge lies beyond these sides, so all there is drawn, or nothing is.
    is_solid = perimeter.encloses(probes.view(complex).ravel())
    hulls[index[is_solid], side[is_solid]] = kept[index[is_solid], side[is_solid]]
    return hulls


def _round_both(one: Floats, other: Floats) -> Floats:
    return np.maximum(one * _OUTWARDS, other * _OUTWARDS) * _OUTWARDS
