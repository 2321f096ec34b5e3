"""The aerial images of one window."""

from __future__ import annotations

import math

import numpy as np
import torch

from halolith.wire import Raster
from halolith_services.inference.kernel_cache import node_imager
from halolith_services.inference.model import Tile
from halolith_services.sizes import fast_size


def aerial_images(tile: Tile, foci_nm: tuple[float, ...], device: str) -> Raster:
    """The aerial images `[focus, y, x]` of the mask in `tile.target`, one for each of `foci_nm`."""
    height, width = shape = tile.target.shape
    if not tile.periodic:
        # Transforms wrap round. Add as much empty field as it takes for the kept part never to notice.
        # Round sizes let windows share their kernels.
        guard_px = max(math.ceil(tile.node.optical_radius_nm / tile.pixel_nm) - tile.halo_px, 0)
        shape = (fast_size(height + guard_px, 32), fast_size(width + guard_px, 32))
    mask = torch.from_numpy(np.pad(tile.target, ((0, shape[0] - height), (0, shape[1] - width)))).to(device)
    imager = node_imager(tile.node, foci_nm, shape, tile.pixel_nm, tile.periodic, device)
    return imager.image(mask)[:, :height, :width].cpu().numpy()
