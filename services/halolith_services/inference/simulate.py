"""The aerial images of one window."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from halolith.contract.wire import Raster
from halolith_services.backends.choice import on_host, placed
from halolith_services.inference.kernel_cache import node_imager
from halolith_services.inference.model import Tile
from halolith_services.optics.sizes import fast_size


def aerial_images(
    tile: Tile, foci_nm: tuple[float, ...], rows: range, columns: range, device: str, compact: bool = False
) -> Raster:
    """The aerial images `[focus, y, x]` of the mask in `tile.target`, one for each of `foci_nm`.

    If that is a pair of masks, the second one's images follow the first one's.
    They are given at some rows and columns, which have one step and may reach beyond the window. A `compact` image
    is quicker, and a little less exact.
    """
    height, width = shape = tile.target.shape[-2], tile.target.shape[-1]
    if not tile.periodic:
        # Transforms wrap round. Add as much empty field as it takes for the kept part never to notice.
        # Round sizes let windows share their kernels.
        guard_px = max(math.ceil(tile.node.optical_radius_nm / tile.pixel_nm) - tile.halo_px, 0)
        shape = (fast_size(height + guard_px, 32), fast_size(width + guard_px, 32))
    mask = tile.target.reshape(-1, height, width)
    if shape != (height, width):
        mask = np.pad(mask, ((0, 0), (0, shape[0] - height), (0, shape[1] - width)))
    imager = node_imager(tile.node, foci_nm, shape, tile.pixel_nm, tile.periodic, device)
    imager = imager.compact(tile.pixel_nm / tile.node.resolution_nm) if compact else imager
    step = math.gcd(rows.step, rows.start, columns.start, *shape)
    while step > 1 and (shape[0] < step * imager.grid[0] or shape[1] < step * imager.grid[1]):
        step = math.gcd(step, step // 2)
    imager = replace(imager, image_grid=(shape[0] // step, shape[1] // step), coverage=True)
    images = on_host(imager.image(placed(mask, device))).reshape(-1, *imager.image_shape)
    if rows.step == 1:
        return images[:, rows.start : rows.stop, columns.start : columns.stop]
    return images.take(np.array(rows) // step, 1, mode="wrap").take(np.array(columns) // step, 2, mode="wrap")
