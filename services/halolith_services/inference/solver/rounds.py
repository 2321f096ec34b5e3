"""One round of settling: a few steps in which the pixels beside the mask's edges move within fixed limits."""

from __future__ import annotations

from itertools import zip_longest
from typing import Protocol

from halolith_services.compiled.descent import AdamStep, EdgePixels
from halolith_services.inference.solver.distance import coverage
from halolith_services.inference.solver.filters import refine
from halolith_services.inference.solver.mrc_limits import BESIDE_PX, FARTHEST_PX, mrc_limits, room_of
from halolith_services.inference.solver.recipe import Adam
from halolith_services.inference.solver.state import State
from halolith_services.optics.paths import (
    Array,
    is_compiled,
    stacked,
    torch,
    windows,
)
from halolith_services.process.node import MaskRules

Held = tuple[Array, Array]
"""Which pixels may not change, and a distance field with their values."""


class Rounds(Protocol):
    """The rounds of one settling. A pixel keeps its moments for as long as it stays beside an edge."""

    def begin(self, distance: Array) -> None:
        """Measure the limits of a distance field `[window, y, x]`, which is overwritten, and start within them."""

    def mask(self) -> Array:
        """The share of each pixel that is now covered."""

    def descend(self, gradient: Array, optimiser: Adam, rate: float, step: int) -> None:
        """Take one step, cut off at the limits. The gradient may be on wider pixels."""

    def distance(self) -> Array:
        """End the round, and give the distance field that it has come to."""


def rounds_for(distance: Array, rules: MaskRules, pixel_nm: float, held: Held | None) -> Rounds:
    """The rounds for such a distance field."""
    return (_Compiled if is_compiled(distance) else _InTorch)(rules, pixel_nm, held)


class _InTorch:
    def __init__(self, rules: MaskRules, pixel_nm: float, held: Held | None) -> None:
        self._rules, self._pixel_nm, self._held, self._begun = rules, pixel_nm, held, False

    def begin(self, distance: Array) -> None:
        self._beside = distance.abs() < BESIDE_PX
        limits = mrc_limits(distance, self._rules, self._pixel_nm)
        inwards, outwards = (room.clamp_(-FARTHEST_PX, FARTHEST_PX) * self._beside for room in limits)
        # Between two rules, an edge keeps the space. A small shape that is pressed grows on its far side and drifts.
        self._bounds = [distance - torch.maximum(inwards, -outwards), distance + outwards]
        if self._held:
            self._bounds = [torch.where(*self._held, bound) for bound in self._bounds]
        state = State.fresh(0, distance.clamp(*self._bounds))
        if self._begun:
            state.first_moment = self._state.first_moment.mul_(self._beside)
            state.second_moment = self._state.second_moment.mul_(self._beside)
        self._state: State = state
        self._begun = True

    def mask(self) -> Array:
        return coverage(self._state.logits)

    def descend(self, gradient: Array, optimiser: Adam, rate: float, step: int) -> None:
        gradient = refine(gradient, self._beside.shape[-1] // gradient.shape[-1])
        self._state.descend(gradient.mul_(self._beside), optimiser, rate, step)
        self._state.logits.clamp_(*self._bounds)

    def distance(self) -> Array:
        return self._state.logits


class _Compiled:
    def __init__(self, rules: MaskRules, pixel_nm: float, held: Held | None) -> None:
        self._room, self._windows = room_of(rules, pixel_nm), list[EdgePixels]()
        self._held = list(zip(*map(windows, held), strict=True)) if held else []

    def begin(self, distance: Array) -> None:
        self._leading, parts = distance.shape[:-2], zip_longest(windows(distance), self._windows, self._held)
        self._windows = [EdgePixels(one, self._room, earlier, held) for one, earlier, held in parts]

    def mask(self) -> Array:
        return stacked([one.mask for one in self._windows], self._leading)

    def descend(self, gradient: Array, optimiser: Adam, rate: float, step: int) -> None:
        for one, own in zip(self._windows, windows(gradient), strict=True):
            one.descend(own, AdamStep(*optimiser.numbers(rate, step)))

    def distance(self) -> Array:
        return stacked([one.distance() for one in self._windows], self._leading)
