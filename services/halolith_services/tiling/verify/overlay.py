"""The union of several exposures' images, as it is when they do not lie true to one another."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from halolith.contract.wire import Raster
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.calls.exposure import union

Aerials = Mapping[float, Raster]
"""An image for each focus."""

_AXES = np.exp(1j * np.pi * np.arange(4) / 4).round(9)


def under_overlay(node: ProcessNodeConfig, exposures: Sequence[Aerials], overlay_px: float) -> Iterator[Aerials]:
    """Enough cases that each exposure lies the whole overlay from each other one, in each of eight directions.

    In a case, some exposures move half the overlay one way, and the rest move the other way. Each bit of their
    numbers parts them once, so any two are parted in some case.
    """
    for axis in _AXES if overlay_px and len(exposures) > 1 else ():
        by_px = axis * overlay_px / 2
        moved = [
            [{focus: _moved(image, by) for focus, image in one.items()} for by in (by_px, -by_px)] for one in exposures
        ]
        for bit, way in product(range((len(exposures) - 1).bit_length()), (0, 1)):
            yield union(node, [both[(at >> bit ^ way) & 1] for at, both in enumerate(moved)])


def _moved(image: Raster, by_px: complex) -> Raster:
    """By cubic interpolation. What comes in at the rim is a copy of that."""
    for axis, by in enumerate((by_px.imag, by_px.real)):
        if by:
            whole, part = math.floor(-by), -by % 1
            weights = [math.prod((part - k) / (j - k) for k in range(-1, 3) if k != j) for j in range(-1, 3)]
            reach, length = abs(whole) + 2, image.shape[axis]
            padded = np.pad(image, [(reach * (axis == at),) * 2 for at in (0, 1)], "edge").swapaxes(0, axis)
            taps = (np.float32(one) * padded[first:][:length] for first, one in enumerate(weights, reach + whole - 1))
            image = sum(taps, np.zeros_like(padded[:length])).swapaxes(0, axis)
    return image
