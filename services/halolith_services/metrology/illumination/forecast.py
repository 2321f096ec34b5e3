"""Forecasting each site's dose margins under a source that has not been tried.

With one trial's mask held still, the image is linear in the source. But a new source gets a new mask, whose edges move
until the print is back in place. So the first guess leaves out whatever shift a site shares with its neighbours. What
that guess gets wrong at the other trials, site by site, is then interpolated as a Gaussian process.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from halolith.contract.moves import Floats, Points
from halolith.contract.wire import Raster
from halolith_services.metrology.illumination.pupils import Illuminator
from halolith_services.optics.source import as_array, cell_centres
from halolith_services.process.node import Source

COARSE_CELLS = 32
"""Across the array under whose cells a mask is imaged."""

_SHARED_RESOLUTIONS = 0.16  # σ of the neighbourhood whose shift a mask can undo
_LENGTHS = 0.004 * 1.6 ** np.arange(9)  # of the process, as the rms change of the margins in the first guess
_NOISES = (0.003, 0.01, 0.03, 0.1, 0.3)  # as shares of its variance
_TRUSTS = (1, 0.75, 0.5)  # in the first guess
_FILLING = 1.0  # the weight of a lack of fill
_STEPS = 80
_AT_ONCE = 256


@dataclass(frozen=True)
class Coarse:
    """The cells under which masks are imaged: one for each square of an illuminator's own."""

    sigmas: Floats
    """As rows of σx and σy."""
    pooling: Floats
    """The matrix that sums an illuminator's cells into these."""
    lit: np.ndarray

    @classmethod
    def of(cls, illuminator: Illuminator) -> Coarse:
        """They cover all the pupil, since a node's own source may be wider than the illuminator's."""
        half = COARSE_CELLS // 2
        centres = cell_centres(COARSE_CELLS)[half:, half:].astype(float)
        lit = np.hypot(*np.moveaxis(centres - 1 / COARSE_CELLS / 2, -1, 0)) <= 1
        rows, columns = np.argwhere(illuminator.lit).T * half // len(illuminator.lit)
        return cls(centres[lit][:, ::-1], (np.flatnonzero(lit)[:, None] == rows * half + columns).astype(float), lit)

    def cells(self, source: Source) -> Floats:
        """Those of any source. One that lacks a mirror is taken as the mean of its mirror images."""
        whole = as_array(source, COARSE_CELLS)
        whole = whole + whole[::-1] + whole[:, ::-1] + whole[::-1, ::-1]
        return whole[COARSE_CELLS // 2 :, COARSE_CELLS // 2 :][self.lit].astype(float)


class Slopes:
    """The first guess: how each margin of one trial changes with the light in each coarse cell."""

    def __init__(self, levels: Floats, table: Raster, clear: Floats, places: Points) -> None:
        """`levels` is that trial's image over the threshold, as `[focus, (bright, dim), site]`.

        `table` has the same under each cell alone, where a clear field is `clear`. The sites' `places` are in λ/NA.
        """
        tree = scipy.spatial.KDTree(np.column_stack([places.real, places.imag]))
        near = tree.sparse_distance_matrix(tree, 3 * _SHARED_RESOLUTIONS, output_type="ndarray")
        weights = np.exp(-((near["v"] / _SHARED_RESOLUTIONS) ** 2) / 2)
        weights /= np.bincount(near["i"], weights)[near["i"]]
        shared = (scipy.sparse.csr_array((weights, (near["i"], near["j"]))) @ table.mean((1, 2)).T).T
        left = table - shared[:, None, None] * (levels / levels.mean((0, 1)).clip(0.1))
        self.by_cell: Raster = (left * [[1], [-1]]).astype(np.float32).swapaxes(1, 2).reshape(len(table), -1)
        """As `[cell, margin]`. The margins of the bright probes come first, and then those of the dim."""
        self.clear = clear


class Forecast:
    """The soft common latitude under any source. Margins that lie within about `softness` of the least all count."""

    def __init__(self, slopes: Slopes, cells: Floats, margins: Floats) -> None:
        """Each trial has a row of `cells` and of `margins`. The first is the one that the first guess starts from.

        The process's length, its noise and the trust in the first guess are those under which the trials are likeliest.
        """
        self._clear, self._metric = slopes.clear, (slopes.by_cell @ slopes.by_cell.T).astype(float) / margins.shape[1]
        self._tried, count = self._unit(cells), len(cells)
        guessed, found = (self._tried - self._tried[0]) @ slopes.by_cell, margins - margins[0]
        apart, likeliest = self._apart(self._tried), []
        for trust in _TRUSTS:
            scatter = (wrong := found - trust * guessed) @ wrong.T
            for length, noise in product(_LENGTHS, _NOISES):
                matrix = np.exp(-apart / (2 * length**2)) + noise * np.eye(count)
                spread = np.trace(np.linalg.solve(matrix, scatter)) + 1e-12
                likeliest.append((count * np.log(spread) + np.linalg.slogdet(matrix)[1], trust, length, noise))
        _, trust, self._length, noise = min(likeliest, key=lambda one: round(one[0], 6))
        matrix = np.exp(-apart / (2 * self._length**2)) + noise * np.eye(count)
        # A margin is linear in a source's cells, and in its likeness to each trial.
        self._linear = np.vstack([trust * slopes.by_cell, np.linalg.solve(matrix, found - trust * guessed)], dtype="f")
        self._offsets = (margins[0] - trust * self._tried[0] @ slopes.by_cell).astype(np.float32)

    def latitudes(self, cells: Floats, softness: float) -> Floats:
        """Those under some sources `[source, cell]`, as shares of the dose."""
        parts = np.array_split(self._unit(cells), len(cells) // _AT_ONCE + 1)
        return np.concatenate([self._softly(some, softness)[0] for some in parts])

    def with_gradient(self, cells: Floats, softness: float) -> tuple[float, Floats]:
        """That under one source, and its gradient by the cells."""
        latitude, weights = self._softly(unit := self._unit(cells[None]), softness)
        direct, by_likeness = np.split(self._linear @ weights[0], [len(cells)])
        direct = (
            direct + (by_likeness * self._likeness(unit)[0] / self._length**2) @ (self._tried - unit) @ self._metric
        )
        return float(latitude[0]), (direct - self._clear * (direct @ unit[0])) / (cells @ self._clear + 1e-9)

    def _softly(self, units: Floats, softness: float) -> tuple[Floats, Raster]:
        """The sum of the soft least bright margin and the soft least dim one, and each margin's weight in that."""
        margins = np.hstack([units, self._likeness(units)], dtype="f") @ self._linear + self._offsets
        least = (margins := margins.reshape(len(units), 2, -1)).min(-1, keepdims=True)
        weights = np.exp(np.maximum((least - margins) / np.float32(softness), -30))
        sums = weights.sum(-1, keepdims=True)
        return (least - softness * np.log(sums)).sum((1, 2)), (weights / sums).reshape(len(units), -1)

    def _likeness(self, units: Floats) -> Floats:
        return np.exp(-self._apart(units) / (2 * self._length**2))

    def _apart(self, units: Floats) -> Floats:
        """The mean square by which the first guess of some sources' margins differs from that of each trial's."""
        return np.vecdot(change := units[:, None] - self._tried, change @ self._metric)

    def _unit(self, cells: Floats) -> Floats:
        return cells / (cells @ self._clear + 1e-9)[:, None]


def best_near(
    start: Floats,
    forecast: Forecast,
    illuminator: Illuminator,
    coarse: Coarse,
    doubts: Floats,
    caution: float,
    softness: float,
) -> Floats:
    """The smooth cells with the best forecast, less `caution` times the square of their change from `start`.

    `doubts` has the latitude that is taken off a source with all its light in each cell.
    """
    smoothing, least = illuminator.smoothing, illuminator.least_sum
    start = (start * least / start.sum()).clip(0, 1)  # a fuller source is one with a lower peak

    def loss(values: Floats) -> tuple[float, Floats]:
        cells = smoothing @ values
        latitude, gradient = forecast.with_gradient(coarse.pooling @ cells, softness)
        excess, change = cells.sum() / least - 1, cells - start
        by_cells = 2 * (_FILLING * excess + caution * change + doubts / 2) / least - gradient @ coarse.pooling
        value = _FILLING * excess**2 + (caution * change + doubts) @ change / least - latitude
        return least * value, least * by_cells @ smoothing

    bounds, options = scipy.optimize.Bounds(0, 1), {"maxiter": _STEPS}
    return (
        smoothing @ scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )
