"""The search for a source: first among the standard shapes, and then freely from the best of those."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from halolith_services.metrology.illumination.forecast import Coarse, Forecast, best_near
from halolith_services.metrology.illumination.pupils import Illuminator
from halolith_services.metrology.illumination.trials import Trial
from halolith_services.process.node import Source

STANDARD_TRIALS, FREE_TRIALS = 7, 11

_SHAPES_TRIED = 3
_UNLIKE = 0.2  # the share of its light that a standard shape must have elsewhere than each that was tried
_FORECASTS = int(os.environ.get("FC", 3))  # of the best trials, whose mean evens out the luck of each one's mask
_CAUTION = float(os.environ.get("CAU", 0.01))


class Search:
    """Each trial's forecast, in the clips that are `fitted`, says what to try next."""

    def __init__(
        self, own: Trial, fitted: Sequence[int], illuminator: Illuminator, on_trial: Callable[[], None]
    ) -> None:
        """It starts from a trial of the node's `own` source."""
        self._own, self._fitted, self._illuminator, self._on_trial = own, fitted, illuminator, on_trial
        self._coarse, self._forecast = Coarse.of(illuminator), cache(self._new_forecast)
        self.trials = list[Trial]()

    def among(self, shapes: Sequence[Source]) -> None:
        """Try the most promising source of each of a few shapes, and then those that the best trials point to."""
        kinds = [list(dict.fromkeys(self._illuminator.standard(one))) for one in shapes]
        sources, kind = [one for own in kinds for one in own], np.repeat(np.arange(len(kinds)), list(map(len, kinds)))
        cells = np.array(list(map(self._illuminator.cells, sources)))
        shares, is_open = cells / cells.sum(axis=1, keepdims=True), np.ones(len(sources), bool)

        @cache
        def forecast_by(trial: Trial) -> np.ndarray:
            return self._forecast(trial).latitudes(cells @ self._coarse.pooling.T)

        for count in range(STANDARD_TRIALS):
            hopes = np.mean([forecast_by(one) for one in self._best([self._own, *self.trials], 2)], axis=0)
            is_new = ~np.isin(kind, [kind[sources.index(one.source)] for one in self.trials])
            allowed = is_open & is_new if count < _SHAPES_TRIED and (is_open & is_new).any() else is_open
            if not allowed.any():
                return
            self._try(sources[at := int(np.where(allowed, hopes, -np.inf).argmax())])
            is_open &= abs(shares - shares[at]).sum(axis=1) / 2 > _UNLIKE / (1 + (count >= _SHAPES_TRIED))

    def freely(self) -> None:
        """Step from the best source so far. After a step that gains nothing, the next is shorter and also knows why."""
        caution, latest = _CAUTION, list[Trial]()
        for _ in range(FREE_TRIALS):
            best = self._best(self.trials, _FORECASTS)
            forecasts = list(map(self._forecast, dict.fromkeys([*best[: _FORECASTS - len(latest)], *latest, best[0]])))
            cells = best_near(
                self._illuminator.cells(best[0].source), forecasts, self._illuminator, self._coarse, caution
            )
            latest = [self._try(self._illuminator.free(cells))]
            caution *= 0.7 if self._best(self.trials, 1) == latest else 1.6

    def _try(self, source: Source) -> Trial:
        self.trials.append(trial := self._own.specimen.trial(source))
        self._on_trial()
        if os.environ.get("DBG"):
            print(
                source.shape,
                source.rotation_deg,
                source.sigma_inner,
                source.sigma_outer,
                source.opening_deg,
                trial.merit(self._fitted),
                round(trial.latitude_pct(range(len(trial.faults))), 2),
                flush=True,
            )
        return trial

    def _best(self, trials: Sequence[Trial], count: int) -> list[Trial]:
        return sorted(trials, key=lambda one: one.latitude_pct(self._fitted), reverse=True)[:count]

    def _new_forecast(self, trial: Trial) -> Forecast:
        return trial.forecast(self._fitted, self._coarse)
