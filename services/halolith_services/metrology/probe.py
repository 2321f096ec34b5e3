"""Sampling a mask's aerial image at scattered points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy

from halolith.contract.moves import Points
from halolith.contract.wire import Raster
from halolith.v1 import halo_pb2, process_pb2
from halolith_services.geometry.area import Area
from halolith_services.geometry.boxes import box_round
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.process.messages import node_message
from halolith_services.process.node import ProcessCorner, ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.exposure import Scanner, TilePrint
from halolith_services.tiling.flow import flows
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.running.at_hand import results_of
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.tiles.parallel import OnProgress
from halolith_services.tiling.verify.grids import context_px, fine_request
from halolith_services.tiling.verify.prints import intensity_at

_FOCI_AT_ONCE = 3  # bounds the memory of a window's kernels and images
_CLUSTER_PX = 256
_SPLINE_PX = 8  # beyond a point, that its interpolation feels
_SIZE_STEP_PX = 64  # so that windows share sizes, and with them kernels


@dataclass(frozen=True)
class Probe:
    """A sampler of a mask's aerial image at any points, which images only the tiles that hold some of them."""

    planning: Planning
    on_progress: OnProgress
    cancellation: Cancellation
    tiling: halo_pb2.TilingOptions | None = None
    period_about_nm: BoxNm | None = None
    """The box that the period is centred on. None unless the mask is periodic."""
    compact: bool = False
    """Whether to image on a smaller grid, which is quicker and a little less exact."""

    def period_nm(self, node: ProcessNodeConfig) -> BoxNm | None:
        """The box that the mask repeats in, or None if it is not periodic."""
        return self._grid(node, self.period_about_nm).period_nm if self.period_about_nm else None

    def _grid(self, node: ProcessNodeConfig, extent_nm: BoxNm) -> Grid:
        return self.planning.grid(
            fine_request(process_pb2.NodeChoice(custom=node_message(node)), self.tiling, extent_nm, False)
        )

    def sample(
        self,
        node: ProcessNodeConfig,
        mask: Polygons,
        points: Points,
        foci_nm: Sequence[float] = (0.0,),
        blurs_nm: Sequence[float] = (0.0,),
        step: str = "imaging",
    ) -> Raster:
        """The aerial image at dose 1 at some points, as `[blur, focus, *points.shape]`.

        Each blur comes on top of the node's own. Progress is reported under the name `step`.
        """
        return self.samples([node], mask, points, foci_nm, blurs_nm, step)[0]

    def samples(
        self,
        nodes: Sequence[ProcessNodeConfig],
        mask: Polygons,
        points: Points,
        foci_nm: Sequence[float],
        blurs_nm: Sequence[float],
        step: str,
    ) -> Raster:
        """The same for each of some nodes that differ only in their mask blanks, and so share each window's kernels."""
        flat = points.ravel()
        box = box_round(flat).enlarged(1, 1)
        grids = [self._grid(one, self.period_about_nm or box) for one in nodes]
        node, grid = nodes[0], grids[0]
        flat_px = (flat - complex(grid.plan.origin_x_nm, grid.plan.origin_y_nm)) / grid.pixel_nm
        if grid.periodic:
            flat_px = flat_px.real % grid.plan.tile_size_px + 1j * (flat_px.imag % grid.plan.tile_size_px)
        owners = _owners(grid, flat_px)
        values = np.empty((len(nodes), len(blurs_nm), len(foci_nm), len(flat)), np.float32)

        blur_px = 8 * math.ceil(max(blurs_nm) / grid.pixel_nm / 2)  # four σ, in sizes that transform fast
        scanners = [Scanner(self.planning.peers, its, compact=self.compact) for its in grids]

        def round_points(number: int) -> GridTile:
            """A tile of the grid, cut down to what its points need."""
            tile = grid.at(*divmod(number, len(grid.columns)))
            core = _around(flat_px[owners == number], _SIZE_STEP_PX).grown(context_px(node, grid.pixel_nm) + blur_px)
            window = tile.window if grid.periodic else core.grown(math.ceil(node.optical_radius_nm / grid.pixel_nm))
            return replace(tile, core=core, window=window)

        def sample(tile_print: TilePrint[Excerpt]) -> None:
            tile = tile_print.mask.tile
            own = np.flatnonzero(owners == tile.row * len(grid.columns) + tile.column)
            patches = [
                (own[some], _around(flat_px[own[some]], 16).grown(blur_px + _SPLINE_PX) & tile.core)
                for some in _clusters(flat_px[own])
            ]
            for first, (which, scanner) in product(range(0, len(foci_nm), _FOCI_AT_ONCE), enumerate(scanners)):
                corners = [ProcessCorner(defocus_nm=focus) for focus in foci_nm[first : first + _FOCI_AT_ONCE]]
                images = replace(tile_print, scanner=scanner).at_each_focus(corners)
                for (index, corner), (some, patch) in product(enumerate(corners, first), patches):
                    image = images[corner.defocus_nm][patch.within(tile.core)]
                    blurred = _blurred(image, np.divide(blurs_nm, grid.pixel_nm))
                    at = flat_px[some] - complex(patch.x0, patch.y0)
                    values[which][:, index, some] = [intensity_at(image, at) for image in blurred]

        tiles = list(map(round_points, np.unique(owners).tolist()))
        sampled = flows.measure(mask, scanners[0], sample)
        for done, _ in enumerate(results_of(sampled, tiles, self.planning.peers.imaging_at_once, self.cancellation), 1):
            self.on_progress(step, done, len(tiles))
        return values.reshape(*values.shape[:3], *points.shape)


def _owners(grid: Grid, points_px: Points) -> np.ndarray:
    """The number of the tile that holds each point."""
    rows, columns = (
        np.searchsorted([span.core_start_px for span in spans[1:]], along, "right")
        for spans, along in ((grid.plan.rows, points_px.imag), (grid.plan.columns, points_px.real))
    )
    return rows * len(grid.plan.columns) + columns


def _clusters(points_px: Points) -> list[np.ndarray]:
    """The indices of the points in each square of a coarse grid. Only the pixels round those need be blurred."""
    squares = points_px.real // _CLUSTER_PX + 1j * (points_px.imag // _CLUSTER_PX)
    return [np.flatnonzero(squares == one) for one in np.unique(squares)]


def _around(points_px: Points, step_px: int) -> Area:
    x0, y0 = math.floor(points_px.real.min()), math.floor(points_px.imag.min())
    spans = (points_px.real.max() - x0, points_px.imag.max() - y0)
    width, height = (step_px * (int(span) // step_px + 1) for span in spans)
    return Area(x0, y0, x0 + width, y0 + height)


def _blurred(image: Raster, sigmas_px: np.ndarray) -> Raster:
    """The image under each of some Gaussian blurs, by a cosine transform, which is exact for a σ under a pixel too."""
    if not sigmas_px.any():
        return np.stack([image] * len(sigmas_px))
    along_y, along_x = (
        np.exp(-(np.outer(np.pi * sigmas_px / n, np.arange(n)) ** 2) / 2, dtype=np.float32) for n in image.shape
    )
    return scipy.fft.idctn(scipy.fft.dctn(image) * along_y[:, :, None] * along_x[:, None], axes=(1, 2))
