"""Aerial images of parts of a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from halolith.errors import NotReadyError
from halolith.outline import Outline
from halolith.v1.inference_pb2 import SimulateTileHeader
from halolith.wire import LATTICE_MARGIN, Raster, lattice
from halolith_services.compiled.prints import upsample
from halolith_services.process.node import ProcessCorner, ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.tiles.grid import Area, Grid

_SAMPLES_PER_RESOLUTION = 8  # four to the image's finest wave, from which any pixel follows to within 1e-5


def expose(
    peers: Peers,
    grid: Grid,
    mask: Raster | None,
    window: Area,
    keep: Area,
    corners: Sequence[ProcessCorner],
    cancellation: Cancellation,
) -> list[Raster]:
    """One image of `keep` for each corner, dose included. In a periodic grid, `keep` may reach beyond the window."""
    aerials = at_each_focus(peers, grid, mask, window, keep, corners, cancellation)
    return [aerials[corner.defocus_nm] * np.float32(corner.dose) for corner in corners]


def at_each_focus(
    peers: Peers,
    grid: Grid,
    mask: Raster | Outline | None,
    window: Area,
    keep: Area,
    corners: Sequence[ProcessCorner],
    cancellation: Cancellation,
    compact: bool = False,
) -> dict[float, Raster]:
    """The same at dose 1, once for each focus that the corners have. An outline is from the window's corner."""
    foci = sorted({corner.defocus_nm for corner in corners})
    if mask is None:
        return dict.fromkeys(foci, np.full(keep.shape, grid.node.field_intensity, np.float32))
    return dict(zip(foci, images_of(peers, grid, mask, window, keep, foci, cancellation, compact), strict=True))


def images_of(
    peers: Peers,
    grid: Grid,
    mask: Raster | Outline,
    window: Area,
    keep: Area,
    foci: Sequence[float],
    cancellation: Cancellation,
    compact: bool,
) -> list[Raster]:
    """The same as a list. For a pair of rasters, the second one's images follow the first one's."""
    step_px = (
        1
        if grid.periodic
        else 1 << max(int(math.log2(grid.node.resolution_nm / _SAMPLES_PER_RESOLUTION / grid.pixel_nm)), 0)
    )
    header = SimulateTileHeader(
        window=grid.window_message(window, window if grid.periodic else keep),
        defocus_nm=foci,
        step_px=step_px,
        compact=compact,
        height_px=window.shape[0],
        width_px=window.shape[1],
    )
    images = peers.simulate(header, mask, cancellation)
    if step_px > 1:
        if images.shape[1:] != tuple(len(lattice(one.start, one.stop, step_px)) for one in keep.within(window)):
            raise NotReadyError("an inference server is older than this tiler: upgrade it")
        rows, columns = (
            range(one.start % step_px, one.start % step_px + one.stop - one.start) for one in keep.within(window)
        )
        return [upsample(image, step_px, LATTICE_MARGIN, rows, columns) for image in images]
    return list(seen(grid, images, window, keep) if grid.periodic else images)


def latent(node: ProcessNodeConfig, image: Raster) -> Raster:
    """The image, mirrored about the threshold where need be, so that shapes print where it is at or above that."""
    return image if node.mask.drawn == "clear" else np.float32(2 * node.resist_threshold) - image


def seen(grid: Grid, values: Raster, window: Area, keep: Area) -> Raster:
    """The part `keep` of a raster over `window`, wrapping round if the grid does."""
    rows, columns = keep.within(window)
    if not grid.periodic:
        return values[..., rows, columns]
    (height, width), leading = values.shape[-2:], [(0, 0)] * (values.ndim - 2)
    below, left = max(-rows.start, 0), max(-columns.start, 0)
    wrapped = np.pad(
        values, [*leading, (below, max(rows.stop - height, 0)), (left, max(columns.stop - width, 0))], "wrap"
    )
    return np.ascontiguousarray(
        wrapped[..., rows.start + below : rows.stop + below, columns.start + left : columns.stop + left]
    )
