"""Scoring prints against a target in one tile."""

from __future__ import annotations

from copy import deepcopy
from itertools import chain

from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.exposure import TilePrint
from halolith_services.tiling.verify.check import TileView
from halolith_services.tiling.verify.faults import etch_faults, rule_faults
from halolith_services.tiling.verify.findings import TileFindings
from halolith_services.tiling.verify.inspection import Inspection
from halolith_services.tiling.verify.masks import CheckedMask

_HELD = 8  # more than the tiles of a plane's two borders that lie between one row's inside and the next


class Scorer:
    """The scorer of one flow's tiles. Where a tile's masks turn out to equal a recent one's, it images nothing."""

    def __init__(self) -> None:
        self._latest = OnceCache[TileFindings]("findings", _HELD)

    def score(self, view: TileView, *prints: TilePrint[CheckedMask]) -> TileFindings | None:
        """The findings on each print. None for a window that holds nothing."""
        masks = [one.mask for one in prints]
        if all(one.is_empty for one in (view.drawn, *masks)):
            return None
        rings = (
            (one.shapes.unit_nm, one.outline.ring_sizes.tobytes(), one.outline.vertices_nm.tobytes()) for one in masks
        )
        findings = deepcopy(self._latest.get(key_of(view, *chain(*rings)), lambda: self._inspect(view, prints)))
        for finding, mask in zip(findings, masks, strict=True):
            finding.found.shots = mask.shots()
            finding.found.hairlines.width_nm = view.check.target.drawn.width_nm
            for x_nm, y_nm in view.hairlines_nm:
                finding.found.hairlines.places.add(x_nm=x_nm, y_nm=y_nm)
        return findings

    def _inspect(self, view: TileView, prints: tuple[TilePrint[CheckedMask], ...]) -> TileFindings:
        node, target = view.grid.node, view.check.target
        inspection = Inspection.of(view, prints[0].mask.stand_in)
        zones, limit_nm = inspection.zones, view.check.yardstick.limit_nm
        lost = list(etch_faults(node, target.drawn, target.aim, limit_nm, view.grid.period_nm, zones))
        findings = TileFindings()
        for printed in prints:
            mask, aerials = printed.mask, printed.at_each_focus(node.process_window)
            broken = rule_faults(node, mask.merged, mask.shapes.unit_nm, view.checked_nm, mask.cut_nm, zones)
            faults = [*lost, *broken]
            findings.append(inspection.findings(aerials, mask.placed(), mask.is_in_core(), faults, view.check.maps))
        return findings
