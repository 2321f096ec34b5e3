"""How far a mask's edges may move before they break a mask rule."""

from __future__ import annotations

import math

from halolith_services.compiled.formulas import Room
from halolith_services.process.node import MaskRules

# The written polygons cut across curves from one pixel line to the next. A chord of √2 px lies 0.18 px inside a circle
# that is 3 px across, so a little is kept in hand on every rule, and more round a tip, where two chords face.
SPARE_PX = 0.25
TIP_SPARE_PX = 0.7
NEAR_TIP_PX = 0.6
ISLAND_PX = 0.25
"""How far a feature may reach past the disc at its end and still count as an island, which is free to grow.

A longer one has a tip there.
"""
BLUNTING = 0.35
"""The share of its excess by which a sharp tip retreats. Any faster, and it is left with two horns."""
BESIDE_PX = 1.25
"""How near an edge a pixel must be to get limits. One further off does not decide where the edge lies."""
FARTHEST_PX = 0.5
"""How far an edge may move before its limits are measured again."""


def room_of(rules: MaskRules, pixel_nm: float) -> Room:
    """The mask rules in pixels, with what is kept in hand."""
    width_px, space_px = rules.safe_width_nm / pixel_nm, rules.min_space_nm / pixel_nm
    # A shape that holds a disc of the least area is large enough. Its tips are made to, and so is a small island.
    disc_px = 2 * math.sqrt(rules.min_area_nm2 / math.pi) / pixel_nm
    shapes = (width_px and width_px + SPARE_PX, max(width_px + TIP_SPARE_PX, disc_px + SPARE_PX))
    gaps = (space_px and space_px + SPARE_PX, space_px + TIP_SPARE_PX)
    return Room(*shapes, *gaps, NEAR_TIP_PX, ISLAND_PX, BLUNTING, FARTHEST_PX, BESIDE_PX)
