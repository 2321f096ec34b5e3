"""The checks between two masks' prints, in words."""

from __future__ import annotations

from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.hotspots import place_of

_PLACES = 5


def masks_of(check: pb.PrintCheck) -> tuple[str, str]:
    """The names of a check's two masks."""
    return (
        (check.cover.inner, check.cover.outer) if check.HasField("cover") else (check.space.first, check.space.second)
    )


def title_of(check: pb.PrintCheck) -> str:
    """What a check asks."""
    first, second = masks_of(check)
    asked = (
        f"{first} {check.cover.min_pct:g}% under"
        if check.HasField("cover")
        else f"{first} {check.space.min_nm:g} nm from"
    )
    return f"{asked} {second}, at {check.overlay_nm:g} nm of overlay"


def describe_place(place: pb.CheckedPlace) -> str:
    """What was found at one shape, and where."""
    found = (
        f"{place.covered_pct:.1f}% covered" if place.HasField("covered_pct") else f"a gap of {place.space_nm:.1f} nm"
    )
    return f"{found} at {place_of(place)}"


def lines_of(result: pb.PrintCheckResult) -> list[str]:
    """A check's verdict, and then its worst places with what to try."""
    title = title_of(result.check)
    if result.not_run_reason:
        return [f"NOT RUN: {title}: {result.not_run_reason}"]
    if result.passed:
        worst = f", the worst with {describe_place(result.worst_place)}" * result.HasField("worst_place")
        return [f"PASSED: {title}: {result.count:,} shapes{worst}"]
    cure = "draw more of the outer layer round them" if result.check.HasField("cover") else "draw them further apart"
    return [
        f"FAILED: {title}: {result.failed:,} of {result.count:,} shapes",
        f"To pass, {cure}, or tighten the overlay.",
        *(f"  {describe_place(place)}" for place in result.places[:_PLACES]),
    ]
