"""Where tiles lie along one axis, in pixels from the layout's origin."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

_EVEN_PARTS = 4


@dataclass(frozen=True)
class Span:
    """Half-open ranges: what a tile owns, and what its model sees."""

    core_start_px: int
    core_stop_px: int
    window_start_px: int
    window_stop_px: int
    repeat_px: int = 0
    """Where the layout repeats: how far on the cuts come again."""


@dataclass(frozen=True)
class Stretch:
    """A range in which the cuts at `offsets` come again every `step`."""

    start: int
    stop: int
    step: int
    offsets: tuple[int, ...]


def halo_spans(
    start: int, stop: int, tile_size: int, halo: int, margin: int, stretches: Sequence[Stretch] = ()
) -> list[Span]:
    """Cores that cover `[start, stop)` and a `margin` round it, each with the whole halo on both sides.

    Outside the stretches, which must be in order and apart, cuts fall on multiples of `tile_size`. So an edit in one
    place leaves the other windows as they were. A range that fits one core is not cut, and a short one beside a
    stretch is cut evenly, which spares it a sliver.
    """
    cuts: list[int] = []
    repeats: dict[int, int] = {}

    def cut_up_to(end: int) -> None:
        low = cuts[-1] if cuts else start
        parts = math.ceil((end - low) / tile_size)
        if parts <= (_EVEN_PARTS if stretches else 1):
            cuts.extend(low + (end - low) * part // parts for part in range(1, parts))
        else:
            cuts.extend(range((low // tile_size + 1) * tile_size, end, tile_size))

    for one in stretches:
        every = (first + offset for first in range(one.start, one.stop, one.step) for offset in one.offsets)
        own = [cut for cut in every if cut <= one.stop]
        if len(own) > 1:
            cut_up_to(own[0])
            cuts += own
            repeats |= dict.fromkeys(own[:-1], one.step)
    cut_up_to(stop)
    edges = [start - margin, *cuts, stop + margin]
    return [Span(low, high, low - halo, high + halo, repeats.get(low, 0)) for low, high in pairwise(edges)]


def overlap_spans(start: int, stop: int, tile_size: int, overlap: int) -> list[Span]:
    """Windows that step by `tile_size - overlap`, the last pulled back to `stop`.

    Each owns the pixels that no later window reaches.
    """
    last = max(stop - tile_size, start)
    starts = [*range(start, last, tile_size - overlap), last]
    return [Span(low, high, low, min(low + tile_size, stop)) for low, high in pairwise([*starts, stop])]
