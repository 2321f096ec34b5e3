"""Aerial images of parts of a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Generic, TypeVar

import numpy as np

from halolith.contract.outline import Outline
from halolith.contract.wire import LATTICE_MARGIN, Raster, lattice
from halolith.errors import NotReadyError
from halolith.v1.inference_pb2 import SimulateTileHeader
from halolith_services.compiled.prints import upsample
from halolith_services.geometry.area import Area
from halolith_services.geometry.tracer import LEVEL
from halolith_services.process.node import ProcessCorner, ProcessNodeConfig
from halolith_services.runtime.cancellation import current_cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.tiles.grid import Grid

MaskT = TypeVar("MaskT", bound=Excerpt, covariant=True)

_LEVELS = 8192  # rounding to these moves a contour by a thousandth of a pixel, and lets the raster compress
_SAMPLES_PER_RESOLUTION = 8  # four to the image's finest wave, from which any pixel follows to within 1e-5


@dataclass(frozen=True, repr=False)
class Scanner:
    """The optics of a grid's node, as inference simulates them. Its `repr` stands for that service's code."""

    peers: Peers
    grid: Grid
    source_digest: str = ""
    """If given, only a server that runs this source may answer."""
    compact: bool = False
    """Whether to image on a smaller grid, which is quicker and a little less exact."""

    def __repr__(self) -> str:
        return repr((self.source_digest, self.compact))

    def on(self, grid: Grid) -> Scanner:
        """The same service, for another grid."""
        return replace(self, grid=grid)

    def checking(self, grid: Grid) -> Scanner:
        """The same for a check's grid. A node's own kernels put no edge 0.001 nm elsewhere on the smaller grid."""
        return replace(self, grid=grid, compact=not (grid.periodic or grid.node.kernel_tables))

    def images(self, mask: Raster | Outline, window: Area, keep: Area, foci_nm: Sequence[float]) -> list[Raster]:
        """The image of `keep` at dose 1 for each focus. In a periodic grid, `keep` may reach beyond the window.

        An outline is from the window's corner. For a pair of rasters, the second one's images follow the first one's.
        """
        grid = self.grid
        octaves = int(math.log2(grid.node.resolution_nm / _SAMPLES_PER_RESOLUTION / grid.pixel_nm))
        step_px = 1 if grid.periodic else 1 << max(octaves, 0)
        header = SimulateTileHeader(
            window=grid.window_message(window, window if grid.periodic else keep),
            defocus_nm=foci_nm,
            step_px=step_px,
            compact=self.compact,
            height_px=window.shape[0],
            width_px=window.shape[1],
            source_digest=self.source_digest,
        )
        images = self.peers.simulate(header, mask, current_cancellation.get())
        if step_px == 1:
            return list(seen(grid, images, window, keep) if grid.periodic else images)
        if images.shape[1:] != tuple(len(lattice(one.start, one.stop, step_px)) for one in keep.within(window)):
            raise NotReadyError("an inference server is older than this tiler: upgrade it")
        rows, columns = (
            range(one.start % step_px, one.start % step_px + one.stop - one.start) for one in keep.within(window)
        )
        return [upsample(image, step_px, LATTICE_MARGIN, rows, columns) for image in images]


@dataclass(frozen=True)
class TilePrint(Generic[MaskT]):
    """How a mask prints in one tile. It is imaged only when asked, and at the corners that its reader wants."""

    mask: MaskT
    scanner: Scanner
    margin_px: int
    """How far round the tile's core the images reach."""

    def at_each_focus(self, corners: Sequence[ProcessCorner]) -> dict[float, Raster]:
        """The aerial image at dose 1, at each focus that the corners have. Several exposures give their `union`."""
        return union(self.scanner.grid.node, self.by_exposure(corners))

    def by_exposure(self, corners: Sequence[ProcessCorner]) -> list[dict[float, Raster]]:
        """The same for each exposure by itself."""
        foci_nm, tile = sorted({corner.defocus_nm for corner in corners}), self.mask.tile
        keep = tile.core.grown(self.margin_px)

        def imaged(mask: Excerpt) -> dict[float, Raster]:
            if (lit := mask.lit()) is None:
                return dict.fromkeys(foci_nm, np.full(keep.shape, self.scanner.grid.node.field_intensity, np.float32))
            return dict(zip(foci_nm, self.scanner.images(lit, tile.window, keep, foci_nm), strict=True))

        return list(map(imaged, self.mask.exposures))

    def at(self, corners: Sequence[ProcessCorner]) -> list[Raster]:
        """The aerial image at each corner, dose included."""
        aerials = self.at_each_focus(corners)
        return [aerials[corner.defocus_nm] * np.float32(corner.dose) for corner in corners]

    def as_pixels(self, corners: Sequence[ProcessCorner], at_every: bool, process: str) -> Raster:
        """A raster whose contour is the outline of what prints at any of some corners, or else `at_every` one.

        `process` stands for the node and the pixel, in a key.
        """
        node = self.scanner.grid.node
        images = [latent(node, image) for image in self.at(corners)]
        pixels = (np.min if at_every else np.max)(images, axis=0) * np.float32(LEVEL / node.resist_threshold)
        return np.round(pixels.clip(0, 1) * _LEVELS) / np.float32(_LEVELS)


def union(node: ProcessNodeConfig, exposures: Sequence[Mapping[float, Raster]]) -> dict[float, Raster]:
    """For each focus, the image that prints wherever that of any exposure does. Each has a resist of its own."""
    either = np.maximum if node.mask.drawn == "clear" else np.minimum
    return {focus: reduce(either, (one[focus] for one in exposures)) for focus in exposures[0]}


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
