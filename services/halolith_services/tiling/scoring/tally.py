"""Adding tiles' findings up."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import klayout.db as db
import numpy as np

from halolith.v1 import metrics_pb2 as pb
from halolith_services.tiling.scoring.epe import EpeTally, Floats

MAX_HOTSPOTS_OF_A_KIND = 1000

_WORST_SITES = 50
_MAP_CELLS = 128
_COUNTED = {
    pb.HOTSPOT_KIND_PRINTED_ASSIST: "printed_assists",
    pb.HOTSPOT_KIND_BRIDGE: "bridges",
    pb.HOTSPOT_KIND_BREAK: "breaks",
    pb.HOTSPOT_KIND_MISSING: "missing",
    pb.HOTSPOT_KIND_MASK_WIDTH: "width_violations",
    pb.HOTSPOT_KIND_MASK_SPACE: "space_violations",
    pb.HOTSPOT_KIND_MASK_AREA: "area_violations",
}


@dataclass(frozen=True)
class Findings:
    """Of one mask, in one tile's core."""

    l2_nm2: float
    pvb_nm2: float
    epe_violations: int
    sites_nm: Floats
    errors_nm: Floats
    hotspots: list[pb.Hotspot]
    shots: int


class Tally:
    def __init__(
        self, limit_nm: float, extent_nm: db.DBox, seams_nm: tuple[Sequence[float], Sequence[float]], near_nm: float
    ) -> None:
        """Sites within `near_nm` of one of the `seams_nm`, as x and y, count as at a seam."""
        self._totals = pb.Metrics(epe_limit_nm=limit_nm)
        self._all, self.at_seams, self.elsewhere = (EpeTally(limit_nm) for _ in range(3))
        self._seams_nm = [np.sort([-np.inf, *lines, np.inf]) for lines in seams_nm]
        self._near_nm, self._corner_nm = near_nm, np.array([extent_nm.left, extent_nm.bottom])
        self._cell_nm = max(max(extent_nm.width(), extent_nm.height()) / _MAP_CELLS, near_nm / 2)
        self._map = np.full([math.ceil(side / self._cell_nm) for side in (extent_nm.height(), extent_nm.width())], -1.0)
        self._counts: Counter[pb.HotspotKind.ValueType] = Counter()
        self._worst: dict[pb.HotspotKind.ValueType, list[pb.Hotspot]] = defaultdict(list)
        self._worst_sites = np.empty((0, 3))

    def add(self, findings: Findings) -> None:
        totals, errors, places = self._totals, findings.errors_nm, findings.sites_nm[:, :2]
        totals.l2_nm2 += findings.l2_nm2
        totals.pvb_nm2 += findings.pvb_nm2
        totals.epe_violations += findings.epe_violations
        totals.epe_sites += len(errors)
        totals.shots += findings.shots

        at_seam = np.zeros(len(errors), bool)
        for lines, place in zip(self._seams_nm, places.T, strict=True):
            at_seam |= lines[np.searchsorted(lines, place - self._near_nm)] <= place + self._near_nm
        self._all.add(errors)
        self.at_seams.add(errors[at_seam])
        self.elsewhere.add(errors[~at_seam])
        columns, rows = (
            ((places - self._corner_nm) // self._cell_nm).astype(int).clip(0, np.array(self._map.shape[::-1]) - 1).T
        )
        np.maximum.at(self._map, (rows, columns), abs(errors))

        sites = np.vstack([self._worst_sites, np.column_stack([places, errors])])
        self._worst_sites = sites[np.argsort(-abs(sites[:, 2]), kind="stable")[:_WORST_SITES]]

        for hotspot in findings.hotspots:
            self._counts[hotspot.kind] += 1
            self._worst[hotspot.kind].append(hotspot)
        for hotspots in self._worst.values():
            hotspots.sort(key=lambda spot: -abs(spot.size_nm) if spot.kind == pb.HOTSPOT_KIND_EPE else spot.size_nm)
            del hotspots[MAX_HOTSPOTS_OF_A_KIND:]

    def metrics(self) -> pb.Metrics:
        metrics = pb.Metrics(
            epe=self._all.message(), hotspots=[s for kind in sorted(self._worst) for s in self._worst[kind]]
        )
        metrics.MergeFrom(self._totals)
        for x_nm, y_nm, error_nm in self._worst_sites:
            metrics.worst_sites.add(kind=pb.HOTSPOT_KIND_EPE, x_nm=x_nm, y_nm=y_nm, size_nm=error_nm)
        for kind, field in _COUNTED.items():
            setattr(metrics, field, self._counts[kind])
        return metrics

    def epe_map(self) -> pb.EpeMap:
        return pb.EpeMap(cell_nm=self._cell_nm, columns=self._map.shape[1], worst_nm=self._map.ravel().tolist())
