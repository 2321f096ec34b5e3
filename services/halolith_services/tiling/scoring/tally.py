"""Adding tiles' findings up."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.hotspots import PRINT_DEFECTS, RULE_VIOLATIONS
from halolith.v1 import metrics_pb2 as pb
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.scoring.defects import Bits
from halolith_services.tiling.scoring.epe import EpeTally, Floats, Yardstick, latitude_pct

MAX_HOTSPOTS_OF_A_KIND = 1000

_WORST_SITES = 50
_MAP_CELLS = 128

Seams = tuple[Sequence[float], Sequence[float]]
"""Their x, and their y."""


@dataclass(frozen=True)
class Findings:
    """Of one mask, in one tile's core. What is "at cut" lies beside the edge at which a region's mask is cut off."""

    l2_nm2: float
    pvb_nm2: float
    sites_nm: Floats
    errors_nm: Floats
    """`[corner, site]`, nominal first."""
    violations: NDArray[np.int_]
    doses: Floats
    """`[(least, most), corner, site]`: what keeps each edge within the tolerance, at each corner's focus."""
    sites_at_cut: Bits
    defects: list[pb.Hotspot]
    defects_at_cut: Bits
    broken_rules: list[pb.Hotspot]
    shots: int


class Tally:
    def __init__(
        self, node: ProcessNodeConfig, yardstick: Yardstick, extent_nm: db.DBox, seams_nm: Seams, cut_edge_nm: float
    ) -> None:
        """Sites within λ/NA of a seam count as at it."""
        self._yardstick, self._near_nm, self._corners = yardstick, node.resolution_nm, node.process_window
        self._totals = pb.Metrics(epe_limit_nm=yardstick.limit_nm, not_checked=_not_checked(node))
        self._cut_edge = pb.CutEdge(width_nm=cut_edge_nm)
        self._all, self._over_corners, self._at_cut, self.at_seams, self.elsewhere = (
            EpeTally(yardstick) for _ in range(5)
        )
        self._seams_nm = [np.sort([-np.inf, *lines, np.inf]) for lines in seams_nm]
        self._corner_nm = np.array([extent_nm.left, extent_nm.bottom])
        self._cell_nm = max(max(extent_nm.width(), extent_nm.height()) / _MAP_CELLS, self._near_nm / 2)
        self._map = np.full([math.ceil(side / self._cell_nm) for side in (extent_nm.height(), extent_nm.width())], -1.0)
        self._counts: Counter[pb.HotspotKind.ValueType] = Counter()
        self._worst: dict[pb.HotspotKind.ValueType, list[pb.Hotspot]] = defaultdict(list)
        self._worst_sites = np.empty((0, 3))

    def add(self, findings: Findings) -> None:
        totals, cut_edge, at_cut = self._totals, self._cut_edge, findings.sites_at_cut
        totals.l2_nm2 += findings.l2_nm2
        totals.pvb_nm2 += findings.pvb_nm2
        totals.shots += findings.shots
        self._add_sites(findings.sites_nm[~at_cut], findings.errors_nm[:, ~at_cut], findings.violations[~at_cut])
        self._narrow_window(findings.sites_nm[~at_cut], findings.doses[..., ~at_cut])
        self._at_cut.add(findings.errors_nm[0, at_cut])
        cut_edge.epe_violations += int(findings.violations[at_cut].sum())

        pairs = list(zip(findings.defects, findings.defects_at_cut, strict=True))
        self._add_hotspots([*(spot for spot, excused in pairs if not excused), *findings.broken_rules])
        cut_edge.defects += int(findings.defects_at_cut.sum())
        cut_edge.hotspots.extend(spot for spot, excused in pairs if excused)
        del cut_edge.hotspots[MAX_HOTSPOTS_OF_A_KIND:]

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

    def _add_sites(self, places: Floats, by_corner: Floats, violations: NDArray[np.int_]) -> None:
        errors = by_corner[0]
        self._totals.epe_violations += int(violations.sum())
        self._totals.epe_sites += len(errors)
        self._all.add(errors)
        self._over_corners.add(by_corner[abs(by_corner).argmax(axis=0), np.arange(len(errors))])

        at_seam = np.zeros(len(errors), bool)
        for lines, place in zip(self._seams_nm, places.T, strict=True):
            at_seam |= lines[np.searchsorted(lines, place - self._near_nm)] <= place + self._near_nm
        self.at_seams.add(errors[at_seam])
        self.elsewhere.add(errors[~at_seam])
        columns, rows = (
            ((places - self._corner_nm) // self._cell_nm).astype(int).clip(0, np.array(self._map.shape[::-1]) - 1).T
        )
        np.maximum.at(self._map, (rows, columns), abs(errors))

        sites = np.column_stack([places, errors])
        self._add_hotspots(map(self._edge_hotspot, _worst_first(sites[violations > 0], MAX_HOTSPOTS_OF_A_KIND)))
        self._worst_sites = _worst_first(np.vstack([self._worst_sites, sites]), _WORST_SITES)

    def _narrow_window(self, places: Floats, doses: Floats) -> None:
        if not len(places):
            return
        window, first = self._totals.window, not self._totals.HasField("window")
        for limit, by_site, sign in ((window.limits_least, doses[0], 1), (window.limits_most, doses[1], -1)):
            corner, site = np.unravel_index((sign * by_site).argmax(), by_site.shape)
            if first or sign * by_site[corner, site] > sign * limit.corner.dose:
                limit.kind, (limit.x_nm, limit.y_nm) = pb.HOTSPOT_KIND_WINDOW_LIMIT, places[site]
                limit.corner.dose, limit.corner.defocus_nm = by_site[corner, site], self._corners[corner].defocus_nm
        window.least_dose, window.most_dose = window.limits_least.corner.dose, window.limits_most.corner.dose
        window.latitude_pct = max(float(latitude_pct(*np.array([window.least_dose, window.most_dose]))), 0)
        window.tolerance_nm = self._yardstick.tolerance_nm

    def _add_hotspots(self, found: Iterable[pb.Hotspot]) -> None:
        for hotspot in found:
            self._counts[hotspot.kind] += 1
            self._worst[hotspot.kind].append(hotspot)
        for hotspots in self._worst.values():
            hotspots.sort(key=lambda spot: -abs(spot.size_nm) if spot.kind == pb.HOTSPOT_KIND_EPE else spot.size_nm)
            del hotspots[MAX_HOTSPOTS_OF_A_KIND:]

    def _edge_hotspot(self, site: Floats) -> pb.Hotspot:
        x_nm, y_nm, error_nm = site
        capped = bool(self._yardstick.capped(error_nm))
        return pb.Hotspot(kind=pb.HOTSPOT_KIND_EPE, x_nm=x_nm, y_nm=y_nm, size_nm=error_nm, capped=capped)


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
