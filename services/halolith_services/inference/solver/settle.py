"""Settling, the last steps of every solve: the mask is binary, and its edges move within the mask rules."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from halolith_services.inference.solver.distance import coverage, distance_of
from halolith_services.inference.solver.filters import blur, dilate
from halolith_services.inference.solver.level import REFRESH_STEPS, Level
from halolith_services.inference.solver.mrc_limits import mrc_limits
from halolith_services.inference.solver.recipe import Settling, value_at
from halolith_services.inference.solver.state import State
from halolith_services.process.node import MaskRules

ROUND_STEPS = 4
"""The number of steps in a round. Each round begins by measuring how far the mask rules let each edge move."""
FARTHEST_PX = 0.5
"""How far an edge may move in one round."""
CLEARING = 0.5
"""σ of the blur that clears specks away before settling, as a share of the larger mask rule.

Cut at one half, it keeps lines from 0.7 of the rule up, and discs from 1.2.
"""

_MOST_PASSES = 32
_FADING = 0.1  # a shape that the blur leaves no further than this over one half has all but gone


def settle(
    level: Level,
    settling: Settling,
    rules: MaskRules,
    distance: Tensor,
    editable: Tensor | None,
    check_cancelled: Callable[[], None],
) -> Tensor:
    """The distance field `[window, y, x]` after its edges have moved to lower the loss, within the mask rules.

    This is projected gradient descent. The field stays as it is outside `editable`.

    Each round measures how far every edge may move, and each step is cut off there. An edge that breaks a rule is
    thus pushed back early, while the print can still be put right by moving its neighbours.
    """
    stage = settling.stage
    state = State.fresh(0, _cleared(distance, rules, level) if editable is None else distance)
    for step in range(stage.steps):
        check_cancelled()
        progress = stage.progress(step)
        rate = value_at(stage.learning_rate, progress)
        if step % ROUND_STEPS == 0:
            straight = level.straightened(state.logits, ROUND_STEPS * rate)
            state.logits = distance_of(straight.lerp(blur(straight, 1), value_at(settling.calming, progress)))
            lowest, highest = _bounds(state.logits, rules, level.pixel_nm)
            if editable is not None:
                lowest, highest = (torch.where(editable, bound, distance) for bound in (lowest, highest))
            state.logits.clamp_(lowest, highest)
        mask = coverage(state.logits)
        # Counted from the end, so that the last steps see the whole image.
        stale = step == 0 or (stage.steps - step) % REFRESH_STEPS == REFRESH_STEPS // 2
        gradient, state.residual = level.gradient(mask, progress, state.residual, mask if stale else None)
        state.descend(gradient, settling.optimiser, rate, step)
        state.logits.clamp_(lowest, highest)
    return state.logits


def _bounds(distance: Tensor, rules: MaskRules, pixel_nm: float) -> tuple[Tensor, Tensor]:
    inwards, outwards = (room.clamp(-FARTHEST_PX, FARTHEST_PX) for room in mrc_limits(distance, rules, pixel_nm))
    # Between two rules, an edge keeps the space. A small shape that is pressed grows on its far side, and drifts off.
    return distance - torch.maximum(inwards, -outwards), distance + outwards


def _cleared(distance: Tensor, rules: MaskRules, level: Level) -> Tensor:
    """The distance field without its specks and hairlines.

    Those lie nearer to nothing than to the rule, and would do harm if widened. But settling makes no new shapes, so the
    last of the mask within a drawn shape stays, and so does the last of the gap within a drawn hole.
    """
    sigma_px = CLEARING * max(rules.safe_width_nm, rules.min_space_nm) / level.pixel_nm
    if not (passes := min(round(2 * sigma_px**2), _MOST_PASSES)):
        return distance
    solid, near_px = coverage(distance) - 0.5, math.ceil(2 * sigma_px)
    soft = blur(solid, passes)
    lost = torch.where(level.target > 0.5, dilate(soft, near_px, near_px), dilate(-soft, near_px, near_px)) < _FADING
    return distance_of(torch.where(lost, solid, soft))
