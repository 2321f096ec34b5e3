"""The fragments' offsets, and what ties them: smoothness along curves, fusing along straight edges, and the grid."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Edges, Floats
from halolith_services.backends.choice import backend_of, like, namespace
from halolith_services.backends.interface import Array
from halolith_services.geometry.nearby import near_pairs
from halolith_services.inference.model import MaskGrid
from halolith_services.inference.solver.moving.room import FACING
from halolith_services.inference.solver.recipe import Adam
from halolith_services.inference.solver.state import State

_SMOOTHING_RESOLUTIONS = 0.16
_JOG_RESOLUTIONS = 0.25  # a jog's worth is judged for two fragments of twice this length
_FUSING_ROUNDS = 4
_SHRINKING = 0.7  # the share of its length that a slanted fragment may lose
_UNFOLDING_ROUNDS = 6


class Offsets:
    """How far each fragment has moved along its normal, with the optimiser's state and the limits on each move."""

    def __init__(
        self, edges: Edges, room_nm: Floats, grid: MaskGrid, resolution_nm: float, pixels: Array, least_nm: float = 0
    ) -> None:
        """Start each offset as near zero as `room_nm`, which is `[(inwards, outwards), fragment]`, allows.

        Where a fragment blunts the tip between slanted ones, it is made to be `least_nm` long.
        """

        def placed(array: NDArray[np.generic]) -> Array:
            return like(array, pixels)

        on_curve = ~(edges.at_corner | edges.at_jog)
        straight = edges.square & ~(on_curve & on_curve[edges.following])
        # An offset of this, plus any number of steps, puts a straight fragment on the grid.
        to_grid = -((edges.start + grid.phase_nm) * edges.normal.conj()).real % grid.pitch_nm
        steps = np.floor((room_nm + np.array([to_grid, -to_grid])) / grid.pitch_nm + 1e-4)
        inwards, outwards = np.where(straight, steps * grid.pitch_nm - np.array([to_grid, -to_grid]), room_nm)

        self._grid_nm, self._to_grid, self._jog_nm = grid.pitch_nm, placed(to_grid), _JOG_RESOLUTIONS * resolution_nm
        self._lowest, self._highest = placed(np.minimum(-inwards, outwards)), placed(outwards)
        self._length, self._straight = placed(edges.length), placed(straight)
        self._leading = placed(edges.normal.real + edges.normal.imag > 0)
        self._fusable = placed(edges.at_jog & (edges.previous == np.arange(len(edges)) - 1))
        self._xp, self._backend = namespace(pixels), backend_of(pixels)
        self._first = self._xp.ones_like(self._fusable)
        self._group = self._first.cumsum(0) - 1
        self._smoothing = tuple(map(placed, _smoothing(edges, ~straight, _SMOOTHING_RESOLUTIONS * resolution_nm)))
        self._slanted = tuple(map(placed, _length_gains(edges, least_nm)))
        self._state = State.fresh(0, self._bounded(self._xp.zeros_like(self._length)))

    @property
    def nm(self) -> Array:
        """The outward offset of each fragment, in nm: smoothed along curves, and held within its limits."""
        return self._unfolded(self._bounded(self._smoothed(self._state.logits)))

    def descend(self, gradient: Array, optimiser: Adam, rate_nm: float) -> None:
        """Take one step of Adam, given the loss's gradient by each offset. Fused fragments move as one."""
        self._state.descend(self._group_means(self._smoothed(gradient)), optimiser, rate_nm, self._state.step)
        self._state.logits = self._bounded(self._state.logits)

    def fuse(self, jog_nm: float) -> None:
        """Tie neighbouring fragments to one offset where parting them gains less than a jog of `jog_nm` would.

        The pairs that lose least by it go first.
        """
        state, count, xp = self._state, len(self._length), self._xp
        for _ in range(_FUSING_ROUNDS):
            length = self._group_sums(self._length)
            error = (state.logits - xp.roll(state.logits, 1)) ** 2 / (1 / length + 1 / xp.roll(length, 1))
            worth_it = self._first & self._fusable & (error < jog_nm**2 * self._jog_nm)
            # Of the two joints that bound a group, only the cheaper closes in one round.
            costs = self._backend.least_at(self._group, xp.where(worth_it, error, np.inf))
            before, after = costs[(self._group - 1) % count], costs[(self._group + 1) % count]
            self._first = self._first & ~(worth_it & (error <= before) & (error < after))
            self._group = self._first.cumsum(0) - 1
            state.logits = self._group_means(state.logits)
        state.first_moment, state.second_moment = map(self._group_means, (state.first_moment, state.second_moment))
        self._highest = self._group_least(self._highest)
        self._lowest = (-self._group_least(-self._lowest)).clip(max=self._highest)

    def snap(self, leading_only: bool) -> None:
        """Fix the straight fragments on the mask grid; with `leading_only`, just those that face up or right.

        If those go first, the others can still move to make up for the rounding.
        """
        chosen = self._straight & self._leading if leading_only else self._straight
        snapped = ((self.nm - self._to_grid) / self._grid_nm).round() * self._grid_nm + self._to_grid
        self._lowest, self._highest = (self._xp.where(chosen, snapped, one) for one in (self._lowest, self._highest))

    def _bounded(self, offsets: Array) -> Array:
        return offsets.clip(self._lowest, self._highest)

    def _unfolded(self, offsets: Array) -> Array:
        """The nearest offsets at which no slanted fragment shrinks so far that it could turn over and make a barb."""
        fragments, gains, spare_nm = self._slanted
        pushes = gains / (gains**2).sum(0).clip(min=1e-6) / 2  # halved, since neighbours push at the same time
        for _ in range(_UNFOLDING_ROUNDS * bool(len(spare_nm))):
            lacking_nm = (-spare_nm - (gains * offsets[fragments]).sum(0)).clip(min=0)
            offsets = self._bounded(
                offsets + self._backend.sums_at(fragments.flatten(), (pushes * lacking_nm).flatten(), len(offsets))
            )
        return offsets

    def _smoothed(self, values: Array) -> Array:
        one, other, weight = self._smoothing
        return (
            values * self._straight + self._backend.sums_at(one, values[other] * weight, len(values))
            if len(one)
            else values * self._straight
        )

    def _group_sums(self, values: Array) -> Array:
        return self._backend.sums_at(self._group, values, len(values))[self._group]

    def _group_means(self, values: Array) -> Array:
        return self._group_sums(values * self._length) / self._group_sums(self._length)

    def _group_least(self, values: Array) -> Array:
        return self._backend.least_at(self._group, values)[self._group]


def _length_gains(edges: Edges, least_nm: float) -> list[NDArray[np.generic]]:
    """How the length of each fragment that is slanted, or has a slanted neighbour, depends on the offsets.

    Three offsets change it: its own and its neighbours'. Gives their indices and how much it gains for each nm of
    theirs, both as `[3, fragment]`, and the length that it can spare.
    """
    before, after = edges.previous, edges.following
    own = np.flatnonzero(~(edges.square & edges.square[before] & edges.square[after]))
    (ends_by_own, ends_by_next), (starts_by_previous, starts_by_own) = edges.levers[0][:, after], edges.levers[1]
    gains = (np.array([-starts_by_previous, ends_by_own - starts_by_own, ends_by_next]) * edges.direction.conj()).real
    blunts = (edges.normal[before] * edges.normal[after].conj()).real < FACING
    spare_nm = np.minimum(_SHRINKING * edges.length, edges.length - least_nm * blunts)
    return [np.array([before[own], own, after[own]]), gains[:, own], spare_nm[own]]


def _smoothing(edges: Edges, curved: NDArray[np.bool_], sigma_nm: float) -> list[NDArray[np.generic]]:
    """A sparse matrix, as rows, columns and weights: a Gaussian mean along the outline, for each curved fragment."""
    if not len(rows := np.flatnonzero(curved)):
        return [rows, rows, np.empty(0)]
    pairs = np.hstack([np.empty((2, 0), int), *near_pairs(edges.middle[rows], 3 * sigma_nm, edges.middle)])
    one, other = rows[pairs[0]], pairs[1]
    alike = (edges.normal[one] * edges.normal[other].conj()).real.clip(0) ** 2
    weight = (
        alike * edges.length[other] * np.exp(-(abs(edges.middle[one] - edges.middle[other]) ** 2) / 2 / sigma_nm**2)
    )
    return [one, other, weight / np.bincount(one, weight, len(edges))[one]]
