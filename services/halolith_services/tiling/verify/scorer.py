"""Scoring prints against a target in one tile."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.exposure import TilePrint
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.verify.check import TileView
from halolith_services.tiling.verify.faults import etch_faults, rule_faults
from halolith_services.tiling.verify.findings import TileFindings
from halolith_services.tiling.verify.inspection import Inspection
from halolith_services.tiling.verify.masks import CheckedMask

_HELD = 64


class Scorer:
    """The scorer of one flow's tiles.

    A task's key says how its masks were made. Findings are also kept by what the masks turn out to hold, so a window
    is imaged only once however its polygons came about: in an array, or in a mask and in the mended one after it.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._latest = store, OnceCache[bytes]("findings", _HELD)

    def score(self, view: TileView, *prints: TilePrint[CheckedMask]) -> TileFindings | None:
        """The findings on each print. None for a window that holds nothing."""
        masks = [one.mask for one in prints]
        if not any(one.digest for one in masks) and view.drawn.is_empty:
            return None
        key = key_of(view, prints[0].scanner, *(one.digest for one in masks))
        findings = TileFindings.decode(self._latest.get(key, partial(self._kept, key, view, prints)))
        for finding, mask in zip(findings, masks, strict=True):
            finding.found.shots = mask.shots() if view.in_plane or view.check.is_smooth else finding.found.shots
            finding.found.hairlines.width_nm = view.check.target.drawn.width_nm
            for x_nm, y_nm in view.hairlines_nm:
                finding.found.hairlines.places.add(x_nm=x_nm, y_nm=y_nm)
        return findings

    def _kept(self, key: str, view: TileView, prints: Sequence[TilePrint[CheckedMask]]) -> bytes:
        path = f"pieces/{key[:2]}/{key}"
        if data := self._store.get(path):
            return data
        findings = inspected(view, prints)
        for finding, printed in zip(findings, prints, strict=True):
            finding.found.shots = printed.mask.shots()
        self._store.put(path, data := findings.encode())
        return data


def inspected(view: TileView, prints: Sequence[TilePrint[CheckedMask]]) -> TileFindings:
    """The errors and the faults of some prints in one view."""
    node, target = view.grid.node, view.check.target
    inspection = Inspection.of(view, prints[0].mask.stand_in)
    zones, limit_nm = inspection.zones, view.check.yardstick.limit_nm
    lost = list(etch_faults(node, target.drawn, target.aim, limit_nm, view.grid.period_nm, zones))
    findings = TileFindings()
    for printed in prints:
        mask, aerials, faults = printed.mask, printed.by_exposure(node.process_window), list(lost)
        for one in mask.exposures:
            faults += rule_faults(node, one.merged, one.shapes.unit_nm, view.checked_nm, one.cut_nm, zones)
        findings.append(inspection.findings(aerials, mask.placed(), mask.is_in_core(), faults, view.check.maps))
    return findings
