"""Which pixels of a picture show the sample: all but an instrument's data bar, and any filling round the edge."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from halolith.contract.wire import Raster

Mask = NDArray[np.bool_]

_TALLEST_BAR = 0.3  # of the picture
_QUIET = 0.2  # of the sample's roughness: what an instrument draws has no noise
_BEYOND = 0.1  # of the sample's range of grey
_MARGIN_PX = 3


def live_area(grey: Raster) -> Mask:
    """The pixels that show the sample."""
    live = np.ones(grey.shape, bool)
    for way in (1, -1):
        live[::way][: _bar_height(grey[::way])] = False
    rows = live[:, 0].copy()
    live[rows] = _within_filling(grey[rows])
    return live


def _bar_height(grey: Raster) -> int:
    """How many of the first rows are a bar: a band whose rows have no noise, or lie beyond the sample's greys."""
    height, steps = len(grey), abs(grey[:, 4:] - grey[:, :-4])
    middle, half = slice(height // 3, 2 * height // 3), steps.shape[1] // 2
    roughness, level = np.partition(steps, half, axis=1)[:, :half].mean(axis=1), np.median(grey, axis=1)
    low, high = np.percentile(ndimage.uniform_filter(grey[middle], 5), [1, 99])
    quiet = roughness < _QUIET * np.median(roughness[middle])
    odd = quiet | (abs(level - (low + high) / 2) > (0.5 + _BEYOND) * (high - low))
    abrupt = abs(np.roll(level, -2) - np.roll(level, 1)) > _BEYOND * (high - low)
    ends = (odd & (quiet | abrupt) & (odd.cumsum() > 0.6 * np.arange(1, height + 1)))[: int(_TALLEST_BAR * height)]
    return int(np.flatnonzero(ends)[-1]) + 1 + _MARGIN_PX if ends.any() else 0


def _within_filling(grey: Raster) -> Mask:
    """All of a noisy picture but the plain filling that turning or padding it has left along its sides."""
    noisy = ndimage.maximum_filter(grey, 5) > ndimage.minimum_filter(grey, 5)
    within = np.ones(grey.shape, bool)
    for axis in (0, 1):
        within &= np.maximum.accumulate(noisy, axis) & np.flip(np.maximum.accumulate(np.flip(noisy, axis), axis), axis)
    if not 0.6 < within.mean() < 0.998 or noisy[within].mean() < 0.9:  # else its plain parts are the sample's own
        return np.ones(grey.shape, bool)
    return ndimage.minimum_filter(within, 4 * _MARGIN_PX + 1, mode="constant")
