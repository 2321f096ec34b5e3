"""The rasteriser: the exact share of each pixel that an outline covers."""

from __future__ import annotations

import numpy as np

from halolith.contract.moves import Edges
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.compiled.polygons import STEPS, distances, fill

RAMP_PX = 4
"""A model's raster rises from 0 to 1 over so many pixels at an edge."""


def filled(outline: Outline, height: int, width: int, pixel_nm: float) -> Raster | None:
    """The raster of an outline, whose origin is the first pixel's lower left. None if nothing of it lies inside."""
    if not len(outline.ring_sizes):
        return None
    vertices = np.ascontiguousarray(np.rint(outline.vertices_nm * (STEPS / pixel_nm)))
    following = np.arange(1, len(vertices) + 1)
    following[np.cumsum(outline.ring_sizes) - 1] -= outline.ring_sizes
    coverage = fill(vertices, following, (height, width))
    return coverage if any(row.any() for row in coverage[::16]) or coverage.any() else None


def ramped(outline: Outline, height: int, width: int, pixel_nm: float) -> Raster:
    """A merged outline as a model gives a mask: rising from 0 to 1 over `RAMP_PX` across each edge.

    What lies along the raster's own border is where the outline was cut off, and no edge.
    """
    if (coverage := filled(outline, height, width, pixel_nm)) is None:
        return np.zeros((height, width), np.float32)
    edges = Edges(outline)
    start, end, middle = (one / pixel_nm for one in (edges.start, edges.end, edges.middle))
    inner = np.min([middle.real, middle.imag, width - middle.real, height - middle.imag], axis=0) > 1e-3
    inner |= ~edges.square
    distance = distances(start[inner], end[inner], (height, width), RAMP_PX / 2)
    return np.float32(0.5) + np.copysign(distance, coverage - np.float32(0.5)) / np.float32(RAMP_PX)
