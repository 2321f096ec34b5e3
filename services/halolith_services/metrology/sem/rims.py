"""Where within a profile of grey the edge lies.

More electrons leave a sample beside an edge, so the edge has a bright rim, and the steepest change of grey is not at
it. The profile is fitted as a blurred step with no rim, with one astride the edge, and with one on either side. The
best of those gives the edge.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from halolith.contract.moves import Floats

_DEPTH_PX: Floats = np.arange(-30, 30, 0.25) + 0.125  # outwards from the edge
_CUSP, _BELL, _BAND = 1, 2, 12  # a rim fades as exp(−depthᵖ), with one of these powers
# A narrow rim fits about as well anywhere. Then it is put astride, or else on the side whose grey is nearer its own.
_HANDICAPS = (1, 1.1, 1.5)
_TELLING_STEP = 0.4  # of the rim. A fainter step does not say which side is raised, and the shapes are taken to be
_CLEARLY_BETTER = 0.5  # the share of a plain step's rms error that one with a rim must get under
_LEAST_ERROR = 0.0015  # of the profile's range. Interpolating between pixels alone leaves about that


def edge_offset_px(offsets_px: Floats, profile: Floats, weight: Floats, has_step: bool, roughly: bool = False) -> float:
    """The offset of the edge in a mean profile, which runs from inside to outside. It is quicker found `roughly`."""
    weight, scale = np.sqrt(weight / weight.mean()), np.ptp(profile)

    def fit(power: int, sides: Floats, start_px: float, width_px: float = 2) -> tuple[float, float]:
        def errors(values: Floats) -> Floats:
            edge_px, blur_px, rim_px = values
            blur = np.exp(-(((offsets_px[:, None] - edge_px - _DEPTH_PX) / blur_px) ** 2) / 2)
            tails = _DEPTH_PX.clip(max=0), _DEPTH_PX.clip(min=0)  # a shape fades inwards, and shades the ground
            rim = sides * np.exp(-((abs(_DEPTH_PX) / rim_px) ** power))
            parts = np.stack([_DEPTH_PX < 0, _DEPTH_PX > 0, *tails, rim], axis=1)
            terms = (blur / blur.sum(axis=1, keepdims=True) * weight[:, None]) @ parts
            return (terms @ np.linalg.lstsq(terms, profile * weight)[0] - profile * weight) / scale

        bounds = (offsets_px[0], 0.4, 0.6), (offsets_px[-1], 8, 12)
        found = optimize.least_squares(
            errors, (start_px, 1.2, np.clip(width_px, 1, 11)), bounds=bounds, max_nfev=15, ftol=1e-3
        )
        return float(np.hypot(np.sqrt(np.mean(found.fun**2)), _LEAST_ERROR)), float(found.x[0])

    peak = abs(over := profile - (profile[0] + profile[-1]) / 2).argmax()
    astride, *sides = np.ones_like(_DEPTH_PX), (_DEPTH_PX < 0).astype(float), (_DEPTH_PX > 0).astype(float)
    bright = offsets_px[abs(over) > abs(over[peak]) / 2]
    found = [(error * _CLEARLY_BETTER, px) for error, px in [fit(_BELL, 0 * astride, 0)] if has_step]
    is_outside = over[peak] < 0 and abs(profile[0] - profile[-1]) > _TELLING_STEP * abs(over[peak])
    rims = zip((astride, *sides[:: -1 if is_outside else 1]), _HANDICAPS, strict=True)
    for rim, handicap in rims:
        bell = min(fit(_BELL, rim, start_px) for start_px in (0, offsets_px[peak].clip(-3, 3)))
        fits = [bell] if roughly else [bell, fit(_CUSP, rim, bell[1])]
        if rim is not astride:  # a rim with a flat top is a band beside the edge, which lies on one of its flanks
            fits.append(fit(_BAND, rim, bright[-1 if rim[0] else 0], np.ptp(bright)))
        found.append((min(fits)[0] * handicap, min(fits)[1]))
    return min(found)[1]
