"""The grid that prints are measured on."""

from __future__ import annotations

import math

import klayout.db as db

from halolith.v1 import halo_pb2, process_pb2
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, given
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.pipeline.planning import plan_request

_PIXELS_PER_RESOLUTION = 36  # twice as fine as a solver needs, whatever pixel the mask was made on
_CONTEXT_RESOLUTIONS = 4 / 3  # seen round each core: more than the largest EPE limit
_TILE_PX = 1536
_MASK_RESOLUTIONS = 3.5  # with the automatic halo, a mask reaches no further from its target


def fine_request(
    choice: process_pb2.NodeChoice, tiling: halo_pb2.TilingOptions | None, extent_nm: db.DBox, clip: bool
) -> halo_pb2.PlanTilesRequest:
    """Of the caller's `tiling`, only the pixel and the period count."""
    node, tiling = chosen_node(choice), tiling or halo_pb2.TilingOptions()
    pixel_nm = chosen_pixel_nm(node, given(tiling, "pixel_nm"))
    pixel_nm /= 2 ** max(round(math.log2(pixel_nm * _PIXELS_PER_RESOLUTION / node.resolution_nm)), 0)
    field_px = node.optical_radius_nm / pixel_nm + context_px(node, pixel_nm)
    options = halo_pb2.TilingOptions(pixel_nm=pixel_nm, periodic_nm=given(tiling, "periodic_nm"))
    if not tiling.HasField("periodic_nm") and field_px + 8 < _TILE_PX:
        options.tile_size_px = _TILE_PX
    return plan_request(choice, options, clip, extent_nm, field_px)


def covering(node: ProcessNodeConfig, target_nm: db.DBox, mask_nm: db.DBox) -> db.DBox:
    """What to plan a grid over, so that it holds both.

    As far as it can, this goes by the target alone. Then a job, which plans its check before there is a mask, has the
    very tiles that `evaluate` will have.
    """
    margin_nm = node.optical_radius_nm / 2  # the planner adds this, and half the context
    spare_nm = max(_MASK_RESOLUTIONS * node.resolution_nm - margin_nm, 0)
    usual_nm = target_nm.enlarged(spare_nm, spare_nm)
    margin_nm += _CONTEXT_RESOLUTIONS * node.resolution_nm / 4
    return usual_nm if mask_nm.inside(usual_nm.enlarged(margin_nm, margin_nm)) else usual_nm + mask_nm


def context_px(node: ProcessNodeConfig, pixel_nm: float) -> int:
    return math.ceil(_CONTEXT_RESOLUTIONS * node.resolution_nm / pixel_nm)
