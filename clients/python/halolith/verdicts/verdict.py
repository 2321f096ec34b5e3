"""Whether a mask would make a working chip, in a few lines."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from halolith.v1 import metrics_pb2 as pb
from halolith.verdicts.advice import advice_for
from halolith.verdicts.hotspots import (
    KINDS,
    PRINT_DEFECTS,
    PRINT_VIOLATIONS,
    RULE_VIOLATIONS,
    describe,
    place_of,
    worst,
)

NOT_CHECKED = "not checked"

_PLACES = 5
_EXPLAINED_TOLERANCES = 20  # about λ/NA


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
    def print_violations(self) -> int:
        """Misplaced edges, strays, pinches and near-shorts at any corner, and what the etch bias takes away."""
        return sum(map(self._count, PRINT_VIOLATIONS))

    @property
    def passed(self) -> bool:
        return not (self.defects or self.print_violations or self.rule_violations or self.metrics.empty_mask)

    @property
    def word(self) -> str:
        return "PASSED" if self.passed else "FAILED"

    @property
    def headline(self) -> str:
        parts = ["the mask is empty"] * self.metrics.empty_mask + [self._of_defects, self._of_edges, self._of_rules]
        waived = [f"{_counted(self.metrics.waived.faults, 'fault')} waived"] * bool(self.metrics.waived.faults)
        return f"{self.word}: {'; '.join(parts + waived)}"

    def stamp(self) -> None:
        """Write the verdict into the metrics, for callers that have only the protos."""
        self.metrics.passed, self.metrics.headline = self.passed, self.headline

    def details(self) -> list[str]:
        """The edge errors, what was left out of the verdict, and the worst faults with what to try for each."""
        metrics, lines = self.metrics, []
        if metrics.worst_sites:
            cornered = "epe_over_corners" not in metrics.not_checked
            over_corners = f" ({worst_nm(metrics.epe_over_corners)} nm over the corners)" * cornered
            latitude = f"; common dose latitude {metrics.window.latitude_pct:.1f}%" * metrics.HasField("window")
            lines.append(
                f"EPE: mean {mean_nm(metrics.epe)} nm, worst {worst_nm(metrics.epe)} nm "
                f"at {place_of(metrics.worst_sites[0])}{over_corners}{latitude}"
            )
        if metrics.exposures:
            lines.append(
                f"the print is the union of {metrics.exposures} exposures, under {metrics.overlay_nm:g} nm of overlay "
                "for all but the latitude"
            )
        if any((cut := metrics.cut_edge).epe.counts) or cut.defects:
            seen = f": {_counted(cut.defects, 'defect')} there may come from the cut" * bool(cut.defects)
            lines.append(f"not judged, within {cut.width_nm:.0f} nm of the shapes beyond the region's cut edge{seen}")
        lines += (f"waived: {describe(spot)}" for spot in self._worst(metrics.waived.hotspots))
        if metrics.empty_mask:
            lines.append("Nothing drawn is large enough for this node. Check --node, --layer and the file's unit.")

        shown = self._worst(metrics.hotspots)
        for kind, known in KINDS.items():
            own = [(advice_for(spot, metrics), spot) for spot in shown if spot.kind == kind]
            for advice in dict(own):
                lines += [f"{known.name}: {advice}.", *(f"  {describe(spot)}" for its, spot in own if its == advice)]
        if len(shown) >= _PLACES and len(metrics.hotspots) > len(shown):
            lines.append("and more: --markers writes them for KLayout")
        return lines

    def __str__(self) -> str:
        return "\n  ".join([self.headline, *self.details()])

    @property
    def _of_defects(self) -> str:
        if self.defects:
            return f"{_counted(self.defects, 'defect')} in the print ({self._listed(PRINT_DEFECTS)})"
        cornerless = "epe_over_corners" in self.metrics.not_checked
        return f"no defect at {f'nominal (corners {NOT_CHECKED}: the node has none)' if cornerless else 'any corner'}"

    @property
    def _of_edges(self) -> str:
        metrics, limit = self.metrics, f"{self.metrics.epe_limit_nm:g} nm"
        if not metrics.HasField("print_rules"):
            return f"edges and pinches {NOT_CHECKED} (an earlier release judged this mask)"
        limit += "".join(f", or {nm:g} nm in {layer}" for layer, nm in sorted(metrics.epe_limits_nm.items()))
        found = (
            (metrics.misplaced_edges, f"{_counted(metrics.misplaced_edges, 'edge')} beyond {limit}"),
            (metrics.strays, _counted(metrics.strays, "stray")),
            (metrics.pinches, _counted(metrics.pinches, "pinch", "pinches")),
            (metrics.near_shorts, _counted(metrics.near_shorts, "near-short")),
            (metrics.lost_to_etch, f"{_counted(metrics.lost_to_etch, 'loss', 'losses')} to the etch bias"),
        )
        kept = f"every edge within {limit}" if any(metrics.epe.counts) else "no edge to measure"
        kept += f" (strays {NOT_CHECKED}: an earlier release judged this mask)" * (not metrics.stray_limit_nm)
        return ", ".join(text for count, text in found if count) or kept

    @property
    def _of_rules(self) -> str:
        if self.rule_violations:
            return _counted(self.rule_violations, "mask-rule violation")
        if all(known.field in self.metrics.not_checked for known in RULE_VIOLATIONS.values()):
            return f"mask rules {NOT_CHECKED} (the node has none)"
        return "no mask-rule violation"

    def _worst(self, spots: Sequence[pb.Hotspot]) -> list[pb.Hotspot]:
        """A few, with one of each kind at the least."""
        count = max(_PLACES, len({spot.kind for spot in spots}))
        return worst(spots, count, _EXPLAINED_TOLERANCES * self.metrics.window.tolerance_nm)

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


def _counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
