"""Adding tiles' findings up."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import klayout.db as db
import numpy as np

from halolith.hotspots import PRINT_DEFECTS, RULE_VIOLATIONS
from halolith.v1 import metrics_pb2 as pb
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.scoring.epe import EpeTally, Floats, Yardstick, latitude_pct
from halolith_services.tiling.scoring.findings import Findings

MAX_HOTSPOTS_OF_A_KIND = 1000

_WORST_SITES = 50
_MAP_CELLS = 128

Seams = tuple[Sequence[float], Sequence[float]]
"""Their x, and their y."""


class Tally:
    def __init__(
        self,
        node: ProcessNodeConfig,
        yardstick: Yardstick,
        extent_nm: db.DBox,
        cut_edge_nm: float,
        seams_nm: Seams | None = None,
    ) -> None:
        """Only given `seams_nm` does it map the errors, and tell apart those within λ/NA of a seam."""
        self._yardstick, self._near_nm = yardstick, node.resolution_nm
        self._totals = pb.Metrics(epe_limit_nm=yardstick.limit_nm, not_checked=_not_checked(node))
        self._cut_edge = pb.CutEdge(width_nm=cut_edge_nm)
        self._all, self._over_corners, self._at_cut, self.at_seams, self.elsewhere = (
            EpeTally(yardstick) for _ in range(5)
        )
        self._seams_nm = [np.sort([-np.inf, *lines, np.inf]) for lines in seams_nm or ()]
        self._corner_nm = np.array([extent_nm.left, extent_nm.bottom])
        self._cell_nm = max(max(extent_nm.width(), extent_nm.height()) / _MAP_CELLS, self._near_nm / 2)
        self._map = np.full([math.ceil(side / self._cell_nm) for side in (extent_nm.height(), extent_nm.width())], -1.0)
        self._counts: Counter[pb.HotspotKind.ValueType] = Counter()
        self._worst: dict[pb.HotspotKind.ValueType, list[pb.Hotspot]] = defaultdict(list)
        self._worst_sites = np.empty((0, 3))

    def add(self, findings: Findings, corners_nm: Floats) -> None:
        """Of each of the tiles whose cores have these corners."""
        totals, found, times = self._totals, findings.found, len(corners_nm)
        totals.l2_nm2 += times * found.l2_nm2
        totals.pvb_nm2 += times * found.pvb_nm2
        totals.shots += times * found.shots
        at_cut = findings.sites[:, 5] > 0
        self._add_sites(findings.sites[~at_cut], corners_nm)
        self._at_cut.add(findings.sites[at_cut, 2], times)
        self._cut_edge.epe_violations += times * int(findings.sites[at_cut, 4].sum())
        if found.HasField("window"):
            self._narrow_window(found.window, corners_nm[0])

        self._counts.update({kind: times * n for kind, n in Counter(spot.kind for spot in found.hotspots).items()})
        self._keep_worst(_copies(found.hotspots, corners_nm))
        self._cut_edge.defects += times * len(found.cut_edge.hotspots)
        self._cut_edge.hotspots.extend(_copies(found.cut_edge.hotspots, corners_nm))
        del self._cut_edge.hotspots[MAX_HOTSPOTS_OF_A_KIND:]

    def metrics(self) -> pb.Metrics:
        metrics = pb.Metrics(
            epe=self._all.message(),
            epe_over_corners=self._over_corners.message(),
            hotspots=[spot for kind in sorted(self._worst) for spot in self._worst[kind]],
            worst_sites=map(self._edge_hotspot, self._worst_sites),
        )
        metrics.MergeFrom(self._totals)
        for kind, counted in (PRINT_DEFECTS | RULE_VIOLATIONS).items():
            setattr(metrics, counted.field, self._counts[kind])
        if self._cut_edge.width_nm:
            metrics.cut_edge.CopyFrom(self._cut_edge)
            metrics.cut_edge.epe.CopyFrom(self._at_cut.message())
        return metrics

    def epe_map(self) -> pb.EpeMap:
        return pb.EpeMap(cell_nm=self._cell_nm, columns=self._map.shape[1], worst_nm=self._map.ravel().tolist())

    def _add_sites(self, sites: Floats, corners_nm: Floats) -> None:
        times, errors = len(corners_nm), sites[:, 2]
        self._totals.epe_violations += times * int(sites[:, 4].sum())
        self._totals.epe_sites += times * len(sites)
        self._all.add(errors, times)
        self._over_corners.add(sites[:, 3], times)
        for corner_nm in corners_nm if self._seams_nm else ():
            self._map_errors(sites[:, :2] + corner_nm, errors)

        violated = _worst_first(sites[sites[:, 4] > 0, :3], MAX_HOTSPOTS_OF_A_KIND)
        self._keep_worst(_copies([self._edge_hotspot(site) for site in violated], corners_nm))
        worst = _worst_first(sites[:, :3], _WORST_SITES) + np.append(corners_nm[0], 0)
        self._worst_sites = _worst_first(np.vstack([self._worst_sites, worst]), _WORST_SITES)

    def _map_errors(self, places: Floats, errors: Floats) -> None:
        at_seam = np.zeros(len(errors), bool)
        for lines, place in zip(self._seams_nm, places.T, strict=True):
            at_seam |= lines[np.searchsorted(lines, place - self._near_nm)] <= place + self._near_nm
        self.at_seams.add(errors[at_seam])
        self.elsewhere.add(errors[~at_seam])
        columns, rows = (
            ((places - self._corner_nm) // self._cell_nm).astype(int).clip(0, np.array(self._map.shape[::-1]) - 1).T
        )
        np.maximum.at(self._map, (rows, columns), abs(errors))

    def _narrow_window(self, found: pb.CommonWindow, corner_nm: Floats) -> None:
        window, first = self._totals.window, not self._totals.HasField("window")
        for limit, its, sign in (
            (window.limits_least, found.limits_least, 1),
            (window.limits_most, found.limits_most, -1),
        ):
            if first or sign * its.corner.dose > sign * limit.corner.dose:
                limit.CopyFrom(_moved(its, corner_nm))
        window.least_dose, window.most_dose = window.limits_least.corner.dose, window.limits_most.corner.dose
        window.latitude_pct = max(float(latitude_pct(*np.array([window.least_dose, window.most_dose]))), 0)
        window.tolerance_nm = self._yardstick.tolerance_nm

    def _keep_worst(self, found: Iterable[pb.Hotspot]) -> None:
        for hotspot in found:
            self._worst[hotspot.kind].append(hotspot)
        for hotspots in self._worst.values():
            hotspots.sort(key=lambda spot: -abs(spot.size_nm) if spot.kind == pb.HOTSPOT_KIND_EPE else spot.size_nm)
            del hotspots[MAX_HOTSPOTS_OF_A_KIND:]

    def _edge_hotspot(self, site: Floats) -> pb.Hotspot:
        x_nm, y_nm, error_nm = site
        capped = bool(self._yardstick.capped(error_nm))
        return pb.Hotspot(kind=pb.HOTSPOT_KIND_EPE, x_nm=x_nm, y_nm=y_nm, size_nm=error_nm, capped=capped)


def _copies(hotspots: Sequence[pb.Hotspot], corners_nm: Floats) -> list[pb.Hotspot]:
    """In as many of the tiles as there may be room to list."""
    listed = corners_nm[: math.ceil(MAX_HOTSPOTS_OF_A_KIND / len(hotspots))] if hotspots else ()
    return [_moved(spot, corner_nm) for corner_nm in listed for spot in hotspots]


def _moved(hotspot: pb.Hotspot, by_nm: Floats) -> pb.Hotspot:
    moved = pb.Hotspot()
    moved.CopyFrom(hotspot)
    moved.x_nm, moved.y_nm = (by_nm + np.array([hotspot.x_nm, hotspot.y_nm])).round(6)
    return moved


def _worst_first(sites: Floats, count: int) -> Floats:
    return sites[np.argsort(-abs(sites[:, 2]), kind="stable")[:count]]


def _not_checked(node: ProcessNodeConfig) -> list[str]:
    rules = node.mask_rules
    needs = {
        "pvb_nm2": node.corners,
        "epe_over_corners": node.corners,
        "width_violations": rules.min_width_nm,
        "space_violations": rules.min_space_nm,
        "area_violations": rules.min_area_nm2,
    }
    return [field for field, needed in needs.items() if not needed]
