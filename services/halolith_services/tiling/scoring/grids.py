"""The grid that prints are measured on."""

from __future__ import annotations

import math

import klayout.db as db

from halolith.v1 import halo_pb2, process_pb2
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, given
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.plans.planning import plan_request

_PIXELS_PER_RESOLUTION = 36  # twice as fine as a solver needs, whatever pixel the mask was made on
_CONTEXT_RESOLUTIONS = 4 / 3  # seen round each core: more than the largest EPE limit
_TILE_PX = 1536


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


def context_px(node: ProcessNodeConfig, pixel_nm: float) -> int:
    return math.ceil(_CONTEXT_RESOLUTIONS * node.resolution_nm / pixel_nm)
