"""Smoothing the mask along the long edges of a drawing, so that it does not ripple beside them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from halolith_services.compiled import fields
from halolith_services.inference.solver.filters import blur, slopes, wrapped
from halolith_services.optics.paths import (
    Array,
    is_compiled,
    torch,
    windows,
)

BESIDE = 0.12
"""σ of the blur that spreads a drawn edge's direction round it, in λ/NA."""
STRIDE = 0.2
"""How far along the edge a pixel looks, in λ/NA. Ripples of 0.4 to 0.8 λ/NA, which hardly print, fade fastest."""


Straightener = Callable[[Array, float], Array]
"""Takes fields `[window, y, x]`, which it may overwrite, and the share of the way that they should go."""


def straightener(target: Array, resolution_px: float) -> Straightener:
    """What diffuses fields along the drawn edges nearby, but not at vertices or far from any edge.

    The direction comes from the target's structure tensor, which has one direction beside an edge and none at a vertex.
    """
    passes, stride_px = round(2 * (BESIDE * resolution_px) ** 2), STRIDE * resolution_px
    # One straight edge has an energy of 0.27 across it, so the weight is 1 within about one and a half σ of an edge.
    gain = BESIDE * resolution_px / 0.035
    if not is_compiled(target):
        return _InTorch(target, passes, gain, stride_px)
    directions = [fields.edge_directions(one, passes, gain) for one in windows(target)]

    def straightened(field: Array, share: float) -> Array:
        for one, own in zip(windows(field := np.ascontiguousarray(field)), directions, strict=True):
            fields.straighten(one, own, stride_px, share)
        return field

    return straightened


class _InTorch:
    def __init__(self, target: Array, passes: int, gain: float, stride_px: float) -> None:
        along_y, along_x = slopes(blur(target, 1))
        tensor = torch.stack([along_x**2 - along_y**2, 2 * along_x * along_y, along_x**2 + along_y**2])
        cosine, sine, energy = blur(tensor, passes)
        coherence = torch.hypot(cosine, sine) / (energy + 1e-9)
        self._weight = coherence**4 * (energy * gain).clamp_(max=1)

        self._border = int(stride_px) + 2
        height, width = (size + 2 * self._border for size in target.shape[-2:])
        y, x = (
            (torch.arange(self._border, size - self._border, device=target.device) + 0.5) * (2 / size) - 1
            for size in (height, width)
        )
        normal = torch.atan2(sine, cosine) / 2
        step = torch.stack([normal.sin() * (-2 * stride_px / width), normal.cos() * (2 * stride_px / height)], -1)
        here = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1)
        self._places = here + step, here - step

    def __call__(self, field: Array, share: float) -> Array:
        padded = wrapped(field, self._border).unsqueeze(1)
        ahead, behind = (
            torch.nn.functional.grid_sample(padded, places, align_corners=False) for places in self._places
        )
        return field.lerp(ahead.add_(behind).div_(2).squeeze(1), self._weight * share)
