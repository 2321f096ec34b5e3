"""Where tiles lie along one axis, in pixels from the layout's origin."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Span:
    """Half-open ranges: what a tile owns, and what its model sees."""

    core_start_px: int
    core_stop_px: int
    window_start_px: int
    window_stop_px: int


def halo_spans(start: int, stop: int, tile_size: int, halo: int, margin: int) -> list[Span]:
    """Cores that cover `[start, stop)` and a `margin` round it, each with the whole halo on both sides.

    Cuts fall on multiples of `tile_size`, so an edit in one place leaves the other windows as they were.
    A range that fits one core is not cut.
    """
    cuts = range((start // tile_size + 1) * tile_size, stop, tile_size) if stop - start > tile_size else ()
    edges = [start - margin, *cuts, stop + margin]
    return [Span(low, high, low - halo, high + halo) for low, high in pairwise(edges)]


def overlap_spans(start: int, stop: int, tile_size: int, overlap: int) -> list[Span]:
    """Windows that step by `tile_size - overlap`, the last pulled back to `stop`.

    Each owns the pixels that no later window reaches.
    """
    last = max(stop - tile_size, start)
    starts = [*range(start, last, tile_size - overlap), last]
    return [Span(low, high, low, min(low + tile_size, stop)) for low, high in pairwise([*starts, stop])]
