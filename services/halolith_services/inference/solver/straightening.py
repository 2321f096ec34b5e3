"""Smoothing the mask along the long edges of a drawing, so that it does not ripple beside them."""

from __future__ import annotations

from collections.abc import Callable

from halolith_services.backends.choice import backend_of
from halolith_services.backends.interface import Array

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
    return backend_of(target).straightener(target, passes, gain, stride_px)
