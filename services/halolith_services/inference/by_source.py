"""The image of some masks at some probes, under each cell of a source by itself."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from halolith.contract.moves import Points
from halolith.contract.wire import Raster
from halolith_services.backends.choice import on_host, placed
from halolith_services.compiled.prints import interpolate
from halolith_services.inference.kernel_cache import edge_filters, in_process
from halolith_services.inference.model import Tile
from halolith_services.optics.arrays import Reals
from halolith_services.optics.imaging import HopkinsImager
from halolith_services.optics.point_kernels import PointKernels
from halolith_services.optics.sizes import fast_size
from halolith_services.optics.windows import WindowKernels

_MIRRORS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
_CELLS_AT_ONCE = 8
_SAMPLES_PER_RESOLUTION = 12


def images_by_cell(tile: Tile, defocus_nm: float, cells: Reals, probes_nm: Sequence[Points]) -> Raster:
    """As `[cell, probe]`, with one more column for a clear field. There is no flare.

    The tile's target is some square masks `[mask, y, x]`, each with its own probes. A cell is a point `(σy, σx)`
    together with its mirror images.
    """
    node, size = replace(tile.node, flare=0), tile.target.shape[-1]
    window_nm, filters = size * tile.pixel_nm, edge_filters(node.optics) if node.mask.stack else None
    samples = fast_size(math.ceil(_SAMPLES_PER_RESOLUTION * window_nm / node.resolution_nm), 2)
    places_px, rows = [one * (samples / window_nm) for one in probes_nm], []
    for some in np.array_split(cells, math.ceil(len(cells) / _CELLS_AT_ONCE)):
        tile.check_cancelled()
        points = (some[:, None] * _MIRRORS).reshape(-1, 2)
        found = PointKernels.of(node.optics, filters, defocus_nm + node.focus_offset_nm, (window_nm,) * 2, points)
        cell = found.point // len(_MIRRORS)
        # The imager takes each cell's kernels for those of one more focus.
        lens = HopkinsImager.exact(
            WindowKernels([found.only(cell == at) for at in range(len(some))], (1, 1)), (size, size)
        )
        lens = replace(lens, pixel_nm=tile.pixel_nm).compact(tile.pixel_nm / node.resolution_nm)
        images = on_host(in_process(lens, node).of_coverage((samples, samples)).image(placed(tile.target, "cpu")))
        for at, clear in enumerate(np.bincount(cell, found.clear)):
            values = [np.empty(len(one)) for one in places_px]
            for image, own, into in zip(images[:, at], places_px, values, strict=True):
                interpolate(image, own, into)
            rows.append(np.concatenate([*values, [clear]]))
    return np.array(rows, np.float32)
