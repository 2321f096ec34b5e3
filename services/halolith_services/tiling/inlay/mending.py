"""Mending a mask of polygons: in an area, beside shapes that are left as drawn, or where it fails its check."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from halolith_services.geometry.polygons import cut_off
from halolith_services.geometry.types import Box, Region
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.inlay.inlays import Inlay, Inlays
from halolith_services.tiling.inlay.judging import Judge, Standard
from halolith_services.tiling.inlay.refining import WATCHED_RESOLUTIONS
from halolith_services.tiling.inlay.scope import Scope
from halolith_services.tiling.inlay.solving import ZoneSolver
from halolith_services.tiling.inlay.workpiece import Workpiece, boxes_round
from halolith_services.tiling.tiles.cutouts import Cutout

FAULT_RESOLUTIONS = 2.5
"""How far round a fault the mask is solved again."""

_TOGETHER_RESOLUTIONS = 1.5  # areas within twice this of each other are solved as one


class Turn(NamedTuple):
    """How far beyond its core a tile mends, in pixels."""

    overlap_px: int
    """For an area that it shares with its neighbours. Each solves again across the border that the last one had."""
    whole_px: int
    """An area no wider than this is not shared, and falls to the tile that holds its middle."""


def mend_area(work: Workpiece, model: Model, moves: bool, scope: Scope, turn: Turn, area: Cutout) -> Inlays | None:
    """The inlays that solve the home tile's part of an area afresh."""
    allowed = scope.allowed(work)
    for zone in _zones(work, _share_of(work, area, turn), allowed):
        _solve_afresh(work, ZoneSolver(work, model, moves, zone, allowed), moves)
    return work.made or None


def mend_border(
    work: Workpiece, model: Model, moves: bool, scope: Scope, turn: Turn, area: Cutout, fixed: Cutout
) -> Inlays | None:
    """The inlays that settle the home tile's part of the area round some `fixed` shapes against those."""
    allowed = scope.allowed(work)
    for zone in _zones(work, _share_of(work, area, turn), allowed):
        if moves:  # edges can move only in a mask that keeps the rules, so the cut is first taken further out
            drawn = fixed.on_grid(work.unit_nm, work.near.phase_nm).merged()
            _lay(work, work.spliced(work.pieces(zone.bbox()).merged(), zone, allowed, fallback=drawn))
        _lay(work, ZoneSolver(work, model, moves, zone, allowed).from_where_it_is())
    return work.made or None


def mend_faults(
    work: Workpiece, model: Model, moves: bool, scope: Scope, turn: Turn, standard: Standard
) -> Inlays | None:
    """The inlays that solve the places round the home tile's faults afresh, as far as that leaves fewer."""
    judge, allowed = Judge(work, standard), scope.allowed(work)
    if (judged := scope.judged(work, work.near.home())) is None:
        return None
    squares = boxes_round(judge.score(judged).faults_nm, work.steps(FAULT_RESOLUTIONS), work.unit_nm)
    for zone in _zones(work, cut_off(squares.merged(), _home(work, turn.overlap_px)), allowed):
        watched = scope.judged(work, work.pixels(zone.bbox().enlarged(work.steps(WATCHED_RESOLUTIONS)))) or judged
        before, count = judge.score(watched), len(work.made)
        _solve_afresh(work, ZoneSolver(work, model, moves, zone, allowed), moves)
        after = judge.score(watched)
        if len(after.faults_nm) >= len(before.faults_nm) or after.rules_broken > before.rules_broken:
            del work.made[count:]
    return work.made or None


def _share_of(work: Workpiece, area: Cutout, turn: Turn) -> Region:
    """What falls to the home tile of an area, which is seen far enough to tell which of its pieces are small."""
    core, most = _home(work, 0), turn.whole_px * work.rules.pixel_nm / work.unit_nm
    shapes = area.on_grid(work.unit_nm, work.near.phase_nm).merged()
    small, large = shapes.split_with_bbox_max(0, round(most))
    middles = ((one, one.bbox().center()) for one in small.each())
    own = [one for one, at in middles if core.contains(at) and at.x < core.right and at.y < core.top]
    return Region(own) + cut_off(large.overlapping(Region(core)), _home(work, turn.overlap_px))


def _home(work: Workpiece, margin_px: int) -> Box:
    """The home tile's core with a margin."""
    return work.near.box_nm(work.near.home().grown(margin_px)).to_itype(work.unit_nm)


def _zones(work: Workpiece, area: Region, allowed: Region | None) -> Iterator[Region]:
    """The zones in an area, each made once the one before has been seen to."""
    area = area if allowed is None else area & allowed
    groups = area.extents().sized(work.steps(_TOGETHER_RESOLUTIONS)).merged()
    for group in sorted(groups.each(), key=lambda one: (one.bbox().bottom, one.bbox().left)):
        if not (zone := work.zone_in(area.inside(Region(group)), allowed)).is_empty():
            yield zone


def _solve_afresh(work: Workpiece, solver: ZoneSolver, moves: bool) -> None:
    _lay(work, solver.afresh())
    if moves:
        _lay(work, solver.from_where_it_is())


def _lay(work: Workpiece, inlay: Inlay | None) -> None:
    if inlay:
        work.made.append(inlay)
