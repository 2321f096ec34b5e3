"""Forecasting the common window under another source, from one trial's mask.

With that mask held still, the image at a probe is linear in the source. But a new source gets a new mask, whose edges
move until the print is back in place. So the forecast takes out whatever shift a site shares with its neighbours. What
is left is the change in contrast, and the shifts that no mask can undo, as from one site to the next round a corner.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from halolith.contract.moves import Floats, Points
from halolith.contract.wire import Raster
from halolith_services.metrology.illumination.pupils import Illuminator
from halolith_services.optics.source import as_array, cell_centres
from halolith_services.process.node import Source

COARSE_CELLS = 32
"""Across the array under whose cells a mask is imaged."""

_SHARED_RESOLUTIONS = float(os.environ.get("SIG", 0.16))  # σ of the neighbourhood whose shift a mask can undo
_SOFTNESS = float(os.environ.get("SOFT", 0.012))  # of the dose. Sites within about this of the weakest all count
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


class Forecast:
    """The dose margins of some sites under any source, as a linear function of its coarse cells."""

    def __init__(self, levels: Floats, table: Raster, clear: Floats, cells: Floats, places: Points) -> None:
        """`levels` is the image over the threshold, `[focus, (bright, dim), site]`, under the source of these `cells`.

        `table` has the same under each cell alone, as `[cell, focus, (bright, dim), site]`, where a clear field is
        `clear`. The sites' `places` are in λ/NA.
        """
        tree = scipy.spatial.KDTree(np.column_stack([places.real, places.imag]))
        near = tree.sparse_distance_matrix(tree, 3 * _SHARED_RESOLUTIONS, output_type="ndarray")
        weights = np.exp(-((near["v"] / _SHARED_RESOLUTIONS) ** 2) / 2)
        weights /= np.bincount(near["i"], weights)[near["i"]]
        shared = (scipy.sparse.csr_array((weights, (near["i"], near["j"]))) @ table.mean((1, 2)).T).T
        sign, scaling = np.array([[1], [-1]]), levels / levels.mean((0, 1)).clip(0.1)
        self._slopes = (
            (sign * (table - shared[:, None, None] * scaling)).astype(np.float32).swapaxes(1, 2).reshape(len(table), -1)
        )
        self._clear = clear
        self._offsets = (sign * (levels - 1)).swapaxes(0, 1).ravel().astype(np.float32) - self._unit(
            cells
        ) @ self._slopes

    def latitudes(self, cells: Floats) -> Floats:
        """The soft common latitude under each of some sources `[source, cell]`, as a share of the dose."""
        parts = np.array_split(cells, len(cells) // _AT_ONCE + 1)
        return np.concatenate([self._softly(some)[0] for some in parts])

    def with_gradient(self, cells: Floats) -> tuple[float, Floats]:
        """That under one source, and its gradient by the cells."""
        latitude, weights = self._softly(cells)
        direct = (self._slopes @ weights) / (total := self._clear @ cells + 1e-9)
        return float(latitude), direct - self._clear * (direct @ cells) / total

    def _softly(self, cells: Floats) -> tuple[Floats, Raster]:
        """The sum of the soft least bright margin and the soft least dim one, and each margin's weight in that."""
        margins = (self._unit(cells) @ self._slopes + self._offsets).reshape(*cells.shape[:-1], 2, -1)
        least = margins.min(-1, keepdims=True)
        weights = np.exp(np.maximum((least - margins) / np.float32(_SOFTNESS), -30))
        sums = weights.sum(-1, keepdims=True)
        return (least - _SOFTNESS * np.log(sums)).sum((-2, -1)), (weights / sums).reshape(*cells.shape[:-1], -1)

    def _unit(self, cells: Floats) -> Raster:
        return (cells / (cells @ self._clear + 1e-9)[..., None]).astype(np.float32)


def best_near(
    start: Floats, forecasts: Sequence[Forecast], illuminator: Illuminator, coarse: Coarse, caution: float
) -> Floats:
    """The smooth cells with the best mean forecast, less `caution` times the square of their change from `start`."""
    smoothing, least = illuminator.smoothing, illuminator.least_sum
    start = (start * least / start.sum()).clip(0, 1)  # a fuller source is one with a lower peak

    def loss(values: Floats) -> tuple[float, Floats]:
        cells = smoothing @ values
        latitudes, gradients = zip(*(one.with_gradient(coarse.pooling @ cells) for one in forecasts), strict=True)
        excess, change = cells.sum() / least - 1, cells - start
        by_cells = 2 * (_FILLING * excess + caution * change) / least - np.mean(gradients, axis=0) @ coarse.pooling
        value = _FILLING * excess**2 + caution * (change @ change) / least - np.mean(latitudes)
        return least * value, least * by_cells @ smoothing

    bounds, options = scipy.optimize.Bounds(0, 1), {"maxiter": _STEPS}
    return (
        smoothing @ scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )
