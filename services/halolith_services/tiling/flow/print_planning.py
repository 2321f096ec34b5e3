"""Planning the flows that begin at finished masks, and end at their printed contours or at a check between those."""

from __future__ import annotations

from dataclasses import dataclass

from halolith.errors import require
from halolith.v1 import halo_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.area import Area
from halolith_services.geometry.boxes import box_from
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.process.messages import chosen_node, corner_from, node_message
from halolith_services.process.node import NOMINAL, MaskRules, ProcessCorner
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.exposure import Scanner
from halolith_services.tiling.flow import flows
from halolith_services.tiling.flow.areas import apart_from
from halolith_services.tiling.flow.checking import encoded
from halolith_services.tiling.flow.graph import Graph, Product, Task
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.layouts.library import frame_of, work_area
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.cutouts import Drawing
from halolith_services.tiling.tiles.grid import Grid, plan_request
from halolith_services.tiling.verify.zones import CUT_EDGE_RESOLUTIONS


@dataclass(frozen=True)
class Exposure:
    """A mask that is to be simulated, with its tiles and its corners."""

    shapes: Polygons
    grid: Grid
    corners: list[ProcessCorner]
    shown: Area
    """The part of the grid that its image has. That of a picture lies over the picture."""

    @classmethod
    def of(cls, planning: Planning, request: pb.SimulateLayoutRequest) -> Exposure:
        """The one that a caller asks for."""
        shapes = planning.library.mask(request.layout)
        whole, is_clipped, period_nm = frame_of(shapes), request.layout.HasField("region"), request.tiling.periodic_nm
        if request.HasField("centre_on"):
            extent = box_from(request.centre_on)
        elif whole and not (is_clipped or period_nm):
            extent, is_clipped = whole, True
        else:
            extent = work_area(shapes, request.layout, period_nm=period_nm)
        grid = planning.grid(plan_request(request.node, request.tiling, is_clipped, extent))
        require(not grid.blended, "tiling.overlap_px", "simulation needs a halo, not an overlap")
        corners = [corner_from(corner) for corner in request.corners] or [NOMINAL]
        grid.node.require_imageable(tuple(corners), "corners")
        return cls(shapes, grid, corners, grid.area_of(extent) & grid.whole if extent is whole else grid.whole)


@dataclass(frozen=True)
class PrintFlow:
    """Such a flow, with its graph and the tasks whose results it gives."""

    graph: Graph
    finals: list[Task]
    rules: PolygonRules
    output: OutputFormat | None = None
    """For contours, the form of their file."""
    judged_nm: BoxNm | None = None
    """For a check on a region, the part of it that is clear of its cut."""


def contour_flow(planning: Planning, request: pb.SimulateLayoutRequest) -> PrintFlow:
    """The flow that gives the records of what a mask prints at the first of some corners."""
    exposure, options = Exposure.of(planning, request), pb.MaskOptions(format=request.contours)
    grid, rules = exposure.grid, PolygonRules.of(exposure.grid, MaskRules(), options)
    output = OutputFormat.of(options, grid.node, rules.grid_nm, exposure.shapes.layer)
    scanner = Scanner(planning.peers, grid, planning.peers.source_digest())
    mask = Drawing(exposure.shapes, grid, file=key_of(request.layout))
    records = encoded(flows.contours(mask, scanner, exposure.corners[:1], rules), output, Stitching(grid, rules))
    graph = Graph(records, work=pb.RunStepRequest(contours=request), facts=(grid.plan, scanner))
    return PrintFlow(graph, _over(records, exposure.shapes), rules, output)


def check_flow(planning: Planning, request: pb.TapeoutRequest) -> PrintFlow:
    """The flow of a request's one check, between its two masks, which are finished."""
    require(len(request.masks) == 2 and len(request.checks) == 1, "check", "a step is of one check between two masks")
    library, specs = planning.library, [one.spec for one in request.masks]
    nodes = [chosen_node(one.node) for one in specs]
    drawn = [library.shapes(one.layout, apart=apart_from(one)) for one in specs]
    masks = [library.mask_or_nothing(one.finished, "finished") for one in request.masks]
    regions = [box_from(one.layout.region) for one in specs if one.layout.HasField("region")]
    extent_nm = regions[0] & regions[-1] if regions else drawn[0].extent_nm + masks[0].extent_nm

    # The two share their tiles, with the finer pixel and the wider halo.
    tiling = halo_pb2.TilingOptions(pixel_nm=min(one.pixel_size_nm for one in nodes))
    field_px = max(one.optical_radius_nm for one in nodes) / tiling.pixel_nm
    first = planning.grid(plan_request(specs[0].node, tiling, bool(regions), extent_nm, field_px))
    (plan := halo_pb2.Plan()).CopyFrom(first.plan)
    plan.node.CopyFrom(node_message(nodes[1]))
    digest, grids = planning.peers.source_digest(), (first, Grid(plan))
    exposed = [
        (Drawing(mask, grid, file=key_of(one.finished)), Scanner(planning.peers, grid, digest))
        for mask, grid, one in zip(masks, grids, request.masks, strict=True)
    ]
    rules = PolygonRules.of(first, MaskRules(), pb.MaskOptions())
    parts = flows.check_between(exposed, [Drawing(one, first) for one in drawn], request.checks[0], rules)
    graph = Graph(parts, work=pb.RunStepRequest(check=request), facts=(first.plan, digest))
    cut_nm = CUT_EDGE_RESOLUTIONS * max(one.resolution_nm for one in nodes)
    return PrintFlow(graph, _over(parts, masks[0]), rules, judged_nm=extent_nm.enlarged(-cut_nm) if regions else None)


def _over(product: Product[object], mask: Polygons) -> list[Task]:
    """A product's tasks wherever a mask may print."""
    return list(map(product, product.grid.reached_from(product.grid.occupied(mask.any_within))))
