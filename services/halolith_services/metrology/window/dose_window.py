"""Deriving exposure latitude and depth of focus from the range of doses that will do at each focus."""

from __future__ import annotations

import numpy as np
import scipy

from halolith.contract.moves import Floats
from halolith.v1.analysis_pb2 import DoseWindow
from halolith_services.tiling.verify.epe import latitude_pct

_FINE_FOCI = 161


def dose_window(foci_nm: Floats, least: Floats, most: Floats, wanted_pct: float) -> DoseWindow:
    """The exposure latitude, depth of focus, and best dose and focus, from the least and most dose at each focus.

    The depth of focus is the width of the widest rectangle of the wanted latitude that fits between those bounds.
    """
    fine_nm = np.linspace(foci_nm[0], foci_nm[-1], _FINE_FOCI)
    fine_least, fine_most = (scipy.interpolate.PchipInterpolator(foci_nm, bound)(fine_nm) for bound in (least, most))
    later = np.triu(np.ones((_FINE_FOCI, _FINE_FOCI), bool))  # [first focus, last focus]
    lows = np.maximum.accumulate(np.where(later, fine_least, 0), axis=1)
    highs = np.minimum.accumulate(np.where(later, fine_most, fine_most.max()), axis=1)
    fits = later & (latitude_pct(lows, highs) >= wanted_pct)

    middle = _FINE_FOCI // 2
    window = DoseWindow(
        least_dose=least.tolist(),
        most_dose=most.tolist(),
        latitude_pct=max(latitude_pct(fine_least, fine_most)[middle], 0),
    )
    if fits.any():
        first, last = np.unravel_index(np.where(fits, fine_nm - fine_nm[:, None], -1).argmax(), fits.shape)
        window.depth_of_focus_nm, window.best_defocus_nm = fine_nm[last] - fine_nm[first], fine_nm[[first, last]].mean()
        window.depth_is_capped = bool(first == 0 or last == _FINE_FOCI - 1)
        window.best_dose = (lows[first, last] + highs[first, last]) / 2
    return window
