"""Cutting and padding a tile's window to the array that is solved, and putting the result back."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from halolith.contract.wire import Raster
from halolith_services.backends.choice import on_host, placed
from halolith_services.backends.interface import Array
from halolith_services.geometry.sites import Sites
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.sites import edge_sites
from halolith_services.optics.sizes import fast_size


@dataclass(frozen=True)
class Frame:
    """The part of a window that is worth solving, and the larger shape that it is padded to."""

    part: tuple[slice, slice]
    shape: tuple[int, int]

    @classmethod
    def around(cls, tile: Tile, multiple: int) -> Frame:
        """The frame that holds all that a tile draws, with the optical radius round it.

        It is padded enough that wrapping round does no harm, and its start and shape are multiples of `multiple`. A
        periodic tile is taken whole, with no padding.
        """
        if tile.periodic:
            return cls((slice(0, len(tile.target)),) * 2, tile.target.shape)
        radius_px = math.ceil(tile.node.optical_radius_nm / tile.pixel_nm)

        def along(axis: int) -> tuple[slice, int]:
            size = tile.target.shape[axis]
            drawn = np.flatnonzero(tile.target.max(axis=1 - axis))
            first, last = (int(drawn[0]), int(drawn[-1]) + 1) if len(drawn) else (0, 1)
            low, high = max(first - radius_px, 0) // multiple * multiple, min(last + radius_px, size)
            # What is drawn at one side must lie a radius from what is kept at the other.
            kept_low, kept_high = max(tile.halo_px, low), min(size - tile.halo_px, high)
            needed = max(high - low, last - kept_low + radius_px, kept_high - first + radius_px)
            return slice(low, high), fast_size(needed, 4 * multiple)

        (rows, height), (columns, width) = along(0), along(1)
        return cls((rows, columns), (height, width))

    def gather(self, raster: Raster, device: str) -> Array:
        """The framed part of a raster, padded with zeros, as `[1, y, x]` on `device`. It may be a view of that."""
        part = raster[self.part]
        if part.shape != self.shape or not part.flags.writeable:
            part = np.pad(part, [(0, whole - size) for whole, size in zip(self.shape, part.shape, strict=True)])
        return placed(np.ascontiguousarray(part, np.float32)[None], device)

    def sites(self, tile: Tile, step_nm: float) -> Sites:
        """The tile's sites, about `step_nm` apart, in nm from the frame's origin."""
        rows, columns = self.part
        return edge_sites(tile, step_nm).moved(-complex(columns.start, rows.start) * tile.pixel_nm)

    def scatter(self, mask: Array, target: Raster) -> Raster:
        """A raster shaped as `target`, with the solved `mask` `[y, x]` in the framed part and zero elsewhere."""
        if mask.shape == target[self.part].shape == target.shape:
            return on_host(mask)
        window = np.zeros(target.shape, np.float32)
        height, width = window[self.part].shape
        window[self.part] = on_host(mask[:height, :width])
        return window
