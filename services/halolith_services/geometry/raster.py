"""The rasteriser: the exact share of each pixel that an outline covers."""

from __future__ import annotations

import numpy as np

from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.compiled.polygons import STEPS, fill


def filled(outline: Outline, height: int, width: int, pixel_nm: float) -> Raster | None:
    """The raster of an outline, whose origin is the first pixel's lower left. None if nothing of it lies inside."""
    if not len(outline.ring_sizes):
        return None
    vertices = np.ascontiguousarray(np.rint(outline.vertices_nm * (STEPS / pixel_nm)))
    following = np.arange(1, len(vertices) + 1)
    following[np.cumsum(outline.ring_sizes) - 1] -= outline.ring_sizes
    coverage = fill(vertices, following, (height, width))
    return coverage if any(row.any() for row in coverage[::16]) or coverage.any() else None
