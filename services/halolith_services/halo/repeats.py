"""Cutting so that tiles repeat where the layout does."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

from halolith_services.halo.spans import Stretch

Repeat = tuple[float, float, float]
"""Start, stop and pitch, in nm."""

_LEAST_STEPS = 3  # the first and the last see what lies outside, so fewer would save nothing
_FINEST_NM = 10_000  # lengths are taken as whole numbers of 1 nm over this


@dataclass(frozen=True)
class Repeats:
    columns: tuple[Repeat, ...] = ()
    rows: tuple[Repeat, ...] = ()
    alignment_px: int = 1
    keep_alignment: bool = False

    def stretches(self, along: tuple[Repeat, ...], start: int, stop: int, pixel_nm: float, tile: int) -> list[Stretch]:
        """Within `[start, stop)`, in order. Of two that overlap, the later one given gets what is left."""
        found: list[Stretch] = []
        for start_nm, stop_nm, pitch_nm in along:
            low, high = max(math.floor(start_nm / pixel_nm), start), min(math.ceil(stop_nm / pixel_nm), stop)
            for other in found:
                if other.start < high and low < other.stop:
                    low, high = (low, other.start) if other.start - low > high - other.stop else (other.stop, high)
            low = -(-low // self.alignment_px) * self.alignment_px
            step = self._step(pitch_nm, pixel_nm, tile)
            if high - low >= _LEAST_STEPS * step > 0:
                parts, grain = math.ceil(step / tile), self.alignment_px
                offsets = sorted({step * part // parts // grain * grain for part in range(parts)})
                found.append(Stretch(low, high, step, tuple(offsets)))
        return sorted(found, key=lambda one: one.start)

    def _step(self, pitch_nm: float, pixel_nm: float, tile: int) -> int:
        """Whole pitches that are whole pixels too: as many as fit a tile, and as well aligned as that allows."""
        pitch_px = Fraction(round(pitch_nm * _FINEST_NM), round(pixel_nm * _FINEST_NM))
        alignment = self.alignment_px
        while math.lcm(pitch_px.numerator, alignment) > tile and alignment % 2 == 0 and not self.keep_alignment:
            alignment //= 2
        unit = math.lcm(pitch_px.numerator, alignment)
        return unit and unit * max(tile // unit, 1)
