"""Masks for a maskless stepper, whose pixels are large, and are each on or off.

An edge cannot lie between two such pixels. But the lens blurs them, so a pixel more or less at a corner, or a lone one
nearby, moves the printed edge by a small part of one.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from halolith_services.backends.choice import namespace
from halolith_services.backends.interface import Array
from halolith_services.inference.solver.filters import dilate
from halolith_services.inference.solver.level import Level

STEPS = 240

_APART_RESOLUTIONS = 0.8  # flips of one step lie this far apart, so that each can be judged alone
_NEAR_RESOLUTIONS = 0.35  # to an edge of the mask. Flips further off gain little, and would fog the whole field
_DOUBT_FADES = 0.997


def flipped(level: Level, mask: Array, editable: Array | None, check_cancelled: Callable[[], None]) -> Array:
    """A mask of 0 and 1 after a greedy descent of the loss, a pixel at a time. Only `editable` ones change, if given.

    Each step flips the most promising pixel in every neighbourhood. The gradients before and after tell what that
    gained, by the trapezoid rule, and one that lost is taken back. They also tell by how much its promise overstated
    the gain, which is held against it from then on.
    """
    where, apart_px = namespace(mask).where, math.ceil(_APART_RESOLUTIONS * level.resolution_px)
    near_px = math.ceil(_NEAR_RESOLUTIONS * level.resolution_px)
    may_flip = (
        dilate(mask, near_px, near_px) * dilate(1 - mask, near_px, near_px) * (1 if editable is None else editable)
    )
    doubt, moved, before = 0 * mask, mask < 0, 0 * mask
    for step in range(STEPS + 1):
        check_cancelled()
        promise = level.gradient(mask, 1.0, level.no_residual, mask)[0] * (2 * mask - 1)
        doubt = where(moved, (before + promise) / 2, doubt * _DOUBT_FADES)
        lost = moved & (promise > before)
        mask = where(lost, 1 - mask, mask)
        if step == STEPS:
            break
        # Beside a flip that was just taken back, the gradient is out of date.
        gain = where(dilate(where(lost, 1 + 0 * mask, 0), apart_px, apart_px) > 0, 0, promise - doubt) * may_flip
        moved, before = (gain > 0) & (gain == dilate(gain, apart_px, apart_px)), promise
        mask = where(moved, 1 - mask, mask)
    return mask
