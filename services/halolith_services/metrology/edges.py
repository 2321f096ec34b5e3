"""Edges to measure at, and finding the printed edge in a profile of the image across each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith.errors import require
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.process.node import ProcessNodeConfig

MAX_GAUGES = 10_000

_PROFILE_RESOLUTIONS = 0.3  # to each side of an edge
_PROFILE_SAMPLES = 25


@dataclass(frozen=True)
class ExpectedEdges:
    """The places where edges are expected, and their normals, as two arrays of any one shape."""

    place: Points
    normal: Points
    """Unit vectors that point out of the shape."""

    def profile(self, node: ProcessNodeConfig) -> Points:
        """The points at which to sample the image across each edge, from inside to outside, as `[..., sample]`."""
        return self.place[..., None] + self.normal[..., None] * offsets_nm(node)


def offsets_nm(node: ProcessNodeConfig) -> Floats:
    """How far outside its edge each sample of a profile lies. The first half are negative, and lie inside."""
    return np.linspace(-1, 1, _PROFILE_SAMPLES) * _PROFILE_RESOLUTIONS * node.resolution_nm


def edge_shifts_nm(node: ProcessNodeConfig, over_threshold: Floats) -> Floats:
    """How far outside each expected edge the nearest printed one lies, from profiles of dose x image − threshold.

    Where there is none, it is the end of the profile: the outer one if the edge is buried in print.
    """
    offsets, margin = offsets_nm(node), over_threshold if node.mask.drawn == "clear" else -over_threshold
    before, after = margin[..., :-1], margin[..., 1:]
    crossings = offsets[:-1] + (offsets[1] - offsets[0]) * before / np.maximum(before - after, 1e-12)
    lost = np.where(margin[..., _PROFILE_SAMPLES // 2, None] >= 0, offsets[-1], offsets[0])
    crossings = np.where((before >= 0) & (after < 0), crossings, lost)
    return np.take_along_axis(crossings, abs(crossings).argmin(axis=-1)[..., None], axis=-1)[..., 0]


@dataclass(frozen=True)
class Cuts:
    """The cut lines of some gauges, along which widths are measured. Each array has one value for each line."""

    middle: Points
    direction: Points
    length_nm: Floats
    polarity: Floats
    """1 across a shape, and −1 across a gap."""

    @classmethod
    def of(cls, gauges: Sequence[Gauge], shapes: Polygons) -> Cuts:
        """The cut lines of gauges, once each gauge is checked. One whose middle lies in `shapes` crosses a shape."""
        require(len(gauges) <= MAX_GAUGES, "gauges", f"there are {len(gauges):,} gauges: give at most {MAX_GAUGES:,}")
        for gauge in gauges:
            _check(gauge, shapes.extent_nm)
        starts, ends = np.array([(complex(g.x1_nm, g.y1_nm), complex(g.x2_nm, g.y2_nm)) for g in gauges]).T
        middles = (starts + ends) / 2
        polarity = np.where(shapes.contain(middles), 1.0, -1.0)
        return cls(middles, (ends - starts) / abs(ends - starts), abs(ends - starts), polarity)

    def edges(self, widths_nm: Floats) -> ExpectedEdges:
        """The two edges on each cut line, `widths_nm` apart and centred on its middle, as `[cut, 2]`."""
        ways = self.direction[:, None] * np.array([-1, 1])
        return ExpectedEdges(self.middle[:, None] + ways * widths_nm[:, None] / 2, ways * self.polarity[:, None])


def _check(gauge: Gauge, extent_nm: BoxNm) -> None:
    def check(condition: object, fault: str) -> None:
        require(condition, "gauges", f"gauge {gauge.name!r} {fault}")

    check(all(abs(value) < 2e9 for _, value in gauge.ListFields() if isinstance(value, float)), "holds a bad number")
    length_nm = math.hypot(gauge.x2_nm - gauge.x1_nm, gauge.y2_nm - gauge.y1_nm)
    check(length_nm > 0, "has no length: its two ends must differ")
    for name in ("drawn_nm", "measured_nm"):
        width_nm = getattr(gauge, name)
        check(not gauge.HasField(name) or width_nm > 0, f"needs a {name} above 0")
        check(
            width_nm <= 2 * length_nm, f"has a {name} of {width_nm:g}, on a line of {length_nm:g} nm: check the units"
        )
    check(not gauge.HasField("dose") or gauge.dose > 0, "needs a dose above 0")
    check(gauge.weight >= 0, "needs a weight of 0 or more")
    check(
        BoxNm(gauge.x1_nm, gauge.y1_nm, gauge.x2_nm, gauge.y2_nm).touches(extent_nm),
        "lies outside the mask: check that it is in nm, and in the mask's coordinates",
    )
