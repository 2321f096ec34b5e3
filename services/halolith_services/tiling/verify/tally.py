"""Adding tiles' findings up."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from itertools import islice, product

import numpy as np

from halolith.contract.moves import Floats
from halolith.v1 import inference_pb2, process_pb2
from halolith.v1 import metrics_pb2 as pb
from halolith.verdicts.hotspots import KINDS
from halolith.verdicts.verdict import Verdict
from halolith_services.geometry.types import BoxNm
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.verify.epe import EpeTally, Yardstick, latitude_pct
from halolith_services.tiling.verify.findings import MaskFindings
from halolith_services.tiling.verify.ledger import MAX_PLACES_OF_A_KIND, Ledger, moved
from halolith_services.tiling.verify.strays import STRAY_RESOLUTIONS

_WORST_SITES = 50
_WAIVED_OF_A_KIND = 200  # more could make the answer too large for a message
_MAP_CELLS = 128
_HAIRLINES = 100

Seams = tuple[Sequence[float], Sequence[float]]
"""Their x, and their y."""


class Tally:
    """The findings on one mask, added up over its tiles."""

    def __init__(
        self,
        node: ProcessNodeConfig,
        yardstick: Yardstick,
        extent_nm: BoxNm,
        cut_edge_nm: float,
        waives: bool,
        seams_nm: Seams | None = None,
    ) -> None:
        """Only given `seams_nm` does it map the errors, and tell apart those within λ/NA of a seam."""
        self._yardstick, self._near_nm = yardstick, node.resolution_nm
        rules = process_pb2.PrintRules(**asdict(replace(node.print_rules, max_epe_nm=yardstick.limit_nm)))
        self._totals = pb.Metrics(epe_limit_nm=yardstick.limit_nm, print_rules=rules, not_checked=_not_checked(node))
        self._totals.stray_limit_nm, self._totals.least_pitch_nm = (
            STRAY_RESOLUTIONS * self._near_nm,
            node.least_pitch_nm,
        )
        self._waives, self._filled = waives, np.zeros(2, bool)
        self._cut_edge = pb.CutEdge(width_nm=cut_edge_nm)
        self._all, self._over_corners, self._at_cut, self.at_seams, self.elsewhere = (
            EpeTally(yardstick) for _ in range(5)
        )
        self._seams_nm = [np.sort([-np.inf, *lines, np.inf]) for lines in seams_nm or ()]
        self._corner_nm = np.array([extent_nm.left, extent_nm.bottom])
        self._cell_nm = max(max(extent_nm.width(), extent_nm.height()) / _MAP_CELLS, self._near_nm / 2)
        self._map = np.full([math.ceil(side / self._cell_nm) for side in (extent_nm.height(), extent_nm.width())], -1.0)
        self._faults, self._cut_faults, self._waived_faults, self._worst_sites = (Ledger() for _ in range(4))

    def add(self, findings: MaskFindings, corners_nm: Floats) -> None:
        """Count the same findings in each of the tiles whose cores have these lower left corners."""
        totals, found, times = self._totals, findings.found, len(corners_nm)
        for field in ("l2_nm2", "pvb_nm2", "shots", "epe_sites", "epe_violations"):
            setattr(totals, field, getattr(totals, field) + times * getattr(found, field))
        self._cut_edge.epe_violations += times * found.cut_edge.epe_violations
        self._filled |= findings.filled
        if found.exposures > totals.exposures:
            totals.least_pitch_nm /= found.exposures
            totals.exposures, totals.overlay_nm = found.exposures, found.overlay_nm

        for tally, summary in zip((self._all, self._over_corners, self._at_cut), findings.errors, strict=True):
            tally.add(summary, times)
        for corner_nm in corners_nm if self._seams_nm else ():
            self._map_errors(findings.sites[:, :2] + corner_nm, findings.sites[:, 2])
        if found.HasField("window"):
            self._narrow_window(found.window, corners_nm[0])

        if found.hairlines.places:
            self._add_hairlines(found.hairlines, corners_nm)
        self._faults.add(found.hotspots, corners_nm)
        self._cut_faults.add(found.cut_edge.hotspots, corners_nm)
        self._waived_faults.add(found.waived.hotspots, corners_nm)
        self._worst_sites.add(found.worst_sites, corners_nm)

    def metrics(self, limits_nm: Mapping[str, float], made_by: inference_pb2.ModelChoice | None = None) -> pb.Metrics:
        """The totals, the worst places and the verdict, under some markers' limits, for a mask that a model made."""
        metrics = pb.Metrics(
            epe=self._all.message(),
            epe_over_corners=self._over_corners.message(),
            hotspots=self._faults.listed(),
            worst_sites=self._worst_sites.listed(_WORST_SITES),
            empty_mask=bool(self._filled[0] and not self._filled[1]),
            made_by=made_by,
            epe_limits_nm=limits_nm,
        )
        metrics.MergeFrom(self._totals)
        for kind, counted in KINDS.items():
            setattr(metrics, counted.field, self._faults.counts[kind])
        if self._cut_edge.width_nm:
            metrics.cut_edge.CopyFrom(self._cut_edge)
            metrics.cut_edge.defects = self._cut_faults.counts.total()
            metrics.cut_edge.hotspots.extend(self._cut_faults.listed()[:MAX_PLACES_OF_A_KIND])
            metrics.cut_edge.epe.CopyFrom(self._at_cut.message())
        if self._waives:
            waived = self._waived_faults
            metrics.waived.CopyFrom(pb.Waived(faults=waived.counts.total(), hotspots=waived.listed(_WAIVED_OF_A_KIND)))
        Verdict(metrics).stamp()
        return metrics

    def epe_map(self) -> pb.EpeMap:
        """The worst edge error in each cell of a coarse grid."""
        return pb.EpeMap(cell_nm=self._cell_nm, columns=self._map.shape[1], worst_nm=self._map.ravel().tolist())

    def _map_errors(self, places: Floats, errors: Floats) -> None:
        at_seam = np.zeros(len(errors), bool)
        for lines, place in zip(self._seams_nm, places.T, strict=True):
            at_seam |= lines[np.searchsorted(lines, place - self._near_nm)] <= place + self._near_nm
        self.at_seams.add(self.at_seams.summary(errors[at_seam]))
        self.elsewhere.add(self.elsewhere.summary(errors[~at_seam]))
        columns, rows = (
            ((places - self._corner_nm) // self._cell_nm).astype(int).clip(0, np.array(self._map.shape[::-1]) - 1).T
        )
        np.maximum.at(self._map, (rows, columns), abs(errors))

    def _add_hairlines(self, found: pb.Hairlines, corners_nm: Floats) -> None:
        total = self._totals.hairlines
        total.width_nm, total.count = found.width_nm, total.count + len(found.places) * len(corners_nm)
        for (x_nm, y_nm), at in islice(product(corners_nm, found.places), _HAIRLINES - len(total.places)):
            total.places.add(x_nm=round(x_nm + at.x_nm, 4), y_nm=round(y_nm + at.y_nm, 4))

    def _narrow_window(self, found: pb.CommonWindow, corner_nm: Floats) -> None:
        window, first = self._totals.window, not self._totals.HasField("window")
        for limit, its, sign in (
            (window.limits_least, found.limits_least, 1),
            (window.limits_most, found.limits_most, -1),
        ):
            if first or sign * its.corner.dose > sign * limit.corner.dose:
                limit.CopyFrom(moved(its, corner_nm))
        window.least_dose, window.most_dose = window.limits_least.corner.dose, window.limits_most.corner.dose
        window.latitude_pct = max(float(latitude_pct(*np.array([window.least_dose, window.most_dose]))), 0)
        window.tolerance_nm = self._yardstick.tolerance_nm


def _not_checked(node: ProcessNodeConfig) -> list[str]:
    rules = node.mask_rules
    needs = {
        "pvb_nm2": node.corners,
        "epe_over_corners": node.corners,
        "pinches": node.print_rules.min_width_nm,
        "near_shorts": node.print_rules.min_space_nm,
        "width_violations": rules.min_width_nm,
        "space_violations": rules.min_space_nm,
        "area_violations": rules.min_area_nm2,
    }
    return [field for field, needed in needs.items() if not needed]
