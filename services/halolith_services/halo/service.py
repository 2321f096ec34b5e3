"""HaloPlannerService: messages in, messages out."""

from __future__ import annotations

from dataclasses import replace

import grpc

from halolith.errors import require
from halolith.v1 import geometry_pb2, halo_pb2_grpc
from halolith.v1 import halo_pb2 as pb
from halolith_services.halo.planner import Choices, ModelField, make_plan, tile_memory_bytes
from halolith_services.halo.repeats import AxisRepeat, Repeats
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, given, node_message
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.server import Service

_MAX_REPEATS = 1000


class HaloPlannerService(Service, halo_pb2_grpc.HaloPlannerServiceServicer):
    FULL_NAME = "halolith.v1.HaloPlannerService"

    def __init__(self, limits: Limits) -> None:
        self._limits = limits

    def register(self, server: grpc.Server) -> None:
        halo_pb2_grpc.add_HaloPlannerServiceServicer_to_server(self, server)

    def ListNodes(self, request: pb.ListNodesRequest, context: grpc.ServicerContext) -> pb.ListNodesResponse:
        return pb.ListNodesResponse(nodes=map(node_message, NODES.values()))

    def PlanTiles(self, request: pb.PlanTilesRequest, context: grpc.ServicerContext) -> pb.PlanTilesResponse:
        node = chosen_node(request.node)
        named = request.model_name or request.receptive_field_px
        model = ModelField(request.model_name or "unnamed", request.receptive_field_px) if named else None
        pixel_nm = chosen_pixel_nm(node, given(request.options, "pixel_nm"))
        choices = (given(request.options, name) for name in ("tile_size_px", "halo_px", "overlap_px", "periodic_nm"))
        box = given(request, "extent")
        extent = box and (box.left_nm, box.bottom_nm, box.right_nm, box.top_nm)

        options = replace(Choices(pixel_nm, *choices), repeats=_repeats(request))
        plan = make_plan(node, model, options, extent, request.clip_to_extent, self._limits)

        message = pb.Plan(
            node=node_message(node),
            pixel_nm=pixel_nm,
            tile_size_px=plan.tile_size,
            halo_px=plan.halo_px,
            geometry=pb.TileGeometry.Value(f"TILE_GEOMETRY_{plan.geometry.upper()}"),
            origin_x_nm=plan.origin_nm[0],
            origin_y_nm=plan.origin_nm[1],
            columns=[pb.Span(**vars(span)) for span in plan.columns],
            rows=[pb.Span(**vars(span)) for span in plan.rows],
            provenance=plan.provenance,
            warnings=plan.warnings,
            halo_share=plan.halo_share,
            tile_memory_bytes=tile_memory_bytes(plan, node, pixel_nm),
        )
        if plan.clip:
            left, bottom, right, top = plan.clip
            message.clip.CopyFrom(geometry_pb2.BoxNm(left_nm=left, bottom_nm=bottom, right_nm=right, top_nm=top))
        return pb.PlanTilesResponse(plan=message)


def _repeats(request: pb.PlanTilesRequest) -> Repeats:
    columns, rows = (
        tuple(AxisRepeat(one.start_nm, one.stop_nm, one.pitch_nm, given(one, "beside_nm")) for one in along)
        for along in (request.column_repeats, request.row_repeats)
    )
    for field, along in (("column_repeats", columns), ("row_repeats", rows)):
        sound = all(
            -2e9 < start < stop < 2e9 and 0 < pitch < 2e9 and 0 <= (beside or 0) < 4e9
            for start, stop, pitch, beside in along
        )
        require(
            sound and len(along) <= _MAX_REPEATS,
            field,
            f"give at most {_MAX_REPEATS:,} repeats, each with its start before its stop, "
            "a pitch above zero, and no negative breadth beside it",
        )
    return Repeats(columns, rows, request.alignment_px or 1, request.keep_alignment)
