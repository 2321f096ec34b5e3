"""The places on a target's edges where the print is measured."""

from __future__ import annotations

from dataclasses import dataclass

import contourpy
import numpy as np
from scipy import ndimage

from halolith.moves import CORNER_TURN, Floats, Points
from halolith.outline import Outline
from halolith.wire import Raster
from halolith_services.inference.model import Tile

CORNER_RESOLUTIONS = 0.28
"""How much of each end of an edge is excused, in λ/NA. Light cannot turn a corner more sharply."""

_CHAMFER_PX = 2  # tracing pixels cuts each corner off with edges shorter than this


@dataclass(frozen=True)
class Sites:
    """In nm from a window's lower left corner."""

    place: Points
    normal: Points
    """Of unit length, outwards."""
    length_nm: Floats
    """How much edge each site stands for."""


def edge_sites(tile: Tile, step_nm: float) -> Sites:
    """A site near each end of an edge, or one at the middle of a short one, and more wherever it crosses a lattice.

    The lattice has a pitch of `step_nm`. Windows that are aligned with it get the same sites where they overlap.
    """
    traced = tile.outline is None
    outline = tile.outline or traced_outline(tile.target, tile.pixel_nm)
    corner_nm, least_nm = CORNER_RESOLUTIONS * tile.node.resolution_nm, _CHAMFER_PX * tile.pixel_nm * traced
    size_nm = np.array(tile.target.shape[::-1]) * tile.pixel_nm
    found = [
        _along_ring(ring[:, 0] + 1j * ring[:, 1], size_nm, step_nm, corner_nm, least_nm) for ring in outline.rings()
    ]
    place, normal, length_nm = np.concatenate([np.empty((3, 0), complex), *found], axis=1)

    # Where the outline was cut off, or meets itself across a period, the pixels show no edge.
    def drawn(points: Points) -> Floats:
        at = np.array([points.imag, points.real]) / tile.pixel_nm - 0.5
        return ndimage.map_coordinates(tile.target, at, order=1, mode="grid-wrap" if tile.periodic else "nearest")

    real = drawn(place - normal * tile.pixel_nm / 2) > drawn(place + normal * tile.pixel_nm / 2) + 0.1
    real &= (place.real >= 0) & (place.real <= size_nm[0]) & (place.imag >= 0) & (place.imag <= size_nm[1])
    return Sites(place[real], normal[real], length_nm[real].real)


def traced_outline(coverage: Raster, pixel_nm: float) -> Outline:
    """For a caller that has only pixels."""
    padded = np.pad(np.pad(coverage, 1, "edge"), 1)
    lines = contourpy.contour_generator(z=padded, line_type="Separate").lines(0.5)
    return Outline.of((np.asarray(line)[:0:-1] - 1.5) * pixel_nm for line in lines)


def _along_ring(ring: Points, size_nm: Floats, step_nm: float, corner_nm: float, least_nm: float) -> Points:
    """Rows of place, normal and length. Distances along the ring are called arcs."""
    ring = ring[ring != np.roll(ring, -1)]
    if len(ring) < 3:
        return np.empty((3, 0), complex)
    along = np.roll(ring, -1) - ring
    lengths = abs(along)
    arcs, perimeter = np.cumsum(lengths) - lengths, lengths.sum()

    crossings, weights = _lattice_crossings(ring, along, arcs, size_nm, step_nm)
    corners = arcs[abs(np.angle(along / np.roll(along, 1))) > CORNER_TURN]
    if len(corners):
        bounds = np.concatenate([corners[-1:] - perimeter, corners, corners[:1] + perimeter])
        after = np.searchsorted(bounds[:-1], crossings, "right")
        free = np.minimum(crossings - bounds[after - 1], bounds[after] - crossings) > corner_nm + step_nm / 4
        runs = np.diff(bounds[1:])
        starts, runs = corners[runs > least_nm], runs[runs > least_nm]
        inset = np.minimum(runs / 2, corner_nm)
        ends = np.concatenate([starts + inset, starts + runs - inset]) % perimeter
        weights = np.concatenate([weights[free], np.full(len(ends), step_nm)])
        crossings = np.concatenate([crossings[free], ends])

    edge = np.searchsorted(arcs, crossings, "right") - 1
    direction = along[edge] / lengths[edge]
    return np.stack([ring[edge] + direction * (crossings - arcs[edge]), 1j * direction, weights])


def _lattice_crossings(
    ring: Points, along: Points, arcs: Floats, size_nm: Floats, step_nm: float
) -> tuple[Floats, Floats]:
    """The arcs at which edges cross the lattice lines that lie most across them, and the arc from one to the next."""
    level = abs(along.real) >= abs(along.imag)
    start, run = np.where(level, ring.real, ring.imag), np.where(level, along.real, along.imag)
    first, stop = (
        np.ceil((bound.clip(0, np.where(level, *size_nm)) / step_nm - 0.5).round(6)).astype(int)
        for bound in (np.minimum(start, start + run), np.maximum(start, start + run))
    )
    counts = stop - first
    edge = np.repeat(np.arange(len(ring)), counts)
    line = first[edge] + np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
    stretch = abs(along[edge]) / run[edge]
    return arcs[edge] + ((line + 0.5) * step_nm - start[edge]) * stretch, step_nm * abs(stretch)
