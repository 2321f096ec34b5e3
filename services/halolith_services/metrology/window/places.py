"""Choosing the widths that a process window is measured at: a caller's cut lines, or a target's weakest edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from halolith.contract.moves import Floats
from halolith.errors import require
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.edges import Cuts, ExpectedEdges
from halolith_services.metrology.probe import Probe
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.verify.epe import Rays, sites_within

_KINDS = {1: "width", -1: "space", 0: "edge"}
_CUT_SAMPLES = 129
_WEAKEST = 8
_MOST_RESOLUTIONS = 800  # the side of a target with several million sites
_WIDEST_RESOLUTIONS = 3  # an edge with no other this near is measured alone


@dataclass(frozen=True)
class Places:
    """The places at which a process window is measured, each a gauge with two edges."""

    gauges: list[Gauge]
    edges: ExpectedEdges
    """Where the resist's edges should be, as `[place, 2]`."""
    share: Floats
    """How much a width grows for each nm that an edge moves out of its shape, as `[place, 2]`."""
    doses: Floats | None = None
    """The dose range of all a target's sites, those of the places first, as `[(least, most), focus, site]`."""

    @property
    def widths_nm(self) -> Floats:
        """The width that each place should have after etch."""
        return np.array([gauge.drawn_nm for gauge in self.gauges])


def cut_lines(gauges: Sequence[Gauge], mask: Polygons, node: ProcessNodeConfig, probe: Probe) -> Places:
    """The places for a caller's gauges. A line that is listed at several doses or foci counts once.

    A gauge with no drawn width is given the width that it prints at nominal dose and focus.
    """
    lines: dict[tuple[float, float, float, float], Gauge] = {}
    for one in gauges:
        lines.setdefault((one.x1_nm, one.y1_nm, one.x2_nm, one.y2_nm), one)
    gauges = [
        Gauge(name=one.name, x1_nm=x1, y1_nm=y1, x2_nm=x2, y2_nm=y2, drawn_nm=one.drawn_nm or None)
        for (x1, y1, x2, y2), one in lines.items()
    ]
    cuts = Cuts.of(gauges, mask)
    if not all(one.drawn_nm for one in gauges):
        for gauge, width_nm in zip(gauges, _printed_widths_nm(cuts, mask, node, probe), strict=True):
            require(
                gauge.drawn_nm or width_nm > 0,
                "gauges",
                f"gauge {gauge.name!r} crosses no two printed edges at nominal: lengthen it, or give its drawn_nm",
            )
            gauge.drawn_nm = gauge.drawn_nm or width_nm
    resist_nm = np.array([one.drawn_nm for one in gauges]) - 2 * node.etch_bias_nm * cuts.polarity
    return Places(gauges, cuts.edges(resist_nm), np.outer(cuts.polarity, [1, 1]))


def _printed_widths_nm(cuts: Cuts, mask: Polygons, node: ProcessNodeConfig, probe: Probe) -> Floats:
    """The width after etch that prints on each cut line, at nominal dose and focus.

    It is zero where the shape or gap at the line's middle is not of the line's polarity, or does not end within it.
    """
    out = np.linspace(0, 0.5, _CUT_SAMPLES) * np.array([[-1], [1]])
    points = cuts.middle[:, None, None] + (cuts.direction * cuts.length_nm)[:, None, None] * out
    sign = cuts.polarity[:, None, None] * (1 if node.mask.drawn == "clear" else -1)
    margin = sign * (probe.sample(node, mask, points)[0, 0] - node.resist_threshold)
    first = (margin < 0).argmax(axis=-1)[..., None]
    before, after = (np.take_along_axis(margin, index, -1)[..., 0] for index in (first - 1, first))
    steps = first[..., 0] - 1 + before / np.maximum(before - after, 1e-12)
    widths_nm = steps.sum(axis=1) * cuts.length_nm / 2 / (_CUT_SAMPLES - 1) + 2 * node.etch_bias_nm * cuts.polarity
    return np.where((first[..., 0] > 0).all(axis=1), widths_nm, 0)


