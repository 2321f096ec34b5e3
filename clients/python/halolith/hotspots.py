"""Hotspots in words, and in order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import zip_longest

from halolith.v1 import metrics_pb2 as pb


@dataclass(frozen=True)
class Kind:
    name: str
    field: str
    """The field of `Metrics` that counts it."""


PRINT_DEFECTS = {
    pb.HOTSPOT_KIND_BREAK: Kind("Open", "breaks"),
    pb.HOTSPOT_KIND_BRIDGE: Kind("Short", "bridges"),
    pb.HOTSPOT_KIND_MISSING: Kind("Missing shape", "missing"),
    pb.HOTSPOT_KIND_PRINTED_ASSIST: Kind("Extra print", "printed_assists"),
    pb.HOTSPOT_KIND_PINHOLE: Kind("Pinhole", "pinholes"),
    pb.HOTSPOT_KIND_CLOSED_HOLE: Kind("Closed hole", "closed_holes"),
}
RULE_VIOLATIONS = {
    pb.HOTSPOT_KIND_MASK_WIDTH: Kind("Mask width", "width_violations"),
    pb.HOTSPOT_KIND_MASK_SPACE: Kind("Mask space", "space_violations"),
    pb.HOTSPOT_KIND_MASK_AREA: Kind("Mask area", "area_violations"),
}
KINDS = PRINT_DEFECTS | {pb.HOTSPOT_KIND_EPE: Kind("Edge placement error", "epe_violations")} | RULE_VIOLATIONS
"""The gravest first."""


def describe(spot: pb.Hotspot) -> str:
    size = {
        pb.HOTSPOT_KIND_EPE: f" {('≥' if spot.size_nm > 0 else '≤') * spot.capped}{spot.size_nm:+.1f} nm",
        pb.HOTSPOT_KIND_MASK_WIDTH: f" {spot.size_nm:.1f} nm",
        pb.HOTSPOT_KIND_MASK_SPACE: f" {spot.size_nm:.1f} nm",
        pb.HOTSPOT_KIND_MASK_AREA: f" {spot.size_nm**2:.0f} nm²",
    }
    corner = f" (dose {spot.corner.dose:.4g}, defocus {spot.corner.defocus_nm:g} nm)" * spot.HasField("corner")
    return f"{KINDS[spot.kind].name}{size.get(spot.kind, '')} at {place_of(spot)}{corner}"


def window_limits(window: pb.CommonWindow) -> list[tuple[pb.Hotspot, str]]:
    """The two sites that bound a common window, each with a line that says so."""
    return [
        (
            spot,
            f"dose of at {end} {spot.corner.dose:.3f} "
            f"by the edge at {place_of(spot)}, at defocus {spot.corner.defocus_nm:g} nm",
        )
        for end, spot in (("least", window.limits_least), ("most", window.limits_most))
        if spot.kind
    ]


def place_of(spot: pb.Hotspot) -> str:
    return f"{spot.x_nm / 1000:.3f}, {spot.y_nm / 1000:.3f} µm"


def worst(metrics: pb.Metrics, count: int, apart_nm: float) -> list[pb.Hotspot]:
    """The worst of each kind in turn, then the next worst, with no two at one place.

    Where the mask has too few hotspots, the largest edge errors within the limit follow.
    """
    turns = zip_longest(*([spot for spot in metrics.hotspots if spot.kind == kind] for kind in KINDS))
    chosen: list[pb.Hotspot] = []
    for spot in (*(spot for turn in turns for spot in turn if spot is not None), *metrics.worst_sites):
        if len(chosen) < count and all(math.hypot(spot.x_nm - s.x_nm, spot.y_nm - s.y_nm) > apart_nm for s in chosen):
            chosen.append(spot)
    return chosen
