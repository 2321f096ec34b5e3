"""Hotspots in words, and in order."""

from __future__ import annotations

import math
from itertools import zip_longest

from halolith.v1 import metrics_pb2 as pb

KINDS = {  # the gravest first
    pb.HOTSPOT_KIND_BRIDGE: "Bridge",
    pb.HOTSPOT_KIND_BREAK: "Break",
    pb.HOTSPOT_KIND_MISSING: "Missing shape",
    pb.HOTSPOT_KIND_PRINTED_ASSIST: "Printed assist feature",
    pb.HOTSPOT_KIND_EPE: "Edge placement error",
    pb.HOTSPOT_KIND_MASK_WIDTH: "Mask width",
    pb.HOTSPOT_KIND_MASK_SPACE: "Mask space",
    pb.HOTSPOT_KIND_MASK_AREA: "Mask area",
}


def describe(spot: pb.Hotspot) -> str:
    size = {
        pb.HOTSPOT_KIND_EPE: f" {spot.size_nm:+.1f} nm",
        pb.HOTSPOT_KIND_MASK_WIDTH: f" {spot.size_nm:.1f} nm",
        pb.HOTSPOT_KIND_MASK_SPACE: f" {spot.size_nm:.1f} nm",
        pb.HOTSPOT_KIND_MASK_AREA: f" {spot.size_nm**2:.0f} nm²",
    }
    return f"{KINDS[spot.kind]}{size.get(spot.kind, '')} at {spot.x_nm / 1000:.3f}, {spot.y_nm / 1000:.3f} µm"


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
