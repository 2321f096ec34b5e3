"""Hotspots in words, and in order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from halolith.v1 import metrics_pb2 as pb
from halolith.v1.tiling_pb2 import CheckedPlace, Conflict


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
PRINT_VIOLATIONS = {
    pb.HOTSPOT_KIND_LOST_TO_ETCH: Kind("Loss to the etch bias", "lost_to_etch"),
    pb.HOTSPOT_KIND_PINCH: Kind("Pinch", "pinches"),
    pb.HOTSPOT_KIND_NEAR_SHORT: Kind("Near-short", "near_shorts"),
    pb.HOTSPOT_KIND_STRAY: Kind("Stray", "strays"),
    pb.HOTSPOT_KIND_EPE: Kind("Edge placement error", "misplaced_edges"),
}
RULE_VIOLATIONS = {
    pb.HOTSPOT_KIND_MASK_WIDTH: Kind("Mask width", "width_violations"),
    pb.HOTSPOT_KIND_MASK_SPACE: Kind("Mask space", "space_violations"),
    pb.HOTSPOT_KIND_MASK_AREA: Kind("Mask area", "area_violations"),
}
KINDS = PRINT_DEFECTS | PRINT_VIOLATIONS | RULE_VIOLATIONS
"""All that fail a mask, the gravest first."""

_HAIRLINES_NAMED = 5


def describe(spot: pb.Hotspot) -> str:
    across = (pb.HOTSPOT_KIND_MASK_WIDTH, pb.HOTSPOT_KIND_MASK_SPACE, pb.HOTSPOT_KIND_PINCH, pb.HOTSPOT_KIND_NEAR_SHORT)
    limit = f", where the limit is {spot.limit_nm:g} nm," * bool(spot.limit_nm)
    size = dict.fromkeys(across, f" {spot.size_nm:.1f} nm") | {
        pb.HOTSPOT_KIND_EPE: f" {('≥' if spot.size_nm > 0 else '≤') * spot.capped}{spot.size_nm:+.1f} nm{limit}",
        pb.HOTSPOT_KIND_MASK_AREA: f" {spot.size_nm**2:.0f} nm²",
    }
    corner = f" (dose {spot.corner.dose:.4g}, defocus {spot.corner.defocus_nm:g} nm)" * spot.HasField("corner")
    copies = f", {spot.count:,} times in all" * (spot.count > 1)
    return f"{KINDS[spot.kind].name}{size.get(spot.kind, '')} at {place_of(spot)}{corner}{copies}"


def describe_hairlines(found: pb.Hairlines) -> str:
    named = [place_of(at) for at in found.places[:_HAIRLINES_NAMED]] + ["and more"] * (found.count > _HAIRLINES_NAMED)
    what = "a hairline gap or sliver" if found.count == 1 else f"{found.count:,} hairline gaps or slivers"
    return f"the drawing is taken without {what} under {found.width_nm:g} nm wide, at {'; '.join(named)}"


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


def place_of(spot: pb.Hotspot | pb.Place | CheckedPlace | Conflict) -> str:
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
