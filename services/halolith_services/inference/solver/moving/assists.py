"""Choosing the assist features (SRAFs) to keep: the bars that lower the loss, for as long as they do not print."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from halolith.contract.outline import Outline
from halolith_services.backends.choice import as_tensor, like
from halolith_services.backends.in_torch.shapes import as_pairs, filled, sampled
from halolith_services.backends.interface import Array
from halolith_services.backends.lazy_torch import torch
from halolith_services.geometry.nearby import near_pairs
from halolith_services.inference.solver.level import Level
from halolith_services.inference.solver.moving.bars import Boxes, centres, printing
from halolith_services.process.node import ProcessCorner, ProcessNodeConfig

_LEAST_GAIN = 0.004
_RUN_RESOLUTIONS = 0.5  # σ of the mean along a bar, which keeps it from breaking into dashes
_DANGER, _PRINTING = 0.85, 0.96  # shares of the way to the threshold


class Assists:
    """A window's candidate assist bars, and which of them are kept. None is kept until `choose` is called."""

    def __init__(
        self, boxes_nm: Boxes, level: Level, node: ProcessNodeConfig, corners: Sequence[ProcessCorner]
    ) -> None:
        self._corners = corners
        self._boxes_nm, self._level, self._node, pixels = boxes_nm, level, node, as_tensor(level.target)
        centre = centres(boxes_nm)
        self._centres_px = as_pairs(centre / level.pixel_nm, pixels)
        self._kept = torch.zeros(len(centre), dtype=torch.bool, device=pixels.device)

        sigma_nm = _RUN_RESOLUTIONS * node.resolution_nm
        one, other = np.hstack([np.empty((2, 0), int), *near_pairs(centre, 2 * sigma_nm)])
        apart = centre[one] - centre[other]
        weight = np.exp(-(abs(apart) ** 2) / 2 / sigma_nm**2) * (np.minimum(abs(apart.real), abs(apart.imag)) < 1e-6)
        self._one, self._other = (torch.from_numpy(index).to(pixels.device) for index in (one, other))
        self._weight = torch.from_numpy(weight / np.bincount(one, weight, len(centre))[one]).to(pixels)
        sides = (
            boxes_nm[:, [[[0, 1], [2, 3]], [[0, 3], [2, 1]]]] / level.pixel_nm
        )  # the left one up, the right one down
        self._sides_px = torch.from_numpy(sides.swapaxes(0, 1).copy()).to(pixels)

    def choose(self, gradient: Array) -> None:
        """Keep the bars that would lower the loss enough, going by its `gradient` `[y, x]` with respect to the mask.

        The edges must have settled first. They would take up a bar's pull on the print, so the gradient that is left is
        the bar's worth.
        """
        gain = -sampled(as_tensor(gradient), self._centres_px * (gradient.shape[-1] / self._level.target.shape[-1]))
        self._kept = torch.zeros_like(gain).index_add_(0, self._one, gain[self._other] * self._weight) > _LEAST_GAIN

    def drop_those_in_danger(self, mask: Array, printing_only: bool = False) -> None:
        """Drop the bars whose centres come near to printing under `mask` `[1, y, x]`, at any corner.

        With `printing_only`, drop only those that print or all but do.
        """
        images = as_tensor(self._level.imager.image(mask)[0])
        values = sampled(images, self._centres_px * (images.shape[-1] / mask.shape[-1]))
        self._kept &= printing(self._node, self._corners, values) < (_PRINTING if printing_only else _DANGER)

    def coverage(self) -> Array:
        """The share of each pixel `[y, x]` that the kept bars cover."""
        sides = (self._sides_px * self._kept[:, None, None]).flatten(1, 2)
        return like(filled(sides, self._level.target.shape[-2:]), self._level.target)

    def outline(self) -> Outline:
        """The kept bars as rectangles, in nm."""
        boxes = self._boxes_nm[self._kept.cpu().numpy()]
        return Outline(boxes[:, [0, 1, 0, 3, 2, 3, 2, 1]].reshape(-1, 2), np.full(len(boxes), 4))
