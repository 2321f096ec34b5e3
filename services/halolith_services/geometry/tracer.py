"""From pixels to polygons."""

from __future__ import annotations

from dataclasses import dataclass

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Indices, counting
from halolith.contract.wire import Raster
from halolith_services.compiled.contours import Isolines, simplify
from halolith_services.geometry.area import Area
from halolith_services.geometry.rings import region_of

LEVEL = 0.4999  # so that a pixel exactly half covered counts as inside
HALF_UP = 0.5 + 1e-7
"""Added before taking the floor, so that a tie rounds the same way from whichever tile it is seen."""


def coverage_of(mask: Raster) -> Raster:
    """The share of each pixel that lies inside the contour at one half."""
    up, right = np.gradient(mask)
    return ((mask - 0.5) / np.sqrt(up * up + right * right + 1e-12) + 0.5).clip(0, 1)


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
        (left, bottom), (right, top) = self._units(np.array([[area.x0, area.y0], [area.x1, area.y1]])).tolist()
        return db.Box(left, bottom, right, top)

    def pixel_at(self, point: db.Point) -> complex:
        """A point of the mask grid as x + iy in pixels, whole at pixel centres."""
        return (complex(point.x, point.y) * self.grid_nm - complex(*self.origin_nm)) / self.pixel_nm - (0.5 + 0.5j)

    def _units(self, pixels: NDArray[np.generic]) -> NDArray[np.int64]:
        nm = (pixels.astype(float) + (0 if self.manhattan else 0.5)) * self.pixel_nm + self.origin_nm
        return np.floor(nm / self.grid_nm + HALF_UP).astype(np.int64)

    def _curves(self, values: Raster, area: Area) -> db.Region:
        contours = Isolines.of(values, LEVEL)
        # Rounding takes off the last digits, which depend on where the patch begins.
        points, sizes = self._simplified(
            np.round(contours.points + np.array([area.x0, area.y0]), 6), contours.ring_sizes
        )
        return region_of(self._units(points), sizes, contours.hulls)

    def _simplified(self, points: NDArray[np.float64], sizes: Indices) -> tuple[NDArray[np.float64], Indices]:
        """Rings, end to end, with as few vertices as the tolerance and the lattice allow, and their sizes."""
        if not len(sizes):
            return points, sizes
        pinned, firsts = (
            _among(points[:, 0], self.lines_px[0]) | _among(points[:, 1], self.lines_px[1]),
            np.cumsum(sizes) - sizes,
        )
        # Each ring begins at a pin if it has one, so that no other vertex is forced, and ends there again.
        pins = np.append(np.flatnonzero(pinned), len(points))
        turns = pins[np.searchsorted(pins, firsts)] - firsts
        ring, index = counting(sizes + 1)
        order = firsts[ring] + (index + np.where(turns < sizes, turns, 0)[ring]) % sizes[ring]
        points, closing = points[order], index == sizes[ring]
        keep = pinned[order] | (index == 0) | closing
        simplify(points, keep, self.tolerance_px)
        keep &= ~closing
        return points[keep], np.bincount(ring[keep], minlength=len(sizes))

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
            for low, high in zip(lows.tolist(), highs.tolist(), strict=True):
                region.insert(db.Box(*low, *high))
        return region.merged()


def _among(values: NDArray[np.float64], lines: tuple[int, ...]) -> NDArray[np.bool_]:
    if not lines:
        return np.zeros(len(values), bool)
    whole, is_line = values.astype(np.int64), np.zeros(lines[-1] - lines[0] + 3, bool)
    is_line[np.array(lines) - (lines[0] - 1)] = True
    return (whole == values) & is_line.take(whole - (lines[0] - 1), mode="clip")
