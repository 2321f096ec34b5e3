"""Mask rules for Manhattan masks of whole pixels, which are periodic int8 images of 0 and 1."""

from __future__ import annotations

import math
from dataclasses import dataclass

from halolith_services.backends.lazy_torch import Tensor, torch
from halolith_services.inference.solver.filters import closed, dilate, opened
from halolith_services.process.node import MaskRules

_FILLING_ROUNDS = 10


@dataclass(frozen=True)
class SquareRules:
    """The least width and the least space of a Manhattan mask, in whole pixels."""

    width_px: int
    space_px: int

    @classmethod
    def of(cls, rules: MaskRules, pixel_nm: float) -> SquareRules:
        """The mask rules rounded up to whole pixels of `pixel_nm`, and to at least one."""
        sides_nm = (rules.safe_width_nm, rules.min_space_nm)
        return cls(*(max(math.ceil(nm / pixel_nm - 1e-6), 1) for nm in sides_nm))

    @property
    def span_px(self) -> int:
        """The larger of the width and the space."""
        return max(self.width_px, self.space_px)

    def faults(self, mask: Tensor) -> Tensor:
        """An image that is 1 where `mask` breaks a rule, and 0 elsewhere.

        A rule is broken where a square of its size does not fit, or where two vertices face each other too closely.
        """
        narrow = closed(mask, self.space_px) - opened(mask, self.width_px)
        return narrow | _facing_corners(mask, self.space_px) | _facing_corners(1 - mask, self.width_px)

    def enforced(self, mask: Tensor) -> Tensor:
        """`mask` changed so as to keep the rules.

        First narrow gaps are filled, narrow shapes are removed, and vertices that face each other are shaved. After
        that pixels are only added, so that no round can undo another.
        """
        mask = closed(mask, self.space_px)
        for _ in range(self.space_px):
            mask = opened(mask & ~_facing_corners(mask, self.space_px), self.width_px)
        for _ in range(_FILLING_ROUNDS):
            mask = closed(mask, self.space_px)
            to_bridge = (mask - opened(mask, self.width_px)) | _facing_corners(mask, self.space_px)
            mask = mask | dilate(to_bridge, 1, 1) | _facing_corners(1 - mask, self.width_px)
        return mask


def _facing_corners(shapes: Tensor, rule_px: int) -> Tensor:
    """1 at each convex vertex of `shapes` that faces another diagonally, above it and within the rule."""
    if rule_px == 1:
        return torch.zeros_like(shapes)
    below, above, left, right = (1 - shapes.roll(by, axis) for axis in (-2, -1) for by in (1, -1))
    found = torch.zeros_like(shapes)
    for way, near_side, far_side in ((1, right, left), (-1, left, right)):
        opposite = (shapes & below & far_side).roll((-1, -way), (-2, -1))
        opposite = dilate(opposite, 0, rule_px - 1).roll(0 if way > 0 else rule_px - 1, -1)
        found |= shapes & above & near_side & opposite
    return found
