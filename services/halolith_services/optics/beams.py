"""The plane waves that pass the lens: each order of a periodic window, under each point of the source."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from halolith_services.optics.arrays import Complexes, Reals
from halolith_services.optics.polarisation import field_in_resist, polarised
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
    point: NDArray[np.intp]
    """The index of the source point behind each plane of `passes`. One that is not polarised has two."""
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

    def in_resist(self, optics: Optics) -> Complexes:
        """What reaches the resist from a unit order of a thin mask, as `[part, wave]`. Parts add as intensities."""
        if optics.source.polarization == "scalar":
            return self.amplitude[None]
        return self.amplitude * field_in_resist(optics, self.fy, self.fx, self.angle)


def frequencies(optics: Optics, period_nm: float) -> Reals:
    """The frequencies along one side, in 1/nm, that some point of the source sends through the lens."""
    half = math.floor((1 + optics.source.widest_sigma) * optics.cutoff_per_nm * period_nm)
    return np.arange(-half, half + 1, dtype=np.float32) / np.float32(period_nm)


def passing_beams(optics: Optics, defocus_nm: float, period_nm: float) -> list[Beams]:
    """The waves of a square window, from as many source points as are affordable."""
    frequency, kind, (fewest, most) = frequencies(optics, period_nm), optics.source.polarization, _SOURCE_POINTS
    thrift = 6 if kind == "unpolarized" else 3 if optics.exact_zeroth_order else 1  # a point is up to six fields
    affordable = min(_MATRIX_BUDGET // len(frequency) ** 2, most) // thrift
    return beams_from(optics, defocus_nm, frequency, frequency, *sample_source(optics.source, max(affordable, fewest)))


def beams_from(
    optics: Optics, defocus_nm: float, along_y: Reals, along_x: Reals, points: Reals, weights: Reals
) -> list[Beams]:
    """The waves of a window that has some frequencies along each side, from some source points `[n, (σy, σx)]`."""
    owners, shares, angles = polarised(optics.source.polarization, points)
    points, amplitudes, angles = (
        one.astype(np.float32) for one in (points[owners], np.sqrt(weights[owners] * shares), angles)
    )

    def beams(some: slice) -> Beams:
        own = points[some]
        fy = along_y + own[:, :1] * optics.cutoff_per_nm
        fx = along_x + own[:, 1:] * optics.cutoff_per_nm
        passes = fy[:, :, None] ** 2 + fx[:, None, :] ** 2 <= optics.cutoff_per_nm**2
        point, y, x = passes.nonzero()
        fy, fx = fy[point, y], fx[point, x]
        passed = pupil(optics, fy, fx, defocus_nm) * amplitudes[some][point]
        return Beams(passes, owners[some], own[point], angles[some][point], fy, fx, passed)

    return [beams(slice(first, first + _POINTS_AT_ONCE)) for first in range(0, len(points), _POINTS_AT_ONCE)]


def split_by_beams(rows: Reals, beams: list[Beams], axis: int = 0) -> list[Reals]:
    """Views of an array that has equally many rows along an axis for each source point: one for each of `beams`."""
    ends = np.cumsum([len(one.passes) for one in beams])
    return np.split(rows, ends[:-1] * (rows.shape[axis] // ends[-1]), axis)
