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
from halolith_services.tiling.flow.colours import overlay_nm
from halolith_services.tiling.flow.dividing import divided
from halolith_services.tiling.flow.graph import Graph, Task
from halolith_services.tiling.flow.planning import Planning, epe_limit_nm, with_mask_rules
from halolith_services.tiling.flow.products import Findings, Target
from halolith_services.tiling.layouts.library import work_area
from halolith_services.tiling.layouts.reticles import scale_hint
from halolith_services.tiling.sparse.division import Division, Part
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
    check: Check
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
    """The last spans the layout."""
    mask: Polygons
    target: pb.LayoutSelection
    """With any colours that it takes in."""


class _Scoring:
    """The mask and the target that a request names, once they are found fit to be scored."""

    def __init__(self, planning: Planning, request: pb.EvaluateMaskRequest) -> None:
        self._planning, self._request, library = planning, request, planning.library
        require_bounds(request)
        self.mask = library.mask_or_nothing(written := _as_written(request), "mask")
        asked = pb.Exposures(count=len(self.mask.exposures) or written.exposures, recolour=request.exposures.recolour)
        self.selection = library.with_colours(request.target, asked, "target")
        self.drawn = library.shapes(self.selection, "target")
        self._choice = with_mask_rules(request.node, given(request, "mrc_nm"))
        node = chosen_node(self._choice)
        self._overlay_nm = overlay_nm(request.exposures, node)
        self._limit_nm = epe_limit_nm(request, node.resolution_nm)
        self.waived, self.limits = (
            library.waived(request.target, "target"),
            planning.limits(request.target, node, "target"),
        )
        self._extent_nm = work_area(self.drawn, request.target, "target", request.tiling.periodic_nm)
        mask_nm = self.mask.extent_nm
        hint = scale_hint(mask_nm, self.drawn.extent_nm, node.reduction) or "both must be in the same coordinates"
        require(
            mask_nm.empty() or mask_nm.overlaps(self._extent_nm),
            "mask",
            f"the mask lies wholly outside the target: {hint}",
        )
        self.grid = self._grid_over(self._extent_nm, request.target.HasField("region"), self.mask, self.drawn)
        self.scanner = Scanner(planning.peers, self.grid, planning.peers.source_digest())

    def whole(self) -> Scored:
        """All of the layout, on one grid."""
        target = Target.of(self.drawn, self.waived, self.grid.node, self.grid.period_nm, self.limits)
        cut_off = is_cut_off(self.mask, self._extent_nm)
        check = Check(target, self.grid, self._limit_nm, cut_off, maps=True, overlay_nm=self._overlay_nm)
        return self._scored(check, check.tiles)

    def in_part(self, division: Division, part: Part) -> list[Scored]:
        """Each copy of a part. All are seen in its frame, so those whose masks are alike share their findings."""
        turn = partial(Turned, by_nm=division.in_nm(part.copies[0].inverted()))
        judged_nm = BoxNm(part.rough.enlarged(division.margins.judged)) * self.drawn.unit_nm
        grid = self._grid_over(judged_nm, True, turn(self.mask), turn(self.drawn))
        limits = [(turn(marker), limit_nm) for marker, limit_nm in self.limits]
        target = Target.of(turn(self.drawn), self.waived and turn(self.waived), grid.node, None, limits)
        check = Check(target, grid, self._limit_nm, cut_off=False, maps=True)
        return [self._scored(check, check.tiles, division.in_nm(one)) for one in part.copies]

    def in_outskirts(self, outskirts: Outskirts) -> Scored:
        """All that lies outside the parts."""
        grid = self._planning.grid(smooth_request(self.grid.plan.node, self._extent_nm, self.mask.extent_nm))
        target = Target.of(self.drawn, self.waived, grid.node, None, self.limits, outskirts.judged_apart)
        return self._scored(
            Check(target, grid, self._limit_nm, cut_off=False, maps=True), partial(_outside, outskirts, grid)
        )

    def _grid_over(self, box_nm: BoxNm, clip: bool, mask: Polygons, drawn: Polygons) -> Grid:
        """It is cut for the mask's repeats. A mask that was flattened shows none, but may well have the drawing's."""
        asked = fine_request(self._choice, self._request.tiling, box_nm, clip, mask.extent_nm)
        tile_nm = asked.options.tile_size_px * asked.options.pixel_nm or chosen_node(self._choice).resolution_nm
        within_nm = box_from(asked.extent)
        return self._planning.grid(asked, mask.repeats(within_nm, tile_nm) or drawn.repeats(within_nm, tile_nm))

    def _scored(
        self, check: Check, tiles: Callable[[Polygons], Sequence[GridTile]], place_nm: PlacementNm | None = None
    ) -> Scored:
        mask = Turned(self.mask, place_nm.inverted()) if place_nm else self.mask
        uploaded = Drawing(
            mask, check.grid, file=key_of(_as_written(self._request), self._request.target, str(place_nm))
        )
        findings = flows.evaluate(uploaded, check, self.scanner, self._planning.store)
        return Scored(findings, check, partial(tiles, mask), place_nm or PlacementNm())


def evaluation_flow(
    planning: Planning, request: pb.EvaluateMaskRequest, on_progress: OnProgress, cancellation: Cancellation
) -> EvaluationFlow:
    """The flow that scores an uploaded mask."""
    scoring, scored = _Scoring(planning, request), list[Scored]()
    if not ((grid := scoring.grid).clip_nm or scoring.mask.exposures):
        markers = [scoring.waived, *(marker for marker, _ in scoring.limits)]
        outskirts, parts = divided(scoring.drawn, markers, grid, scoring.mask.unit_nm, True, on_progress, cancellation)
        if outskirts:
            for part in parts:
                cancellation.check()
                scored += scoring.in_part(outskirts.division, part)
            scored.append(scoring.in_outskirts(outskirts))
    scored = scored or [scoring.whole()]
    work, facts = pb.RunStepRequest(evaluation=request), (grid.plan, scoring.scanner)
    graph = Graph(*(one.findings for one in scored), work=work, facts=facts)
    return EvaluationFlow(graph, scored, scoring.mask, scoring.selection)


def _as_written(request: pb.EvaluateMaskRequest) -> pb.LayoutSelection:
    """A request's mask, with any number of exposures that the request gives."""
    (mask := pb.LayoutSelection()).CopyFrom(request.mask)
    mask.exposures = request.exposures.count or mask.exposures
    return mask


def _outside(outskirts: Outskirts, grid: Grid, mask: Polygons) -> list[GridTile]:
    """The tiles that may hold any of the drawing, or of a mask, outside the parts."""
    judged = outskirts.judged_apart
    masked = grid.occupied(lambda box_nm: mask.any_within(box_nm) and not judged.fills(box_nm))
    return grid.where(outskirts.reached(grid) | grid.marked(masked))
