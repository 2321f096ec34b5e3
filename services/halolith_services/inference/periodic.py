"""The optics behind `halolith.Simulator`: periodic windows of any shape, imaged in the caller's own process."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from halolith.errors import require
from halolith.v1 import process_pb2
from halolith_services.backends.choice import as_tensor, namespace
from halolith_services.backends.lazy_torch import Tensor, has_torch, torch
from halolith_services.inference.kernel_cache import edge_filters, in_process, node_imager
from halolith_services.optics.arrays import Reals
from halolith_services.optics.compiled_imaging import CompiledImaging
from halolith_services.optics.imaging import HopkinsImager
from halolith_services.optics.point_kernels import PointKernels
from halolith_services.optics.sizes import Shape, fast_size
from halolith_services.optics.source import as_array, cell_centres
from halolith_services.optics.windows import WindowKernels
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, node_message
from halolith_services.process.node import ProcessCorner

_LEAST_KERNELS, _LEAST_RADIUS_RESOLUTIONS = 192, 10  # a job's tiles do with fewer, since only their edges count
_LEAST_PIXELS_PER_RESOLUTION = 4  # the image's finest wave is half a λ/NA long
_IMAGERS_HELD, _POINT_IMAGERS_HELD = 16, 4
_MOST_POINTS_ACROSS = 31  # the cells of a coarser source are split
_MOST_POINT_VALUES = 1 << 26  # source points x frequencies. A point has up to 18 spectra


class PeriodicOptics:
    """One node's optics on one pixel. Its imagers are built once for each shape, focus and device."""

    def __init__(self, choice: process_pb2.NodeChoice, pixel_nm: float | None) -> None:
        node = chosen_node(choice)
        self.message, self.pixel_nm = node_message(node), chosen_pixel_nm(node, pixel_nm)
        coarsest_nm = node.resolution_nm / _LEAST_PIXELS_PER_RESOLUTION
        require(
            self.pixel_nm <= coarsest_nm,
            "pixel_nm",
            f"a {self.pixel_nm:g} nm pixel cannot hold an image of {node.name}: use {coarsest_nm:.3g} nm or less, "
            f"such as its own {node.pixel_size_nm:g} nm",
        )
        if not node.kernel_tables:
            radius_nm = max(node.optical_radius_nm, _LEAST_RADIUS_RESOLUTIONS * node.resolution_nm)
            node = replace(node, kernel_count=max(node.kernel_count, _LEAST_KERNELS), optical_radius_nm=radius_nm)
        self._choice, self._node = choice, node
        self._imager = lru_cache(_IMAGERS_HELD)(self._new_imager)
        self._point_imager = lru_cache(_POINT_IMAGERS_HELD)(self._new_point_imager)

    def __reduce__(self) -> tuple[type[PeriodicOptics], tuple[process_pb2.NodeChoice, float]]:
        """A copy for another process builds its own imagers."""
        return PeriodicOptics, (self._choice, self.pixel_nm)

    def source(self, size: int) -> Reals:
        """The node's source as an array."""
        self._require_source()
        return as_array(self._node.source, size).astype(np.float32)

    def image(self, masks: Any, defocus_nm: float) -> Any:
        """The images of an array or a tensor of floats `[..., y, x]`, at dose 1."""
        is_array = isinstance(masks, np.ndarray)
        imager = self._imager(tuple(masks.shape[-2:]), defocus_nm, "cpu" if is_array else str(masks.device))
        return (imager if is_array else imager.in_torch).image(_sampled(masks, imager))[..., 0, :, :]

    def image_under(self, source: Any, masks: Any, defocus_nm: float) -> Any:
        """The same under another source, by Abbe's sum. It is a tensor if either is one. A clear field is still 1."""
        require(has_torch(), "source", "a source of your own needs torch: install it, or put the source in a node file")
        tensors = [one for one in (masks, source) if not isinstance(one, np.ndarray)]
        device = str(tensors[0].device) if tensors else "cpu"
        source, masks = as_tensor(source).to(device), as_tensor(masks).to(device)
        imager, cell, clear = self._point_imager(tuple(masks.shape[-2:]), defocus_nm, device, len(source))
        weights = source.flatten()[cell]
        total = (weights * clear).sum()
        require(total > 0, "source", "no light from this source passes the lens: light some cells within σ = 1")
        images = imager.in_torch.weighted_image(_sampled(masks, imager), weights / total)[..., 0, :, :]
        return images if tensors else images.numpy()

    def _new_imager(self, shape: Shape, defocus_nm: float, device: str) -> HopkinsImager:
        self._node.require_imageable((ProcessCorner(defocus_nm=defocus_nm),), "defocus_nm")
        imager = node_imager(self._node, (defocus_nm,), shape, self.pixel_nm, True, device)
        require(
            CompiledImaging.can_take(imager) or has_torch(),
            "masks",
            f"without torch, a window of {shape[0]} x {shape[1]} pixels cannot be imaged: "
            f"use {fast_size(max(shape[0], 64))} x {fast_size(max(shape[1], 64))}, or install torch",
        )
        return imager

    def _new_point_imager(
        self, shape: Shape, defocus_nm: float, device: str, size: int
    ) -> tuple[HopkinsImager, Tensor, Tensor]:
        self._require_source()
        node, window_nm = self._node, (shape[0] * self.pixel_nm, shape[1] * self.pixel_nm)
        filters = edge_filters(node.optics) if node.mask.stack else None
        split, orders = max(_MOST_POINTS_ACROSS // size, 1), math.prod(window_nm) * (4 / node.resolution_nm) ** 2
        require(
            orders * (size * split) ** 2 <= _MOST_POINT_VALUES,
            "source",
            f"Abbe's sum over {size} x {size} cells would not fit in memory for this window: make either smaller",
        )
        points = cell_centres(size * split).reshape(-1, 2)
        cells = np.arange(size**2).reshape(size, size).repeat(split, 0).repeat(split, 1).ravel()
        found = PointKernels.of(node.optics, filters, defocus_nm + node.focus_offset_nm, window_nm, points)
        lens = replace(
            HopkinsImager.exact(WindowKernels([found.kernels], (1, 1), device), shape), pixel_nm=self.pixel_nm
        )
        with torch.inference_mode(False):
            cell, clear = (torch.from_numpy(one).to(device) for one in (cells[found.point], found.clear))
        return in_process(lens, node), cell, clear

    def _require_source(self) -> None:
        require(not self._node.kernel_tables, "source", "kernel tables have no source to change: use a node")


def _sampled(mask: Any, imager: HopkinsImager) -> Any:
    """Samples with the spectrum of a mask whose pixels are squares. A thick mask's imager sees to that itself.

    A square spreads its light by 1/12 of a pixel², as a variance. Where an edge crosses one, its open share g lies
    against the more open neighbour, which gives it a first moment of g(1 − g)/2.
    """
    if imager.sees_edges:
        return mask
    samples, spread, moment = mask * (5 / 6), mask * (1 / 24), mask * (0.25 - 0.25 * mask)
    for axis in (-1, -2):
        leaning = moment * (_rolled(mask, -1, axis) - _rolled(mask, 1, axis))
        samples += _rolled(spread + leaning, 1, axis)
        samples += _rolled(spread - leaning, -1, axis)
    return samples


def _rolled(values: Any, by: int, axis: int) -> Any:
    """NumPy's own `roll` would take longer than a small window's optics."""
    later = (slice(None),) * (-1 - axis)
    return namespace(values).concatenate([values[..., -by:, *later], values[..., :-by, *later]], axis)
