"""Cutting so that tiles repeat where the layout does."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from halolith_services.halo.spans import Stretch

_LEAST_STEPS = 2  # fewer would save nothing
_MOST_STEPS = 256  # with more along both axes, listing the copies costs more than shorter steps save
_DISTINCT_STEPS = 3  # a step is solved once, but is stitched and verified anew beside each end of its stretch
_FINEST_NM = 10_000  # lengths are taken as whole numbers of 1 nm over this


class AxisRepeat(NamedTuple):
    """A range of one axis along which a layout repeats, as in the message of that name."""

    start_nm: float
    stop_nm: float
    pitch_nm: float
    beside_nm: float | None = None


@dataclass(frozen=True)
class Repeats:
    """A layout's repeats along both axes, and the alignment that the model would like its tiles to keep."""

    columns: tuple[AxisRepeat, ...] = ()
    rows: tuple[AxisRepeat, ...] = ()
    alignment_px: int = 1
    keep_alignment: bool = False

    def stretches(
        self, along: tuple[AxisRepeat, ...], start: int, stop: int, pixel_nm: float, tile: int, reach: int
    ) -> list[Stretch]:
        """The parts of `[start, stop)` whose tiles see only what repeats, given how far they `reach`, in order.

        Of two repeats that overlap, the later one given gets what is left.
        """
        found: list[Stretch] = []
        for one in along:
            low, high = max(math.floor(one.start_nm / pixel_nm), start), min(math.ceil(one.stop_nm / pixel_nm), stop)
            low, high = low + reach, high - reach
            for other in found:
                before, after = other.start - reach, other.stop + reach
                if before < high and low < after:
                    low, high = (low, before) if before - low > high - after else (after, high)
            low = -(-low // self.alignment_px) * self.alignment_px
            step = self._step(one, max(high - low, 0), pixel_nm, tile, reach)
            if high - low >= _LEAST_STEPS * step > 0:
                parts, grain = math.ceil(step / tile), self.alignment_px
                offsets = sorted({step * part // parts // grain * grain for part in range(parts)})
                found.append(Stretch(low, high, step, tuple(offsets)))
        return sorted(found, key=lambda one: one.start)

    def _step(self, repeat: AxisRepeat, length: int, pixel_nm: float, tile: int, reach: int) -> int:
        """How far apart equal cuts lie: whole pitches that are whole pixels, as well aligned as their length allows.

        A cut runs through the whole layout. So a short step, which leaves less of the array to solve, adds halo to all
        that lies beside it. The sum `beside · length · 2 reach / step + 3 · tile · step` of the two areas is least at
        the root below.
        """
        wanted: float = tile
        if repeat.beside_nm is not None:
            best = math.sqrt(repeat.beside_nm / pixel_nm * length * 2 * reach / (_DISTINCT_STEPS * tile))
            wanted = max(best, reach, length / _MOST_STEPS)
        pitch_px = Fraction(round(repeat.pitch_nm * _FINEST_NM), round(pixel_nm * _FINEST_NM)).numerator
        alignment, longest = self.alignment_px, min(2 * wanted, tile)
        while math.lcm(pitch_px, alignment) > longest and alignment % 2 == 0 and not self.keep_alignment:
            alignment //= 2
        unit = math.lcm(pitch_px, alignment)
        return unit and unit * max(min(math.ceil(wanted / unit), tile // unit), 1)
