"""Ribbons: the mask of smooth edges, made by laying each one's profile along it.

A ribbon meets a part's mask in a cut that is square to the edge. The part's pixels have been drawn over to the same
profile there. The ribbon is a little wider at the cut, and runs on past it to a narrower end. So each hides the other's
corners, and their edges cross at a shallow angle, which breaks no mask rule however it is rounded.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from halolith.contract.moves import Floats, Points
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.compiled.contours import simplify
from halolith_services.geometry.boxes import box_round
from halolith_services.geometry.perimeter import Perimeter
from halolith_services.geometry.polygons import cut_off
from halolith_services.geometry.raster import filled, ramped
from halolith_services.geometry.rings import Rings, union_of
from halolith_services.geometry.turned import turned
from halolith_services.geometry.types import Box, BoxNm, PlacementNm, Region
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.sparse.profiles import FEATURE_RESOLUTIONS, Profile, band_nm
from halolith_services.tiling.sparse.smoothness import BAND_RESOLUTIONS, CrossSection
from halolith_services.tiling.tiles.cutouts import Cutout, Keyed

OVERLAP_RESOLUTIONS = 0.5
"""How far a ribbon runs on into a part."""

_FLARE_RESOLUTIONS, _FLARE_STEPS = 0.006, 2
_TOLERANCE_RESOLUTIONS = 0.0025
_FINE_NM = 1 / 64


def flare_nm(rules: PolygonRules) -> float:
    """How far a ribbon's edges move out at a cut, and in at its end: more than they can differ from a part's."""
    return _FLARE_RESOLUTIONS * rules.resolution_nm + _FLARE_STEPS * rules.grid_nm


@dataclass(frozen=True, repr=False)
class Track:
    """A stretch of a smooth edge, with the drawing on its right."""

    points_nm: Points
    normals: Points
    flares: Floats
    """At each point, the share of `flare_nm` by which the mask is wider."""
    section: CrossSection

    @classmethod
    def along(cls, perimeter: Perimeter, ring: int, arcs: Floats, section: CrossSection, unit_nm: float) -> Track:
        """The track through the places at some arcs of a ring, and through every vertex between them."""
        arcs = np.union1d(arcs, perimeter.vertices_between(ring, arcs[0], arcs[-1]))
        return cls(perimeter.at(ring, arcs) * unit_nm, perimeter.normals(ring, arcs), np.zeros(len(arcs)), section)

    @classmethod
    def between_parts(
        cls,
        perimeter: Perimeter,
        ring: int,
        first: float,
        last: float,
        section: CrossSection,
        unit_nm: float,
        resolution_nm: float,
    ) -> Track:
        """The track from one cut to another, or round a whole ring, with as few points as will do."""
        overlap = OVERLAP_RESOLUTIONS * resolution_nm / unit_nm
        pins = np.array([first, last])
        if is_cut := last - first < perimeter.girth[ring] - 1:
            pins = np.add.outer(pins, [-overlap, 0, overlap]).ravel()
        inner = perimeter.vertices_between(ring, pins[0], pins[-1])
        arcs = np.union1d(pins, inner[abs(inner[:, None] - pins).min(axis=1) > overlap / 8])
        points_nm, keep = perimeter.at(ring, arcs) * unit_nm, np.isin(arcs, pins)
        simplify(points_nm.view(float).reshape(-1, 2), keep, _TOLERANCE_RESOLUTIONS * resolution_nm)
        flares = np.interp(arcs[keep], pins, [-1, 1, 0, 0, 1, -1] if is_cut else [0, 0])
        return cls(points_nm[keep], perimeter.normals(ring, arcs[keep]), flares, section)

    def __repr__(self) -> str:
        numbers = np.array([self.points_nm, self.normals * 1000, self.flares]).round(2) + 0.0
        return key_of(numbers.tobytes(), self.section)

    @cached_property
    def extent_nm(self) -> BoxNm:
        """The box round its points."""
        return box_round(self.points_nm)

    def placed(self, by_nm: PlacementNm) -> Track:
        """The same track, turned and shifted. Its profile holds in the new position too."""
        order = slice(None, None, -1 if by_nm.is_mirror() else 1)
        points_nm = turned(self.points_nm[order], by_nm.rot) + complex(by_nm.disp.x, by_nm.disp.y)
        return Track(points_nm, turned(self.normals[order], by_nm.rot), self.flares[order], self.section)

    def near(self, box_nm: BoxNm) -> Iterator[Track]:
        """Its runs of whole segments that may reach into a box."""
        if not self.extent_nm.touches(box_nm):
            return
        x, y = self.points_nm.real, self.points_nm.imag
        beyond = np.array([x < box_nm.left, x > box_nm.right, y < box_nm.bottom, y > box_nm.top])
        reaching = ~(beyond[:, :-1] & beyond[:, 1:]).any(axis=0)
        for first, last in np.flatnonzero(np.diff(reaching, prepend=False, append=False)).reshape(-1, 2).tolist():
            own = slice(first, last + 1)
            yield replace(self, points_nm=self.points_nm[own], normals=self.normals[own], flares=self.flares[own])

    def ring(self, inner_nm: Floats | float, outer_nm: Floats | float) -> Points:
        """The outline, clockwise, of what lies between two distances along its normals."""
        return np.append(self.points_nm + self.normals * outer_nm, (self.points_nm + self.normals * inner_nm)[::-1])


def bands(tracks: Iterable[Track], resolution_nm: float, grid_nm: float, more_nm: float = 0) -> Region:
    """All that some tracks answer for, and a little more, in steps of a grid."""
    ranges = ((one, *band_nm(one.section, resolution_nm)) for one in tracks)
    return _union([one.ring(low - more_nm, high + more_nm) for one, low, high in ranges], grid_nm)


def solids(tracks: Iterable[Track], profiles: Mapping[CrossSection, Profile], grid_nm: float, flare: float) -> Region:
    """The mask along some tracks, in steps of a grid."""
    rings = [
        one.ring(*(ends_nm[:, None] + flare * signs[:, None] * one.flares))
        for one in tracks
        for ends_nm, signs in zip(profiles[one.section].solids_nm, profiles[one.section].flares, strict=True)
    ]
    return _union(rings, grid_nm)


def ribbon_block(
    tracks: Sequence[Track],
    interior: Keyed,
    profiles: list[tuple[CrossSection, Profile]],
    zone: Box,
    rules: PolygonRules,
    beside_assists: Cutout | None,
    phase_nm: tuple[float, float],
) -> Block | None:
    """One tile's share of the ribbons, and of the `interior` of large shapes. All count from the tile's origin."""
    mask = solids(tracks, dict(profiles), rules.grid_nm, flare_nm(rules)) + interior.region
    drawn = None if beside_assists is None else beside_assists.on_grid(rules.grid_nm, phase_nm)
    return Block.cut(mask.merged(), zone, drawn, rules, [], 0)


def drawn_over(
    pixels: Raster, tracks: Sequence[Track], profiles: list[tuple[CrossSection, Profile]], rules: PolygonRules
) -> Raster:
    """A model's pixels, which fade into the profiles along some tracks. Those count from the pixels' corner."""
    pixel_nm, past_nm = rules.pixel_nm, 0.02 * rules.resolution_nm
    fade_px = round((BAND_RESOLUTIONS - FEATURE_RESOLUTIONS) * rules.resolution_nm / pixel_nm)
    height, width = (side + 2 * fade_px for side in pixels.shape)
    window = BoxNm(0, 0, width * pixel_nm, height * pixel_nm).enlarged(4 * pixel_nm).to_itype(_FINE_NM)
    tracks = [one.placed(PlacementNm(fade_px * pixel_nm, fade_px * pixel_nm)) for one in tracks]

    def outline(shapes: Region) -> Outline:
        rings = Rings(cut_off(shapes, window).each())
        return Outline(rings.vertices.astype(float) * _FINE_NM, rings.sizes)

    if (
        covered := filled(outline(bands(tracks, rules.resolution_nm, _FINE_NM, past_nm)), height, width, pixel_nm)
    ) is None:
        return pixels
    inner = slice(fade_px, -fade_px), slice(fade_px, -fade_px)
    weight = (2.02 * scipy.ndimage.uniform_filter(covered, 2 * fade_px + 1)[inner] - 1.01).clip(0, 1) * covered[inner]
    ribbons = ramped(outline(solids(tracks, dict(profiles), _FINE_NM, 0)), height, width, pixel_nm)[inner]
    return np.where(weight < 1, pixels + weight * (ribbons - pixels), ribbons)


def cut_to(block: Block | None, zone: Keyed, rules: PolygonRules) -> Block | None:
    """A block without what lies outside a zone."""
    if block is None or (Region(block.zone) - zone.region).is_empty():
        return block
    return Block.of(
        [(one & zone.region).merged() for one in block.layers], block.zone, rules.counts_shots, block.counts
    )


def _union(rings: list[Points], grid_nm: float) -> Region:
    steps = np.floor(np.concatenate([np.empty(0, complex), *rings]).view(float).reshape(-1, 2) / grid_nm + 0.5001)
    return union_of(steps.astype(np.int64), np.array([len(one) for one in rings], np.int64))
