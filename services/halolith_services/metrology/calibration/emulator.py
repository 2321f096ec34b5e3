"""What the model predicts for a set of measurements, at any parameters, without imaging again.

The image is smooth in blur, focus, the absorber's amplitude and the mask's bias. So each edge's profile is sampled
once at a few values of each, and interpolated by a polynomial. Threshold, flare and etch bias act on it directly.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import product

import numpy as np
import scipy

from halolith.contract.moves import Floats
from halolith_services.metrology.calibration.measurements import Measurements
from halolith_services.metrology.calibration.parameters import (
    BIASES,
    BLUR,
    ETCH,
    FLARE,
    FOCUS,
    THRESHOLD,
    TRANSMISSION,
    Parameter,
    parameters_of,
    with_values,
)
from halolith_services.metrology.edges import edge_shifts_nm
from halolith_services.metrology.probe import Probe
from halolith_services.process.node import ProcessNodeConfig

_BLURS = 6
_AMPLITUDES = 3  # the image is a parabola in the amplitude
_BIAS_DEGREE = 3
_SPARE_FOCI = 5  # beyond one for each radian by which defocus turns the rim of the pupil


class Emulator:
    """A table of image profiles for one set of measurements, which predicts them at any values of the parameters."""

    def __init__(self, node: ProcessNodeConfig, fitted: Collection[str], data: Measurements, probe: Probe) -> None:
        self._node, self._data, known = node, data, parameters_of(node)

        def tried(key: str, count: int) -> Floats:
            one = known[key]
            return _chebyshev(one.low, one.high, count) if key in fitted else np.array([one.start])

        self._variances, self._amplitudes = tried(BLUR, _BLURS), tried(TRANSMISSION, _AMPLITUDES)
        focus = known[FOCUS]
        low, high = (focus.low, focus.high) if FOCUS in fitted else (focus.start, focus.start)
        low, high = low + data.defocus_nm.min(), high + data.defocus_nm.max()
        count = math.ceil(math.pi / 4 * (high - low) / node.rayleigh_depth_nm) + _SPARE_FOCI
        self._foci = np.unique(data.defocus_nm + focus.start)
        if FOCUS in fitted or len(self._foci) > count:
            self._foci = _chebyshev(low, high, count).round(3)

        self._biases = _Biases([known[key] for key in BIASES], [key in fitted for key in BIASES])

        points, step = data.edges.profile(node), f"imaging {data.name or 'gauges'}"
        bare = {THRESHOLD: 0.99, BLUR: 0.0, FOCUS: 0.0, FLARE: 0.0}
        variants = [
            with_values(replace(node, corners=()), bare | bias | {TRANSMISSION: float(amplitude) ** 2})
            for bias, amplitude in product(self._biases.tried, self._amplitudes)
        ]
        blurs_nm = np.sqrt(self._variances).tolist()
        self._table = probe.samples(variants, data.mask, points, self._foci.tolist(), blurs_nm, step)

    def errors_nm(self, values: dict[str, float]) -> Floats:
        """The error of each measurement: predicted less measured.

        `values` holds every parameter by its key, in the fit's own terms (see `Parameter`).
        """
        data = self._data
        blank = np.outer(self._biases.weights(values), _lagrange(self._amplitudes, values[TRANSMISSION]))
        mixture = np.outer(blank, _lagrange(self._variances, values[BLUR]))
        by_focus = np.tensordot(mixture.astype(np.float32), self._table, 2)
        image = np.einsum("mf,fmes->mes", _lagrange(self._foci, data.defocus_nm + values[FOCUS]), by_focus)
        exposure = (values[FLARE] + (1 - values[FLARE]) * image) * data.dose[:, None, None]
        return (edge_shifts_nm(self._node, exposure - values[THRESHOLD]) + values[ETCH]).sum(axis=1) * data.polarity


class _Biases:
    """The mask biases at which to image, and the weights that interpolate between them by a cubic.

    For both axes they are the Padua points: those of a Chebyshev grid whose indices have an even sum.
    """

    def __init__(self, axes: list[Parameter], fitted: list[bool]) -> None:
        self._free, degree = [one for one, free in zip(axes, fitted, strict=True) if free], _BIAS_DEGREE
        counts = [degree + 1 + axis for axis in range(len(self._free))]
        indices = [one for one in np.ndindex(*counts) if len(one) < 2 or sum(one) % 2 == 0]
        self._powers = np.array([one for one in np.ndindex(*counts) if sum(one) <= degree])
        shares = np.cos(np.pi * np.array(indices) / (np.array(counts) - 1))
        self.tried = [
            {
                one.key: (one.low + one.high + at * (one.high - one.low)) / 2
                for one, at in zip(self._free, row, strict=True)
            }
            for row in shares.tolist()
        ]
        self._inverse = np.linalg.inv([self._terms(one) for one in self.tried])

    def weights(self, values: dict[str, float]) -> Floats:
        """The weight of each bias that was `tried`, for those in `values`."""
        return self._terms(values) @ self._inverse

    def _terms(self, values: dict[str, float]) -> Floats:
        shares = np.array([(2 * values[one.key] - one.low - one.high) / (one.high - one.low) for one in self._free])
        return (shares**self._powers).prod(axis=1)


def _chebyshev(low: float, high: float, count: int) -> Floats:
    return (low + high) / 2 + (high - low) / 2 * np.polynomial.chebyshev.chebpts1(count)


def _lagrange(nodes: Floats, at: float | Floats) -> Floats:
    """The weights `[..., node]` that interpolate at `at`, by a polynomial, from values at `nodes`."""
    if len(nodes) == 1:
        return np.ones((*np.shape(at), 1))
    gaps = (nodes[:, None] - nodes) / np.ptp(nodes) + np.eye(len(nodes))
    return scipy.interpolate.BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=1 / gaps.prod(axis=1))(at)
