"""The rasters that models are given.

Stored tiles and checkpoints are found by the digest of these, so they must stay the same to the last bit. That is why
they come from KLayout, and not from `raster`, which is several times faster and rounds slanted edges differently.
"""

from __future__ import annotations

import klayout.db as db
import numpy as np

from halolith.wire import Raster
from halolith_services.tiling.layouts.polygons import Polygons

_STEPS = 8000  # to a pixel: edges on a 0.1 or 0.25 nm grid stay exact at the usual pixel sizes
_STRIP_PIXELS = 1 << 18  # KLayout answers in Python floats, so ask for a few at a time


def target_raster(shapes: Polygons, window_nm: db.DBox, pixel_nm: float) -> Raster | None:
    """None where the window is empty. Only the window's own shapes are ever flattened."""
    # Cutting keeps the scaled coordinates in range. Overlaps, unless merged, would be counted twice.
    inside = shapes.clipped(window_nm).merged()
    if inside.is_empty():
        return None
    scale = _STEPS / pixel_nm
    inside.move(-(corner := inside.bbox().p1).x, -corner.y)
    shift = (corner.x * shapes.unit_nm - window_nm.left, corner.y * shapes.unit_nm - window_nm.bottom)
    inside.transform(db.ICplxTrans(shapes.unit_nm * scale, 0, False, round(shift[0] * scale), round(shift[1] * scale)))
    inside.merged_semantics = False

    height, width = round(window_nm.height() / pixel_nm), round(window_nm.width() / pixel_nm)
    coverage = np.zeros((height, width), np.float32)
    box = inside.bbox()
    left, right = max(box.left // _STEPS, 0), min(box.right // _STEPS + 1, width)
    bottom, top = max(box.bottom // _STEPS, 0), min(box.top // _STEPS + 1, height)
    if left >= right:
        return None
    step = max(_STRIP_PIXELS // (right - left), 1)
    for y in range(bottom, top, step):
        rows = min(step, top - y)
        areas = inside.rasterize(db.Point(left * _STEPS, y * _STEPS), db.Vector(_STEPS, _STEPS), right - left, rows)
        coverage[y : y + rows, left:right] = np.array(areas) / _STEPS**2
    return coverage.clip(0, 1, out=coverage) if coverage.any() else None
