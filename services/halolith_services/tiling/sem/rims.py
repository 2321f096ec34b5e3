"""Where within a profile of grey the edge lies.

More electrons leave a sample beside an edge, so the edge has a bright rim, and the steepest change of grey is not at
it. The profile is fitted as a blurred step with no rim, with one astride the edge, and with one on either side. The
simplest of those that fits gives the edge.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize

from halolith_services.tiling.sem.pose import Floats

_DEPTH_PX = np.arange(-40, 40, 0.1) + 0.05  # outwards from the edge
_DECAYS: tuple[Callable[[Floats], Floats], ...] = (lambda depth: np.exp(-(depth**2) / 2), lambda depth: np.exp(-depth))
_CLEARLY_BETTER = 0.5  # the share of a simpler model's rms error that another must get under
_LEAST_ERROR = 0.0015  # of the profile's range. Interpolating between pixels alone leaves about that


def edge_offset_px(offsets_px: Floats, profile: Floats, weight: Floats, has_step: bool) -> float:
    """The offset of the edge in a mean profile, which runs from inside to outside."""
    weight, scale = np.sqrt(weight / weight.mean()), np.ptp(profile)

    def fit(decay: Callable[[Floats], Floats], sides: Floats, start_px: float) -> tuple[float, float]:
        def errors(values: Floats) -> Floats:
            edge_px, blur_px, rim_px = values
            blur = np.exp(-(((offsets_px[:, None] - edge_px - _DEPTH_PX) / blur_px) ** 2) / 2)
            tails = _DEPTH_PX.clip(max=0), _DEPTH_PX.clip(min=0)  # a shape fades inwards, and shades the ground
            parts = np.stack([_DEPTH_PX < 0, _DEPTH_PX > 0, *tails, sides * decay(abs(_DEPTH_PX) / rim_px)], axis=1)
            terms = (blur / blur.sum(axis=1, keepdims=True) * weight[:, None]) @ parts
            return (terms @ np.linalg.lstsq(terms, profile * weight)[0] - profile * weight) / scale

        bounds = (offsets_px[0], 0.4, 0.5), (offsets_px[-1], 8, 12)
        found = optimize.least_squares(errors, (start_px, 1.2, 2), bounds=bounds, max_nfev=25, ftol=1e-4)
        return float(np.hypot(np.sqrt(np.mean(found.fun**2)), _LEAST_ERROR)), float(found.x[0])

    peak_px = float(offsets_px[abs(profile - (profile[0] + profile[-1]) / 2).argmax()].clip(-3, 3))
    astride, inside, outside = np.ones_like(_DEPTH_PX), 1.0 * (_DEPTH_PX < 0), 1.0 * (_DEPTH_PX > 0)
    best = fit(_DECAYS[0], 0 * astride, 0) if has_step else (np.inf, 0.0)
    for rims in ([astride], [inside, outside]):
        other = min(fit(*one) for one in product(_DECAYS, rims, (0, peak_px)))
        best = other if other[0] < _CLEARLY_BETTER * best[0] else best
    return best[1]
