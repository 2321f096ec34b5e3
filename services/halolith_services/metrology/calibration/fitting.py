"""A least-squares fit that resists outliers, and says how far to trust it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import scipy
from numpy.typing import NDArray

from halolith.contract.moves import Floats
from halolith_services.metrology.calibration.parameters import BLUR, FOCUS, THRESHOLD, Parameter
from halolith_services.tiling.verify.topology import Bits

_FIRST_GUESSES = {THRESHOLD: 17, BLUR: 3, FOCUS: 4}
_STEP = 1e-3  # of a parameter's range, for derivatives
_OUTLIER_SIGMAS = 4
_MAD_TO_SIGMA = 1.4826
_FOLDS = 5
_ALIKE = 0.97  # two parameters whose errors are this correlated cannot be told apart


@dataclass(frozen=True)
class Fit:
    """The result of a fit: each parameter's value and uncertainty, and each measurement's error."""

    values: Floats
    outliers: Bits
    errors_nm: Floats
    held_out_nm: Floats | None
    uncertainties: Floats
    """Half the width of each parameter's 95% interval. Infinite where the data do not bound a parameter."""
    alike: list[tuple[str, str]]
    rival: Floats | None
    """Other values, far from these, that fit as well."""


@dataclass(frozen=True)
class Fitter:
    """A least-squares fit of parameters to weighted measurements. It works on each as a share of its range."""

    parameters: Sequence[Parameter]
    errors_at: Callable[[Floats], Floats]
    weights: Floats
    patterns: NDArray[np.int64]
    fine_nm: float
    """An error that is too small to matter."""

    def fit(self) -> Fit:
        """The best fit: refined from a grid of guesses, and then again without the outliers."""
        everything = np.ones(len(self.weights), bool)
        guesses = sorted(self._guesses(), key=self._cost)
        found = [self._refined(guess, everything, self.fine_nm) for guess in self._apart(guesses)]
        best, *others = sorted(found, key=self._cost)

        errors = self._errors(best)
        scatter_nm = max(_MAD_TO_SIGMA * float(np.median(abs(errors))), self.fine_nm)
        kept = abs(errors) <= _OUTLIER_SIGMAS * scatter_nm
        best = self._refined(best, kept, scatter_nm)

        uncertainties, alike = self._uncertainties(best, kept, scatter_nm)
        rivals = [
            self._values(other)
            for other in others
            if (abs(self._values(other) - self._values(best)) > 2 * uncertainties).any()
            and self._cost(other) < self._cost(best) * (1 + 1 / np.sqrt(len(errors)))
        ]
        held_out = self._held_out(best, kept, scatter_nm)
        return Fit(
            self._values(best), ~kept, self._errors(best), held_out, uncertainties, alike, next(iter(rivals), None)
        )

    def _values(self, shares: Floats) -> Floats:
        low, high = np.array([(one.low, one.high) for one in self.parameters]).T
        return low + shares * (high - low)

    def _errors(self, shares: Floats) -> Floats:
        return self.errors_at(self._values(shares))

    def _cost(self, shares: Floats) -> float:
        return float(np.average(abs(self._errors(shares)), weights=self.weights))

    def _guesses(self) -> list[Floats]:
        """A grid of starting points, as shares of the parameters' ranges.

        An edge that is lost has no gradient, so the fit must start near enough to see most of them.
        """
        axes = (
            (np.arange(count) + 0.5) / count
            if (count := _FIRST_GUESSES.get(one.key))
            else [np.clip((one.start - one.low) / (one.high - one.low), 0.05, 0.95)]
            for one in self.parameters
        )
        return [np.array(shares) for shares in product(*axes)]

    def _apart(self, guesses: list[Floats]) -> list[Floats]:
        """The best guess, and the best on the other side of focus, where an equal fit often lies."""
        sides = [index for index, one in enumerate(self.parameters) if one.key == FOCUS]
        return list({tuple(guess[sides] > 0.5): guess for guess in reversed(guesses)}.values())

    def _jacobian(self, shares: Floats) -> Floats:
        steps = _STEP * np.eye(len(shares))
        return np.array([self._errors(shares + step) - self._errors(shares - step) for step in steps]).T / (2 * _STEP)

    def _refined(self, shares: Floats, used: Bits, knee_nm: float) -> Floats:
        """The best shares near `shares` for the `used` errors, by a loss quadratic up to `knee_nm` and then linear."""
        scale = np.sqrt(self.weights[used])
        return scipy.optimize.least_squares(
            lambda at: self._errors(at)[used] * scale,
            shares,
            lambda at: self._jacobian(at)[used] * scale[:, None],
            bounds=(0, 1),
            loss="soft_l1",
            f_scale=knee_nm,
            ftol=1e-5,
            max_nfev=40,
        ).x

    def _held_out(self, shares: Floats, kept: Bits, knee_nm: float) -> Floats | None:
        """The error of each measurement under a fit that never saw its pattern. None if there are too few for that."""
        folds = np.unique(self.patterns, return_inverse=True)[1] % _FOLDS
        if any((kept & (folds != fold)).sum() <= len(shares) for fold in np.unique(folds)):
            return None
        errors = np.empty(len(folds))
        for fold in np.unique(folds):
            errors[folds == fold] = self._errors(self._refined(shares, kept & (folds != fold), knee_nm))[folds == fold]
        return errors

    def _uncertainties(self, shares: Floats, kept: Bits, knee_nm: float) -> tuple[Floats, list[tuple[str, str]]]:
        """Half of each parameter's 95% interval, and the pairs of parameters that the data cannot tell apart.

        It uses Huber's sandwich estimator, with errors taken as independent or as shared within a pattern, whichever
        gives more.
        """
        scale = np.sqrt(self.weights[kept])
        jacobian, errors = self._jacobian(shares)[kept] * scale[:, None], self._errors(shares)[kept] * scale
        softening = 1 / np.hypot(1, errors / knee_nm)
        curvature = jacobian.T @ (jacobian * softening[:, None] ** 3)
        inverse = np.linalg.inv(curvature + 1e-9 * (np.trace(curvature) + 1) * np.eye(len(shares)))
        pulls, patterns = jacobian * (errors * softening)[:, None] @ inverse, self.patterns[kept]
        by_pattern = np.array([pulls[patterns == one].sum(axis=0) for one in np.unique(patterns)])

        spread = np.diag(inverse) * max(np.mean((errors * softening) ** 2), self.fine_nm**2)
        half = np.sqrt(np.maximum(spread, (pulls**2).sum(axis=0))) * scipy.special.stdtrit(
            max(len(errors) - len(shares), 1), 0.975
        )
        if (count := len(by_pattern)) > 2:
            shared = np.sqrt((by_pattern**2).sum(axis=0) * count / (count - 1)) * scipy.special.stdtrit(
                count - 1, 0.975
            )
            half = np.maximum(half, shared)

        correlation = inverse / np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
        pairs = combinations(enumerate(self.parameters), 2)
        alike = [(one.key, other.key) for (i, one), (j, other) in pairs if abs(correlation[i, j]) > _ALIKE]
        ranges, floors = np.array([(one.high - one.low, one.floor) for one in self.parameters]).T
        return np.where(half < 0.5, np.hypot(half * ranges, floors), np.inf), alike
