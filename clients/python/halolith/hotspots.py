"""Hotspots in words, and in order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from halolith.v1 import metrics_pb2 as pb


@dataclass(frozen=True)
class Kind:
    name: str
    field: str
    """The field of `Metrics` that counts it."""
    advice: str
    """What a user can try."""


_HARDER = "correct with the default model and --set effort=best"
_FOR_THIN = f"draw it wider, or {_HARDER}"
_FOR_CLOSE = f"draw the gap wider, or {_HARDER}"
_FOR_RULES = "correct it again under these rules, blunt any sharp tip that is drawn there, or --waive the place"

PRINT_DEFECTS = {
    pb.HOTSPOT_KIND_BREAK: Kind("Open", "breaks", _FOR_THIN),
    pb.HOTSPOT_KIND_BRIDGE: Kind("Short", "bridges", _FOR_CLOSE),
    pb.HOTSPOT_KIND_MISSING: Kind("Missing shape", "missing", "check --node and --layer, or draw it larger"),
    pb.HOTSPOT_KIND_PRINTED_ASSIST: Kind(
        "Extra print", "printed_assists", "lower pvb_weight for fewer assists, or use --model edge-opc, which adds none"
    ),
    pb.HOTSPOT_KIND_PINHOLE: Kind("Pinhole", "pinholes", f"check the tone (--drawn), or {_HARDER}"),
    pb.HOTSPOT_KIND_CLOSED_HOLE: Kind("Closed hole", "closed_holes", f"draw it larger, or {_HARDER}"),
}
PRINT_VIOLATIONS = {
    pb.HOTSPOT_KIND_LOST_TO_ETCH: Kind(
        "Loss to the etch bias", "lost_to_etch", "draw it wider than twice the node's etch_bias_nm"
    ),
    pb.HOTSPOT_KIND_PINCH: Kind("Pinch", "pinches", f"{_FOR_THIN}; the rule is print_rules.min_width_nm"),
    pb.HOTSPOT_KIND_NEAR_SHORT: Kind(
        "Near-short", "near_shorts", f"{_FOR_CLOSE}; the rule is print_rules.min_space_nm"
    ),
    pb.HOTSPOT_KIND_EPE: Kind(
        "Edge placement error",
        "misplaced_edges",
        f"{_HARDER}; if it is too fine to print, redraw it, --waive it or raise --epe-limit-nm",
    ),
}
RULE_VIOLATIONS = {
    pb.HOTSPOT_KIND_MASK_WIDTH: Kind("Mask width", "width_violations", _FOR_RULES),
    pb.HOTSPOT_KIND_MASK_SPACE: Kind("Mask space", "space_violations", _FOR_RULES),
    pb.HOTSPOT_KIND_MASK_AREA: Kind("Mask area", "area_violations", _FOR_RULES),
}
KINDS = PRINT_DEFECTS | PRINT_VIOLATIONS | RULE_VIOLATIONS
"""All that fail a mask, the gravest first."""


def describe(spot: pb.Hotspot) -> str:
    across = (pb.HOTSPOT_KIND_MASK_WIDTH, pb.HOTSPOT_KIND_MASK_SPACE, pb.HOTSPOT_KIND_PINCH, pb.HOTSPOT_KIND_NEAR_SHORT)
    size = dict.fromkeys(across, f" {spot.size_nm:.1f} nm") | {
        pb.HOTSPOT_KIND_EPE: f" {('≥' if spot.size_nm > 0 else '≤') * spot.capped}{spot.size_nm:+.1f} nm",
        pb.HOTSPOT_KIND_MASK_AREA: f" {spot.size_nm**2:.0f} nm²",
    }
    corner = f" (dose {spot.corner.dose:.4g}, defocus {spot.corner.defocus_nm:g} nm)" * spot.HasField("corner")
    copies = f", {spot.count:,} times in all" * (spot.count > 1)
    return f"{KINDS[spot.kind].name}{size.get(spot.kind, '')} at {place_of(spot)}{corner}{copies}"


def places(spot: pb.Hotspot) -> list[pb.Place]:
    """Where a fault is, and where its listed copies are."""
    return [pb.Place(x_nm=spot.x_nm, y_nm=spot.y_nm), *spot.copies]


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


def worst(
    spots: Sequence[pb.Hotspot], count: int, apart_nm: float, more: Iterable[pb.Hotspot] = ()
) -> list[pb.Hotspot]:
    """The worst of each kind in turn, then the next worst, and then `more`.

    An edge error is left out where it lies within `apart_nm` of another fault, which then explains it.
    """
    others = [(at.x_nm, at.y_nm) for spot in spots if spot.kind != pb.HOTSPOT_KIND_EPE for at in places(spot)]
    turns = zip_longest(*([spot for spot in spots if spot.kind == kind] for kind in KINDS))
    chosen: list[pb.Hotspot] = []
    for spot in (*(spot for turn in turns for spot in turn if spot is not None), *more):
        if len(chosen) == count:
            break
        if spot.kind != pb.HOTSPOT_KIND_EPE or all(math.dist((spot.x_nm, spot.y_nm), at) > apart_nm for at in others):
            chosen.append(spot)
            others.append((spot.x_nm, spot.y_nm))
    return chosen
