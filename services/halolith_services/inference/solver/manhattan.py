"""Manhattan masks: square a curved solution off, then move its edges a pixel at a time until it prints again."""

from __future__ import annotations

import math
from collections.abc import Callable

from halolith_services.backends.choice import as_tensor, like
from halolith_services.backends.lazy_torch import Tensor, torch
from halolith_services.inference.solver.filters import dilate, slopes
from halolith_services.inference.solver.level import REFRESH_STEPS, Level
from halolith_services.inference.solver.squares import SquareRules

STEPS = 48
CELL_PX = 4
"""The side of a cell, in the solver's pixels: an edge may jog once in each.

Longer cells give fewer shots, and a worse print.
"""

_APART_RESOLUTIONS = 0.4  # moves of one step lie this far apart, so that each can be judged alone
_DOUBT_FADES = 0.97


def squared(distance: Tensor) -> Tensor:
    """A distance field as a Manhattan mask of 0 and 1 (int8), each edge levelled over the cells that it runs along."""
    along_y, along_x = (_cell_sums(_cell_sums(slope.abs(), -1), -2) for slope in slopes(distance))
    return (torch.where(along_y >= along_x, _cell_sums(distance, -1), _cell_sums(distance, -2)) > 0).to(torch.int8)


def tune(
    level: Level, rules: SquareRules, mask: Tensor, editable: Tensor | None, check_cancelled: Callable[[], None]
) -> Tensor:
    """The Manhattan mask after a greedy descent of the loss that never breaks a rule.

    A move adds or removes one cell's strip of pixels along an edge. Only `editable` pixels change, if that is given.

    Each step makes the most promising move in every neighbourhood. The gradients before and after it tell what it
    gained, by the trapezoid rule. One that lost is taken back, and its neighbours must then promise more than it did.
    """
    may_move = torch.ones_like(mask) if editable is None else editable.to(torch.int8)
    mask = torch.where(may_move > 0, rules.enforced(mask), mask)
    apart_px = max(round(_APART_RESOLUTIONS * level.resolution_px), CELL_PX + 2 * rules.span_px)
    moved, barred, faults = torch.zeros_like(mask), torch.zeros_like(mask), rules.faults(mask)
    doubt, before = (torch.zeros(mask.shape, device=mask.device) for _ in range(2))
    residual = level.no_residual

    for step in range(STEPS + 1):
        check_cancelled()
        lit = mask.float()
        given = like(lit, level.target)
        gradient, residual = level.gradient(given, 1.0, residual, given if step % REFRESH_STEPS == 0 else None)
        gradient = as_tensor(gradient)

        away = moved * (2 * lit - 1)
        lost = moved * (_near_sums((gradient + before) * away) > 0)
        doubt = torch.maximum(doubt * _DOUBT_FADES, dilate(lost * _near_sums(-before * away), CELL_PX, CELL_PX))
        mask = mask ^ lost
        if step == STEPS:
            break

        # Beside a move that was just taken back, the gradient is out of date.
        allowed = may_move & ~barred & ~dilate(lost, apart_px, apart_px)
        moved, before = _best_moves(mask, gradient, allowed, doubt, apart_px), gradient
        broken = dilate(rules.faults(mask ^ moved) & ~faults, rules.span_px + CELL_PX, rules.span_px + CELL_PX)
        barred = (barred | (moved & broken)) & ~dilate(moved & ~broken, 1, 1)
        moved &= ~broken
        mask = mask ^ moved
    return mask


def _best_moves(mask: Tensor, gradient: Tensor, allowed: Tensor, doubt: Tensor, apart_px: int) -> Tensor:
    """1 on the strips to flip: those that promise to gain more than `doubt`, and more than any other near them."""
    promise = torch.zeros_like(gradient)
    for along, across in ((-1, -2), (-2, -1)):
        beside = [mask.roll(by, across) for by in (1, -1)]
        for strip, sign in (((beside[0] | beside[1]) & ~mask, -1), (mask & ~(beside[0] & beside[1]), 1)):
            strip = strip & allowed
            promise = torch.maximum(promise, _cell_sums(gradient * strip, along) * strip * sign)
    promise *= promise > doubt
    return ((promise > 0) & (promise == dilate(promise, apart_px, apart_px))).to(torch.int8)


def _near_sums(image: Tensor) -> Tensor:
    """Each pixel replaced by the sum over its square cell, which holds the whole of any one move."""
    return _cell_sums(_cell_sums(image, -1), -2)


def _cell_sums(image: Tensor, axis: int) -> Tensor:
    """Each pixel replaced by the sum of its cell along one axis."""
    size = image.shape[axis]
    cell = math.gcd(CELL_PX, size)
    cells = image.unflatten(axis, (size // cell, cell))
    return cells.sum(axis, keepdim=True).expand_as(cells).reshape(image.shape)
