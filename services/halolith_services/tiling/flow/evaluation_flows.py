"""From an uploaded mask and its target to the flow that scores it. A sparse die is divided as it is for a job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from halolith.errors import require
from halolith.options.correction import require_bounds
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_from
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.turned import Turned
from halolith_services.geometry.types import BoxNm, PlacementNm
from halolith_services.process.messages import chosen_node, given
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.exposure import Scanner
from halolith_services.tiling.flow import flows
from halolith_services.tiling.flow.dividing import divided
from halolith_services.tiling.flow.graph import Graph, Task
from halolith_services.tiling.flow.planning import Planning, epe_limit_nm, with_mask_rules
from halolith_services.tiling.flow.products import Findings, Target
from halolith_services.tiling.layouts.library import work_area
from halolith_services.tiling.layouts.reticles import scale_hint
from halolith_services.tiling.sparse.outskirts import Outskirts
from halolith_services.tiling.tiles.cutouts import Drawing
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.tiles.parallel import OnProgress
from halolith_services.tiling.verify.check import Check
from halolith_services.tiling.verify.grids import fine_request, smooth_request
from halolith_services.tiling.verify.zones import is_cut_off


@dataclass(frozen=True)
class Scored:
    """The findings in all of a layout, in one copy of a part, or in a die's outskirts."""

    findings: Findings
    tiles: Callable[[], Sequence[GridTile]]
    place_nm: PlacementNm
    """From their grid to the layout."""

    def tasks(self) -> list[Task]:
        """Those that give them."""
        return list(map(self.findings, self.tiles()))


@dataclass(frozen=True)
class EvaluationFlow:
    """An evaluation's flow, with its graph."""

    graph: Graph
    scored: Sequence[Scored]
    check: Check
    """The one that spans the layout."""
    mask: Polygons


def evaluation_flow(
    planning: Planning, request: pb.EvaluateMaskRequest, on_progress: OnProgress, cancellation: Cancellation
) -> EvaluationFlow:
    """The flow that scores an uploaded mask."""
    library, tiling, has_region = planning.library, request.tiling, request.target.HasField("region")
    drawn, mask = library.shapes(request.target, "target"), library.mask_or_nothing(request.mask, "mask")
    require_bounds(request)
    node = chosen_node(choice := with_mask_rules(request.node, given(request, "mrc_nm")))
    limit_nm, waived = epe_limit_nm(request, node.resolution_nm), library.waived(request.target, "target")
    extent_nm, mask_nm = work_area(drawn, request.target, "target", tiling.periodic_nm), mask.extent_nm
    hint = scale_hint(mask_nm, drawn.extent_nm, node.reduction) or "both must be in the same coordinates"
    require(mask_nm.empty() or mask_nm.overlaps(extent_nm), "mask", f"the mask lies wholly outside the target: {hint}")

    def fine(shapes: Polygons, box_nm: BoxNm, clip: bool) -> Grid:
        asked = fine_request(choice, tiling, box_nm, clip, shapes.extent_nm)
        tile_nm = asked.options.tile_size_px * asked.options.pixel_nm or node.resolution_nm
        return planning.grid(asked, shapes.repeats(box_from(asked.extent), tile_nm))

    grid, limits = fine(mask, extent_nm, has_region), planning.limits(request.target, node, "target")
    scanner, markers = (
        Scanner(planning.peers, grid, planning.peers.source_digest()),
        [waived, *(one for one, _ in limits)],
    )
    outskirts, parts = (
        (None, [])
        if has_region or grid.periodic
        else divided(drawn, markers, grid, mask.unit_nm, True, on_progress, cancellation)
    )

    def scored(
        check: Check, tiles: Callable[[Polygons], Sequence[GridTile]], place_nm: PlacementNm | None = None
    ) -> Scored:
        own = Turned(mask, place_nm.inverted()) if place_nm else mask
        uploaded = Drawing(own, check.grid, file=key_of(request.mask, request.target, str(place_nm)))
        return Scored(
            flows.evaluate(uploaded, check, scanner, planning.store), partial(tiles, own), place_nm or PlacementNm()
        )

    if outskirts is None:
        target = Target.of(drawn, waived, grid.node, grid.period_nm, limits)
        check = Check(target, grid, limit_nm, is_cut_off(mask, extent_nm), maps=True)
        found = [scored(check, check.tiles)]
    else:
        found, division = [], outskirts.division
        for part in parts:
            cancellation.check()
            turn = partial(Turned, by_nm=division.in_nm(part.copies[0].inverted()))
            own = fine(turn(mask), BoxNm(part.rough.enlarged(division.margins.judged)) * drawn.unit_nm, clip=True)
            target = Target.of(
                turn(drawn), waived and turn(waived), node, None, [(turn(one), nm) for one, nm in limits]
            )
            check = Check(target, own, limit_nm, cut_off=False, maps=True)
            found += (scored(check, check.tiles, division.in_nm(one)) for one in part.copies)
        target = Target.of(drawn, waived, node, None, limits, outskirts.judged_apart)
        check = Check(
            target, planning.grid(smooth_request(grid.plan.node, extent_nm, mask_nm)), limit_nm, False, maps=True
        )
        found.append(scored(check, partial(_outside, outskirts, check.grid)))
    graph = Graph(
        *(one.findings for one in found), work=pb.RunStepRequest(evaluation=request), facts=(grid.plan, scanner)
    )
    return EvaluationFlow(graph, found, check, mask)


def _outside(outskirts: Outskirts, grid: Grid, mask: Polygons) -> list[GridTile]:
    """The tiles that may hold any of the drawing, or of a mask, outside the parts."""
    judged = outskirts.judged_apart
    masked = grid.occupied(lambda box_nm: mask.any_within(box_nm) and not judged.fills(box_nm))
    return grid.where(outskirts.reached(grid) | grid.marked(masked))
