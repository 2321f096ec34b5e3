"""Whether a mask would make a working chip, in a few lines."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from halolith.hotspots import KINDS, PRINT_DEFECTS, RULE_VIOLATIONS, describe, place_of
from halolith.v1 import metrics_pb2 as pb

NOT_CHECKED = "not checked"

_PLACES = 5


@dataclass(frozen=True)
class Verdict:
    metrics: pb.Metrics

    @property
    def defects(self) -> int:
        """Opens, shorts, missing shapes, extra prints, pinholes and closed holes, at any corner."""
        return sum(map(self._count, PRINT_DEFECTS))

    @property
    def rule_violations(self) -> int:
        return sum(map(self._count, RULE_VIOLATIONS))

    @property
    def passed(self) -> bool:
        """No defect, and no mask-rule violation. Edge errors are for the reader to judge."""
        return not self.defects and not self.rule_violations

    @property
    def headline(self) -> str:
        unchecked = set(self.metrics.not_checked)
        cornerless = "epe_over_corners" in unchecked
        where = f"at nominal (corners {NOT_CHECKED}: the node has none)" if cornerless else "at any corner"
        prints = f"no defect {where}"
        if self.defects:
            prints = f"{_counted(self.defects, 'defect')} in the print ({self._listed(PRINT_DEFECTS)})"

        rules = "no mask-rule violation"
        if self.rule_violations:
            rules = f"{_counted(self.rule_violations, 'mask-rule violation')}"
        elif all(KINDS[kind].field in unchecked for kind in RULE_VIOLATIONS):
            rules = f"mask rules {NOT_CHECKED} (the node has none)"
        return f"{'PASSED' if self.passed else 'FAILED'}: {prints}; {rules}"

    def details(self) -> list[str]:
        """The edge errors, what lies at a region's cut edge, and the worst places."""
        metrics, lines = self.metrics, []
        if metrics.worst_sites:
            cornered = "epe_over_corners" not in metrics.not_checked
            over_corners = f" ({worst_nm(metrics.epe_over_corners)} nm over the corners)" * cornered
            lines.append(
                f"EPE: mean {mean_nm(metrics.epe)} nm, worst {worst_nm(metrics.epe)} nm "
                f"at {place_of(metrics.worst_sites[0])}{over_corners}; "
                f"{metrics.epe_violations:,} of {metrics.epe_sites:,} sites over {metrics.epe_limit_nm:g} nm"
            )
        if (cut := metrics.cut_edge).defects or cut.epe_violations:
            lines.append(
                f"left out, within {cut.width_nm:.0f} nm of the shapes beyond the region's cut edge: "
                f"{_counted(cut.defects, 'defect')} and {_counted(cut.epe_violations, 'EPE violation')}"
            )
        places = [spot for kind in (*PRINT_DEFECTS, *RULE_VIOLATIONS) for spot in metrics.hotspots if spot.kind == kind]
        lines += map(describe, places[:_PLACES])
        if (more := self.defects + self.rule_violations - _PLACES) > 0:
            lines.append(f"and {more:,} more: --markers writes them for KLayout")
        return lines

    def __str__(self) -> str:
        return "\n  ".join([self.headline, *self.details()])

    def _count(self, kind: pb.HotspotKind.ValueType) -> int:
        count: int = getattr(self.metrics, KINDS[kind].field)
        return count

    def _listed(self, kinds: Iterable[pb.HotspotKind.ValueType]) -> str:
        return ", ".join(_counted(self._count(kind), KINDS[kind].name.lower()) for kind in kinds if self._count(kind))


def mean_nm(errors: pb.EpeDistribution) -> str:
    return f"{'≥' * bool(errors.capped_sites)}{errors.mean_abs_nm:.2f}"


def p95_nm(errors: pb.EpeDistribution) -> str:
    return f"{'≥' * (errors.capped_sites > 0.05 * sum(errors.counts))}{errors.p95_abs_nm:.2f}"


def worst_nm(errors: pb.EpeDistribution) -> str:
    return f"{'≥' * bool(errors.capped_sites)}{errors.max_abs_nm:.2f}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
