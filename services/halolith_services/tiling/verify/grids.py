"""The grid that prints are measured on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

from halolith.v1 import halo_pb2, process_pb2
from halolith_services.geometry.area import Area
from halolith_services.geometry.polygons import Repeat
from halolith_services.geometry.types import BoxNm
from halolith_services.optics.sizes import fast_size
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, given
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.tiles.grid import Grid, plan_request

_PIXELS_PER_RESOLUTION = 36  # twice as fine as a solver needs, whatever pixel the mask was made on
_CONTEXT_RESOLUTIONS = 4 / 3  # seen round each core: more than the largest EPE limit
_TILE_PX = 1536
_SMOOTH_PIXELS_PER_RESOLUTION, _SMOOTH_WINDOW_PX = 10, 768
_MASK_RESOLUTIONS = 3.5  # with the automatic halo, a mask reaches no further from its target


def fine_request(
    choice: process_pb2.NodeChoice,
    tiling: halo_pb2.TilingOptions | None,
    extent_nm: BoxNm,
    clip: bool,
    mask_nm: BoxNm | None = None,
) -> halo_pb2.PlanTilesRequest:
    """What to ask the planner for the grid of a check. Of the caller's `tiling`, only the pixel and the period count.

    Unless the grid is bound to a region or a period, it covers `mask_nm` too.
    """
    node, tiling = chosen_node(choice), tiling or halo_pb2.TilingOptions()
    pixel_nm = chosen_pixel_nm(node, given(tiling, "pixel_nm"))
    pixel_nm /= 2 ** max(round(math.log2(pixel_nm * _PIXELS_PER_RESOLUTION / node.resolution_nm)), 0)
    field_px = node.optical_radius_nm / pixel_nm + context_px(node, pixel_nm)
    options = halo_pb2.TilingOptions(pixel_nm=pixel_nm, periodic_nm=given(tiling, "periodic_nm"))
    if not tiling.HasField("periodic_nm") and field_px + 8 < _TILE_PX:
        options.tile_size_px = _TILE_PX
    if mask_nm is not None and not (clip or tiling.HasField("periodic_nm")):
        extent_nm = _covering(node, extent_nm, mask_nm)
    return plan_request(choice, options, clip, extent_nm, field_px)


def smooth_request(node: process_pb2.ProcessNode, extent_nm: BoxNm, mask_nm: BoxNm) -> halo_pb2.PlanTilesRequest:
    """The same for the check of a die's smooth edges. Their prints have no corners, so its pixels are larger."""
    choice = process_pb2.NodeChoice(custom=node)
    config = chosen_node(choice)
    pixel_nm = float(f"{config.resolution_nm / _SMOOTH_PIXELS_PER_RESOLUTION:.2g}")
    field_px = config.optical_radius_nm / pixel_nm + context_px(config, pixel_nm)
    halo_px = 8 * math.ceil(field_px / 8)
    window_px = fast_size(max(_SMOOTH_WINDOW_PX, 8 * halo_px), 32)
    options = halo_pb2.TilingOptions(pixel_nm=pixel_nm, tile_size_px=window_px - 2 * halo_px)
    return plan_request(choice, options, False, _covering(config, extent_nm, mask_nm), field_px)


def repeats_of_mask(grid: Grid, drawn: Sequence[Repeat]) -> list[Repeat]:
    """Where the mask that is made on a grid repeats, given the drawing's repeats that the grid was cut for."""
    found = []
    for axis, spans in enumerate((grid.columns, grid.rows)):
        for step_px, run in groupby(spans, lambda span: span.repeat_px):
            if step_px and (inner := list(run)[1:-1]):  # the first and the last are stitched to tiles of another kind
                along, whole = (inner[0].core_start_px, inner[-1].core_stop_px), grid.whole
                band_nm = grid.box_nm(
                    Area.of((whole.x0, whole.x1), along) if axis else Area.of(along, (whole.y0, whole.y1))
                )
                box_nm = max((one.box_nm & band_nm for one in drawn if one.axis == axis), key=BoxNm.area)
                found.append(Repeat(box_nm, axis, step_px * grid.pixel_nm))
    return found


def _covering(node: ProcessNodeConfig, target_nm: BoxNm, mask_nm: BoxNm) -> BoxNm:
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
    """How far round a tile's core its print is looked at."""
    return math.ceil(_CONTEXT_RESOLUTIONS * node.resolution_nm / pixel_nm)
