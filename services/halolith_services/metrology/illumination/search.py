"""The search for a source: first among the standard shapes, and then freely from the best of those."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np

from halolith.contract.moves import Floats
from halolith_services.metrology.illumination.forecast import Coarse, Forecast, Slopes, best_near
from halolith_services.metrology.illumination.pupils import RIM_DOUBT_PCT, Illuminator
from halolith_services.metrology.illumination.trials import Trial
from halolith_services.process.node import Source

_SEEDS = 4
_SOFTNESSES = (0.004, 0.008)  # of the dose. A round has a trial for each
_UNLIKE = 0.12  # the share of its light that a standard shape must have elsewhere than each that was tried
_ONE_WAY = 0.7  # the share of the edges that must face one way, for a dipole to be among the seeds
_FIRST_CAUTION, _LAST_CAUTION = 0.008, 0.05
_SETBACK_PCT = 1.0  # at which the second walk goes back to the best source
_RIM_DOUBT = 2 * RIM_DOUBT_PCT / 100  # a free source would seek the error out
_RECENT = 14
_SLOPES_EVERY = 3  # rounds. They change slowly, and cost half as much as a trial


class Search:
    """Each round forecasts from the trials so far, in the clips that are `fitted`, and tries what looks best."""

    def __init__(
        self, own: Trial, fitted: Sequence[int], illuminator: Illuminator, on_trial: Callable[[], None]
    ) -> None:
        """It starts from a trial of the node's `own` source."""
        self._own, self._fitted, self._illuminator, self._on_trial = own, fitted, illuminator, on_trial
        self._coarse = Coarse.of(illuminator)
        self._slopes, self._cells = lru_cache(1)(self._new_slopes), cache(self._coarse.cells)
        self.trials = list[Trial]()

    def among(self, shapes: Sequence[Source], sigma: float, count: int) -> None:
        """Try so many sources of some standard shapes. The layout's tightest pitch images best from `sigma`."""
        sources = list(dict.fromkeys(one for shape in shapes for one in self._illuminator.standard(shape)))
        cells = np.array(list(map(self._illuminator.cells, sources)))
        shares, is_open = cells / cells.sum(axis=1, keepdims=True), np.ones(len(sources), bool)

        def take(hopes: Floats) -> list[Source]:
            if not is_open.any():
                return []
            at = int(np.where(is_open, hopes, -np.inf).argmax())
            is_open[abs(shares - shares[at]).sum(axis=1) / 2 < _UNLIKE] = False
            return [sources[at]]

        seeds = [self._illuminator.cells(one) for one in self._seeds(shapes, sigma)[: min(_SEEDS, count)]]
        self._try([one for seed in seeds for one in take(-abs(shares - seed / seed.sum()).sum(axis=1))])
        while is_open.any() and (left := count - len(self.trials)):
            best = self._best
            forecast, coarse = self._forecast(best, [self._own, *self.trials], best), cells @ self._coarse.pooling.T
            self._try([one for softness in _SOFTNESSES[:left] for one in take(forecast.latitudes(coarse, softness))])

    def freely(self, count: int) -> None:
        """Try so many free sources, on two walks from the best one so far, whose steps grow shorter.

        Latitude is set by a few sites, and varies by luck from one mask to the next. So a step that loses some is kept.
        """
        illuminator, walks, rounds = self._illuminator, [self._best] * 2, math.ceil(count / 2)
        doubts = _RIM_DOUBT * illuminator.on_the_rim(self._own.specimen.laboratory.node)
        for step, caution in enumerate(np.geomspace(_FIRST_CAUTION, _LAST_CAUTION, rounds)):
            if step % _SLOPES_EVERY == 0 or step == 1:
                sloped = max(walks, key=self._latitude)
            softnesses, sources = (_SOFTNESSES[0], np.geomspace(0.01, 0.003, rounds)[step]), []
            for last, softness in zip(walks[: count - 2 * step], softnesses, strict=False):
                forecast = self._forecast(last, self.trials[-min(2 * step, _RECENT) :] if step else [], sloped)
                start = illuminator.cells(last.source)
                cells = best_near(start, forecast, illuminator, self._coarse, doubts, caution, softness)
                sources.append(illuminator.free(cells))
            self._try(sources)
            first, second = self.trials[-2:]
            walks = [
                first,
                self._best if self._latitude(second) < self._latitude(self._best) - _SETBACK_PCT else second,
            ]

    def _seeds(self, shapes: Sequence[Source], sigma: float) -> list[Source]:
        """A few sources to begin with: round that σ, and further out, where corners and line ends do better."""
        normals = np.concatenate([self._own.specimen.rays[at].direction for at in self._fitted])
        along_x = float(np.mean(normals.real**2))
        suits = {("dipole", 0): along_x > _ONE_WAY, ("dipole", 90): along_x < 1 - _ONE_WAY, ("circular", 0): False}
        kept = [one for one in shapes if suits.get((one.shape, int(one.rotation_deg)), True)] or list(shapes)
        middles = (sigma, (sigma + self._illuminator.max_sigma) / 2, 0.8 * sigma, self._illuminator.max_sigma)
        return [self._illuminator.round(one, middle) for middle in middles for one in kept[::-1]]

    def _try(self, sources: Sequence[Source]) -> None:
        for trial in self._own.specimen.trials(sources):
            self.trials.append(trial)
            self._on_trial()

    @property
    def _best(self) -> Trial:
        return max(self.trials, key=self._latitude)

    def _latitude(self, trial: Trial) -> float:
        return trial.latitude_pct(self._fitted) - trial.doubt_pct

    def _forecast(self, start: Trial, others: Sequence[Trial], sloped: Trial) -> Forecast:
        trials = dict.fromkeys([start, *others])
        cells, margins = zip(*((self._cells(one.source), one.margins(self._fitted)) for one in trials), strict=True)
        return Forecast(self._slopes(sloped), np.array(cells), np.array(margins))

    def _new_slopes(self, trial: Trial) -> Slopes:
        return trial.slopes(self._fitted, self._coarse)
