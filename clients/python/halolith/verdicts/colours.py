"""A layer's colours in words."""

from __future__ import annotations

from halolith.contract.wire import MAX_EXPOSURES
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.hotspots import place_of

_SHOWN = 3


def describe_colours(found: pb.Decomposition) -> list[str]:
    """What is left wrong and how sure that is, and then anything else to know."""
    conflicts = f"{found.conflicts:,} conflict{'s' * (found.conflicts != 1)} under {found.min_space_nm:g} nm"
    stitches = f"{found.stitches:,} stitch{'es' * (found.stitches != 1)}"
    bound = f"; no colouring has under {found.least_conflicts:,} conflicts" * (
        0 < found.least_conflicts < found.conflicts
    )
    proof = "proven best" if found.proven_best else f"not proven best within the time limit{bound}"
    shapes = f"{found.shapes:,} shape{'s' * (found.shapes != 1)} in {len(found.colours)} colours"
    lines = [f"{shapes}: {conflicts}, and {stitches} ({proof})"]
    if found.shapes_given:
        layers = f"{found.colours[0].layer} to {found.colours[-1].layer}"
        lines.append(
            f"the input's {layers} give the colours of {found.shapes_given:,}; --recolour would set those aside"
        )
    if found.short_stitches:
        places = "; ".join(map(place_of, found.short_stitches[:_SHOWN])) + "; …" * (len(found.short_stitches) > _SHOWN)
        lines.append(f"warning: given colours overlap too little at {places}, and may open: draw them longer")
    return lines


def describe_conflict(conflict: pb.Conflict) -> str:
    forced = f", forced by {len(conflict.shapes)} shapes" * conflict.is_forced
    return f"Conflict of {conflict.space_nm:.1f} nm in colour {conflict.colour} at {place_of(conflict)}{forced}"


def conflicts_left(found: pb.Decomposition) -> str:
    """A warning with what to try, or nothing if there is no conflict."""
    cures = [f"try {len(found.colours) + 1} exposures"] * (len(found.colours) < MAX_EXPOSURES)
    cures += ["change the given colours"] * bool(found.shapes_given)
    cures += ["raise --time-limit-s"] * (found.least_conflicts < found.conflicts)
    return f"conflicts are left: {', or '.join([*cures, 'move the shapes that force them'])}" * bool(found.conflicts)
