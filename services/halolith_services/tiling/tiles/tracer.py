"""From pixels to polygons."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise, starmap

import contourpy
import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.wire import Raster
from halolith_services.tiling.tiles.grid import Area

LEVEL = 0.4999  # so that a pixel exactly half covered counts as inside
HALF_UP = 0.5 + 1e-7
"""Added before taking the floor, so that a tie rounds the same way from whichever tile it is seen."""


def coverage_of(mask: Raster) -> Raster:
    """The share of each pixel that lies inside the contour at one half."""
    return ((mask - 0.5) / np.maximum(np.hypot(*np.gradient(mask)), 1e-6) + 0.5).clip(0, 1)


@dataclass(frozen=True)
class Tracer:
    """Turns patches of one layout's pixels into polygons on the output grid.

    Curves keep a vertex wherever they cross a line of a lattice, and are simplified only between those. So a lattice
    cell gets the same outline in whatever patch it is traced, and patches cut on the lattice join exactly.
    """

    pixel_nm: float
    origin_nm: tuple[float, float]
    grid_nm: float
    tolerance_px: float
    manhattan: bool
    lines_px: tuple[tuple[int, ...], tuple[int, ...]] = ((), ())
    """The lattice: its x, and its y, in order."""

    def trace(self, values: Raster, area: Area) -> db.Region:
        """The polygons of the pixels over an area, in steps of the mask grid."""
        return self._rectangles(values, area) if self.manhattan else self._curves(values, area)

    def box(self, area: Area) -> db.Box:
        """The box between the grid lines of `area`'s bounds: through pixel centres for curves, else pixel edges."""
        (left, bottom), (right, top) = self._units(np.array([[area.x0, area.y0], [area.x1, area.y1]]))
        return db.Box(left, bottom, right, top)

    def pixel_at(self, point: db.Point) -> complex:
        """A point of the mask grid as x + iy in pixels, whole at pixel centres."""
        return (complex(point.x, point.y) * self.grid_nm - complex(*self.origin_nm)) / self.pixel_nm - (0.5 + 0.5j)

    def _units(self, pixels: NDArray[np.generic]) -> list[list[int]]:
        nm = (pixels.astype(float) + (0 if self.manhattan else 0.5)) * self.pixel_nm + self.origin_nm
        units: list[list[int]] = np.floor(nm / self.grid_nm + HALF_UP).astype(np.int64).tolist()
        return units

    def _curves(self, values: Raster, area: Area) -> db.Region:
        generator = contourpy.contour_generator(z=values, fill_type="ChunkCombinedOffsetOffset")
        (points,), (ring_starts,), (first_rings,) = generator.filled(LEVEL, math.inf)  # type: ignore[misc]
        region = db.Region()
        if points is None or ring_starts is None or first_rings is None:
            return region
        # Rounding takes off the last digits, which depend on where the patch begins.
        points, ring_starts = self._simplified(np.round(points + np.array([area.x0, area.y0]), 6), ring_starts)
        vertices = list(starmap(db.Point, self._units(points)))
        rings = [vertices[start : stop - 1] for start, stop in pairwise(ring_starts.tolist())]
        for first, stop in pairwise(first_rings.tolist()):
            polygon = db.Polygon(rings[first])
            for hole in rings[first + 1 : stop]:
                polygon.insert_hole(hole)
            region.insert(polygon)
        return region

    def _simplified(
        self, points: NDArray[np.float64], starts: NDArray[np.integer]
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Closed rings, end to end, with as few vertices as the tolerance and the lattice allow."""
        pinned = np.isin(points[:, 0], self.lines_px[0]) | np.isin(points[:, 1], self.lines_px[1])
        starts = starts.astype(np.int64)
        order = np.arange(len(points))
        for start, stop in pairwise(starts.tolist()):
            if turn := int(pinned[start:stop].argmax()):  # begin at a pin, so that no other vertex is forced
                order[start:stop] = start + (np.arange(stop - start) + turn) % (stop - start - 1)
        points, keep = points[order], pinned[order]
        keep[starts[:-1]] = keep[starts[1:] - 1] = True
        _douglas_peucker(points, keep, self.tolerance_px)
        return points[keep], np.concatenate([[0], np.cumsum(keep)])[starts]

    def _rectangles(self, values: Raster, area: Area) -> db.Region:
        """Runs of set pixels, with equal runs in neighbouring rows taken as one box."""
        rows, columns = np.nonzero(np.diff(values > LEVEL, axis=1, prepend=False, append=False))
        runs = np.stack([rows[::2], columns[::2], columns[1::2]], axis=1)
        runs = runs[np.lexsort(runs.T)]
        region = db.Region()
        if len(runs):
            breaks = (np.diff(runs, axis=0) != (1, 0, 0)).any(axis=1)
            first, last = runs[np.append(True, breaks)], runs[np.append(breaks, True)]
            lows = self._units(first[:, [1, 0]] + np.array([area.x0, area.y0]))
            highs = self._units(last[:, [2, 0]] + np.array([area.x0, area.y0 + 1]))
            for low, high in zip(lows, highs, strict=True):
                region.insert(db.Box(*low, *high))
        return region.merged()


def _douglas_peucker(points: NDArray[np.float64], keep: NDArray[np.bool_], tolerance: float) -> None:
    """Mark more points in `keep` until no chord strays by `tolerance`. All chords of all rings split at once."""
    place = points[:, 0] + 1j * points[:, 1]
    open_points = np.flatnonzero(~keep)
    while len(open_points):
        kept = np.flatnonzero(keep)
        chord = np.searchsorted(kept, open_points)
        start = place[kept[chord - 1]]
        along, offset = place[kept[chord]] - start, place[open_points] - start
        share = ((offset * along.conj()).real / (np.abs(along) ** 2 + 1e-12)).clip(0, 1)
        stray = np.abs(offset - share * along).round(5)

        opens_chord = np.append(True, np.diff(chord) > 0)
        group = np.cumsum(opens_chord) - 1
        worst = np.maximum.reduceat(stray, np.flatnonzero(opens_chord))[group]
        candidates = np.flatnonzero((stray == worst) & (worst > tolerance))
        keep[open_points[candidates[np.unique(group[candidates], return_index=True)[1]]]] = True
        open_points = open_points[(worst > tolerance) & ~keep[open_points]]