def weakest_edges(
    aim: Polygons,
    left_out: Sequence[Polygons],
    within_nm: BoxNm,
    mask: Polygons,
    node: ProcessNodeConfig,
    probe: Probe,
    foci_nm: Floats,
    tolerance_nm: float,
) -> Places:
    """The places at the few sites of a target that limit the dose most, from below and from above in turn.

    Each site is paired with the edge that lies across from it, if one is near. Sites in `left_out` are ignored.
    """
    widest_nm = _MOST_RESOLUTIONS * node.resolution_nm
    require(within_nm.area() < widest_nm**2, "target.region", "the target is too large: choose a region")
    sites = sites_within(aim, node, within_nm, probe.period_nm(node))
    for area in left_out:
        sites = sites[~area.contain(sites.place)]
    require(len(sites), "target.region", "the region holds no edge, but for those that are waived or beside its cut")
    place, normal, rays = sites.place, sites.normal, Rays(sites)
    doses = rays.dose_ranges(
        node, probe.sample(node, mask, rays.bounds(tolerance_nm), foci_nm.tolist())[0].astype(float)
    )

    near = abs(foci_nm) <= abs(foci_nm).max() / 2.9  # by default, the foci of the node's corners
    by_weakness = np.column_stack([np.argsort(-doses[0, near].max(axis=0)), np.argsort(doses[1, near].min(axis=0))])
    chosen: list[int] = []
    for site in by_weakness.ravel()[: 200 * _WEAKEST].tolist():
        if len(chosen) < _WEAKEST and (abs(place[chosen] - place[site]) > node.resolution_nm).all():
            chosen.append(site)

    reach_nm = _WIDEST_RESOLUTIONS * node.resolution_nm
    across_nm = np.array([_across_nm(aim, place[site], normal[site], reach_nm) for site in chosen])
    polarity, paired = np.where(across_nm > 0, -1, 1), across_nm != 0
    ends = place[chosen, None] + normal[chosen, None] * np.column_stack([0 * across_nm, across_nm])
    widths_nm = np.where(paired, abs(across_nm) + 2 * node.etch_bias_nm * polarity, reach_nm)
    gauges = [
        Gauge(
            name=f"{_KINDS[sign * two]} at {a.real / 1000:.3f}, {a.imag / 1000:.3f} µm",
            x1_nm=a.real,
            y1_nm=a.imag,
            x2_nm=b.real,
            y2_nm=b.imag,
            drawn_nm=width_nm,
        )
        for (a, b), sign, two, width_nm in zip(ends, polarity, paired, widths_nm, strict=True)
    ]
    edges = ExpectedEdges(ends, normal[chosen, None] * np.column_stack([paired**0, np.where(paired, -1, 1)]))
    order = [*chosen, *np.setdiff1d(np.arange(len(place)), chosen)]
    return Places(gauges, edges, polarity[:, None] * np.column_stack([paired**0, paired]), doses[..., order])


def _across_nm(shapes: Polygons, place: complex, normal: complex, reach_nm: float) -> float:
    """The distance along the normal to the nearest other edge: negative through the shape, and 0 if out of reach."""
    outline = shapes.outline(BoxNm(0, 0, 0, 0).moved(place.real, place.imag), beyond_nm=2 * reach_nm)
    crossings = []
    for ring in outline.rings():
        start = (ring[:, 0] + 1j * ring[:, 1]) / normal
        end = np.roll(start, -1)
        start, end = (points[(start.imag > 0) != (end.imag > 0)] for points in (start, end))
        crossings += (start.real + (end - start).real * start.imag / (start - end).imag).tolist()
    return float(min((at for at in crossings if 2 * shapes.unit_nm < abs(at) <= reach_nm), key=abs, default=0))
