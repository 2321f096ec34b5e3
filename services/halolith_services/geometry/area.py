"""Rectangles of pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Area:
    """A rectangle of pixels, as half-open ranges."""

    x0: int
    y0: int
    x1: int
    y1: int

    @classmethod
    def of(cls, xs: tuple[int, int], ys: tuple[int, int]) -> Area:
        """The area with these two ranges."""
        return cls(xs[0], ys[0], xs[1], ys[1])

    @classmethod
    def holding(cls, place_px: complex) -> Area:
        """The one pixel whose centre is nearest to x + iy. Of two that are as near, it is always the later."""
        return cls(0, 0, 1, 1).moved(math.floor(place_px.real + 0.51), math.floor(place_px.imag + 0.51))

    @property
    def shape(self) -> tuple[int, int]:
        """Its height and width."""
        return self.y1 - self.y0, self.x1 - self.x0

    def grown(self, px: int) -> Area:
        """The area with a margin on every side."""
        return Area(self.x0 - px, self.y0 - px, self.x1 + px, self.y1 + px)

    def moved(self, x_px: int, y_px: int) -> Area:
        """The area, shifted."""
        return Area(self.x0 + x_px, self.y0 + y_px, self.x1 + x_px, self.y1 + y_px)

    def overlaps(self, other: Area) -> bool:
        """Whether the two share a pixel."""
        return all((self & other).shape)

    def __add__(self, other: Area) -> Area:
        """The area round both."""
        return Area(min(self.x0, other.x0), min(self.y0, other.y0), max(self.x1, other.x1), max(self.y1, other.y1))

    def __and__(self, other: Area) -> Area:
        x0, y0 = max(self.x0, other.x0), max(self.y0, other.y0)
        return Area(x0, y0, max(min(self.x1, other.x1), x0), max(min(self.y1, other.y1), y0))

    def within(self, whole: Area) -> tuple[slice, slice]:
        """Where this lies in an array that covers `whole`."""
        return slice(self.y0 - whole.y0, self.y1 - whole.y0), slice(self.x0 - whole.x0, self.x1 - whole.x0)
