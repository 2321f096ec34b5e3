"""What a layer is coloured by."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SpacingRules:
    """The number of colours, the least space within one, and how far and how long to look for the best."""

    count: int
    min_space_nm: float
    overlap_nm: float | None
    """The least at a stitch. None forbids stitches."""
    limit_s: float
