"""A four-level U-Net from a target to a level set."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from halolith_services.inference.solver.filters import blur

WIDTHS = (8, 16, 32, 64)


def _convolutions(*widths: int) -> nn.Sequential:
    pairs = ((nn.Conv2d(one, other, 3, padding=1), nn.LeakyReLU(0.1, inplace=True)) for one, other in pairwise(widths))
    return nn.Sequential(*(layer for pair in pairs for layer in pair))


class UNet(nn.Module):
    """A U-Net from targets `[batch, y, x]` to level sets of the same shape, positive where the mask is open.

    Sides must be multiples of 8.

    Nothing here looks at the whole image, so a pixel depends only on what lies within the receptive field.
    """

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList(_convolutions(one, other, other) for one, other in pairwise((1, *WIDTHS[:-1])))
        self.bottom = _convolutions(WIDTHS[-2], WIDTHS[-1], WIDTHS[-1], WIDTHS[-1])
        self.narrow = nn.ModuleList(nn.Conv2d(wide, slim, 1) for slim, wide in reversed(list(pairwise(WIDTHS))))
        self.up = nn.ModuleList(_convolutions(width, width, width) for width in reversed(WIDTHS[:-1]))
        self.head = nn.Conv2d(WIDTHS[0], 1, 1)

    def forward(self, target: Tensor) -> Tensor:
        """The masks' level sets `[batch, y, x]`, for the coverage `target` of the same shape."""
        features, skips = target[:, None].contiguous(memory_format=torch.channels_last), []
        for block in self.down:
            skips.append(block(features))
            features = functional.max_pool2d(skips[-1], 2)
        features = self.bottom(features)
        for narrow, block in zip(self.narrow, self.up, strict=True):
            features = block(functional.interpolate(narrow(features), scale_factor=2) + skips.pop())
        # The network learns the change from the target, and the blur keeps its contours smooth.
        return blur(self.head(features)[:, 0] + target - 0.5, 2)
