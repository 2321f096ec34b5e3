"""Close looks at one place: the target, the mask, and how it prints."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from halolith.calls.layouts import LayoutCalls
from halolith.calls.session import Stored
from halolith.contract.wire import Raster
from halolith.options import Options
from halolith.outcomes.results import Evaluation
from halolith.pictures.view import View
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.geometry_pb2 import BoxNm
from halolith.v1.process_pb2 import ProcessCorner

_PIXELS_PER_RESOLUTION = 36
_DRAWN_PX = 900


class Viewer:
    def __init__(
        self, client: LayoutCalls, target: Stored, mask: Stored, options: Options, evaluation: Evaluation
    ) -> None:
        self._client, self._node, self._extent = client, evaluation.response.node, evaluation.response.extent
        self._target, self._mask = (client.upload(layout, options.pixel_nm) for layout in (target, mask))
        self._target = options.as_target(self._target)
        self._target.layer = evaluation.response.layer or self._target.layer
        self._layers = [] if mask is target else list(evaluation.response.exposure_layers)
        self._mask = self._target if mask is target else _changed(self._mask, exposures=len(self._layers))
        self.resolution_nm = self._node.wavelength_nm / self._node.numerical_aperture
        pixel_nm = options.pixel_nm or self._node.pixel_size_nm
        pixel_nm /= 2 ** max(round(math.log2(pixel_nm * _PIXELS_PER_RESOLUTION / self.resolution_nm)), 0)
        self._options = replace(options, pixel_nm=pixel_nm, tile_size=None, halo=None, overlap=None)

    def around(self, x_nm: float, y_nm: float, width_nm: float, height_nm: float) -> View:
        half_x, half_y = width_nm / 2, height_nm / 2
        box = BoxNm(left_nm=x_nm - half_x, bottom_nm=y_nm - half_y, right_nm=x_nm + half_x, top_nm=y_nm + half_y)
        pixel_nm = max(width_nm, height_nm) / _DRAWN_PX
        target, mask = (self._client.rasterise(_within(one, box), pixel_nm) for one in (self._target, self._mask))
        if self._options.periodic_nm:
            return View(box, target, mask, self._period)
        exposures = [
            self._client.rasterise(_within(_changed(self._mask, layer=one, exposures=0), box), pixel_nm)
            if one
            else 0 * mask
            for one in self._layers
        ]
        return View(box, target, mask, self._simulate(_within(self._mask, box)) if np.any(mask) else None, exposures)

    def colours(self, view: View) -> list[tuple[Raster, pb.ImageFrame] | None]:
        """Each exposure's own nominal image in a view. None for one whose mask has nothing there."""
        masks = (_within(_changed(self._mask, layer=one, exposures=0), view.box) for one in self._layers)
        found = (
            self._client.simulate(mask, self._options) if own.any() else None
            for mask, own in zip(masks, view.exposures, strict=True)
        )
        return [(one.aerial, one.frame) if one else None for one in found]

    @cached_property
    def _period(self) -> tuple[Raster, pb.ImageFrame]:
        return self._simulate(self._mask, self._extent)

    def _simulate(self, mask: pb.LayoutSelection, centre_on: BoxNm | None = None) -> tuple[Raster, pb.ImageFrame]:
        found = self._client.simulate(mask, self._options, [ProcessCorner(), *self._node.corners], centre_on=centre_on)
        return found.images, found.frame


def _within(layout: pb.LayoutSelection, box: BoxNm) -> pb.LayoutSelection:
    chosen = pb.LayoutSelection()
    chosen.CopyFrom(layout)
    chosen.region.CopyFrom(box)
    return chosen


def _changed(layout: pb.LayoutSelection, exposures: int, layer: str = "") -> pb.LayoutSelection:
    (chosen := pb.LayoutSelection()).CopyFrom(layout)
    chosen.exposures, chosen.layer = exposures, layer or chosen.layer
    return chosen
