"""The plane waves that pass the lens: each order of a periodic window, under each point of the source."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from halolith_services.optics.arrays import Complexes, Reals
from halolith_services.optics.polarisation import polarised
from halolith_services.optics.pupil import pupil
from halolith_services.optics.source import sample_source
from halolith_services.process.node import Optics

_SOURCE_POINTS = (1_500, 40_000)
_POINTS_AT_ONCE = 128
_MATRIX_BUDGET = 10_000_000  # source points x frequencies


@dataclass(frozen=True)
class Beams:
    """The waves from a few source points. Each array has one value for each wave."""

    passes: NDArray[np.bool_]
    """Which orders pass, as `[point, fy, fx]`. The waves are in this order."""
    source: Reals
    """As `[wave, (σy, σx)]`."""
    angle: Reals
    """Of the source point's field, from x."""
    fy: Reals
    fx: Reals
    """The wave's place in the pupil, in 1/nm."""
    amplitude: Complexes
    """What the lens passes, with the source point's weight."""

    def spread(self, values: Complexes) -> Complexes:
        """Values `[part, wave]` as spectra `[part, point, fy, fx]`, which are zero where no wave passes."""
        spectra = np.zeros((len(values), *self.passes.shape), np.complex64)
        for spectrum, part in zip(spectra, values, strict=True):
            spectrum[self.passes] = part
        return spectra


def frequencies(optics: Optics, period_nm: float) -> Reals:
    """The frequencies along one side, in 1/nm, that some point of the source sends through the lens."""
    widest_sigma = math.sqrt(2) if optics.source.shape == "array" else optics.source.sigma_outer
    half = math.floor((1 + widest_sigma) * optics.cutoff_per_nm * period_nm)
    return np.arange(-half, half + 1, dtype=np.float32) / np.float32(period_nm)


def passing_beams(optics: Optics, defocus_nm: float, period_nm: float) -> list[Beams]:
    """The waves of a square window, from as many source points as are affordable."""
    frequency, kind, (fewest, most) = frequencies(optics, period_nm), optics.source.polarization, _SOURCE_POINTS
    thrift = 6 if kind == "unpolarized" else 3 if optics.exact_zeroth_order else 1  # a point is up to six fields
    affordable = min(_MATRIX_BUDGET // len(frequency) ** 2, most) // thrift
    points, weights = sample_source(optics.source, max(affordable, fewest))
    angles = np.zeros_like(weights)
    if kind != "scalar":
        points, weights, angles = polarised(kind, points, weights)

    def beams(points: Reals, amplitudes: Reals, angles: Reals) -> Beams:
        fy, fx = frequency + points.T[:, :, None] * optics.cutoff_per_nm
        passes = fy[:, :, None] ** 2 + fx[:, None, :] ** 2 <= optics.cutoff_per_nm**2
        point, y, x = passes.nonzero()
        fy, fx = fy[point, y], fx[point, x]
        passed = pupil(optics, fy, fx, defocus_nm) * amplitudes[point]
        return Beams(passes, points[point], angles[point], fy, fx, passed)

    cuts = range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE)
    return list(map(beams, *(np.split(one.astype(np.float32), cuts) for one in (points, np.sqrt(weights), angles))))


def split_by_beams(rows: Reals, beams: list[Beams], axis: int = 0) -> list[Reals]:
    """Views of an array that has equally many rows along an axis for each source point: one for each of `beams`."""
    ends = np.cumsum([len(one.passes) for one in beams])
    return np.split(rows, ends[:-1] * (rows.shape[axis] // ends[-1]), axis)
