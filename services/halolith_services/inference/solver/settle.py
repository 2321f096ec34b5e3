"""Settling, the last steps of every solve: the mask is binary, and its edges move within the mask rules."""

from __future__ import annotations

import math
from collections.abc import Callable

from halolith_services.backends.choice import backend_of, copied, namespace
from halolith_services.backends.interface import Array
from halolith_services.compiled.formulas import AdamStep
from halolith_services.inference.solver.distance import distance_of
from halolith_services.inference.solver.filters import blur, dilate
from halolith_services.inference.solver.level import REFRESH_STEPS, Level
from halolith_services.inference.solver.mrc_limits import room_of
from halolith_services.inference.solver.recipe import Settling, value_at
from halolith_services.process.node import MaskRules

ROUND_STEPS = 4
"""The number of steps in a round. Each round begins by measuring how far the mask rules let each edge move."""
CLEARING = 0.5
"""σ of the blur that clears specks away before settling, as a share of the larger mask rule.

Cut at one half, it keeps lines from 0.7 of the rule up, and discs from 1.2.
"""

_MOST_PASSES = 32
_FADING = 0.3  # a shape that the blur leaves no further than this over one half would be too small to grow back


def settle(
    level: Level,
    settling: Settling,
    rules: MaskRules,
    level_set: Array,
    editable: Array | None,
    check_cancelled: Callable[[], None],
) -> Array:
    """The distance field `[window, y, x]` after its edges have moved to lower the loss, within the mask rules.

    This is projected gradient descent. The field stays as it is outside `editable`.

    Each round measures how far every edge may move, and each step is cut off there. An edge that breaks a rule is
    thus pushed back early, while the print can still be put right by moving its neighbours.
    """
    stage, distance = settling.stage, distance_of(level_set)
    held = None if editable is None else (~editable, distance)
    rounds = backend_of(distance).rounds(room_of(rules, level.pixel_nm), held)
    residual = level.no_residual
    distance = _cleared(distance, rules, level) if editable is None else copied(distance)
    for first in range(0, stage.steps, ROUND_STEPS):
        progress = stage.progress(first)
        distance = level.straightened(distance, ROUND_STEPS * value_at(stage.learning_rate, progress))
        distance = blur(distance, 1, kept=1 - value_at(settling.calming, progress))
        rounds.begin(distance := distance_of(distance))
        for step in range(first, min(first + ROUND_STEPS, stage.steps)):
            check_cancelled()
            mask, progress = rounds.mask(), stage.progress(step)
            # Counted from the end, so that the last steps see the whole image.
            stale = step == 0 or (stage.steps - step) % REFRESH_STEPS == REFRESH_STEPS // 2
            gradient, residual = level.rough_gradient(mask, progress, residual, mask if stale else None)
            rate = value_at(stage.learning_rate, progress)
            rounds.descend(gradient, AdamStep(*settling.optimiser.numbers(rate, step)))
            del mask, gradient
        distance = rounds.distance()
    return distance


def _cleared(distance: Array, rules: MaskRules, level: Level) -> Array:
    """The distance field without its specks and hairlines.

    Those lie nearer to nothing than to the rule, and would do harm if widened. But settling makes no new shapes, so the
    last of the mask within a drawn shape stays, and so does the last of the gap within a drawn hole.
    """
    sigma_px = CLEARING * max(rules.safe_width_nm, rules.min_space_nm) / level.pixel_nm
    if not (passes := min(round(2 * sigma_px**2), _MOST_PASSES)):
        return distance
    solid, near_px = backend_of(distance).clipped(distance, 0.5), math.ceil(2 * sigma_px)
    soft, drawn = blur(solid, passes), level.target > 0.5
    lost = (dilate(soft, near_px, near_px) < _FADING) & drawn
    lost |= (dilate(-soft, near_px, near_px) < _FADING) & ~drawn
    return distance_of(namespace(soft).where(lost, solid, soft))
