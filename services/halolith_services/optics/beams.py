"""The plane waves that pass the lens: each order of a periodic window, under each point of the source."""

from __future__ import annotations

import math
from dataclasses import dataclass

from halolith_services.optics.paths import Tensor, torch
from halolith_services.optics.polarisation import polarised
from halolith_services.optics.pupil import pupil
from halolith_services.optics.source import sample_source
from halolith_services.process.node import Optics

_SOURCE_POINTS = (1_500, 40_000)
_POINTS_AT_ONCE = 128
_MATRIX_BUDGET = 10_000_000  # source points x frequencies


@dataclass(frozen=True)
class Beams:
    """The waves from a few source points. Each tensor has one value for each wave."""

    shape: tuple[int, int, int]
    """How many points there are, and frequencies along y and x."""
    index: tuple[Tensor, ...]
    """Which of each of those a wave has."""
    source: Tensor
    """As `[wave, (σy, σx)]`."""
    angle: Tensor
    """Of the source point's field, from x."""
    fy: Tensor
    fx: Tensor
    """The wave's place in the pupil, in 1/nm."""
    amplitude: Tensor
    """What the lens passes, with the source point's weight."""

    def spread(self, values: Tensor) -> Tensor:
        """Values `[part, wave]` as spectra `[point, part, fy, fx]`, which are zero where no wave passes."""
        (points, *side), (point, y, x) = self.shape, self.index
        spectra = values.new_zeros(points, len(values), *side)
        spectra[point, :, y, x] = values.T
        return spectra


def frequencies(optics: Optics, period_nm: float) -> Tensor:
    """The frequencies along one side, in 1/nm, that some point of the source sends through the lens."""
    widest_sigma = math.sqrt(2) if optics.source.shape == "array" else optics.source.sigma_outer
    half = math.floor((1 + widest_sigma) * optics.cutoff_per_nm * period_nm)
    return torch.arange(-half, half + 1) / period_nm


def passing_beams(optics: Optics, defocus_nm: float, period_nm: float) -> list[Beams]:
    """The waves of a square window, from as many source points as are affordable."""
    frequency, kind, (fewest, most) = frequencies(optics, period_nm), optics.source.polarization, _SOURCE_POINTS
    thrift = 6 if kind == "unpolarized" else 3 if optics.exact_zeroth_order else 1  # a point is up to six fields
    affordable = min(_MATRIX_BUDGET // len(frequency) ** 2, most) // thrift
    points, weights = sample_source(optics.source, max(affordable, fewest))
    angles = torch.zeros_like(weights)
    if kind != "scalar":
        points, weights, angles = polarised(kind, points, weights)

    def beams(points: Tensor, amplitudes: Tensor, angles: Tensor) -> Beams:
        fy, fx = frequency + points.T[:, :, None] * optics.cutoff_per_nm
        passes = fy.square()[:, :, None] + fx.square()[:, None, :] <= optics.cutoff_per_nm**2
        lit = point, y, x = passes.nonzero(as_tuple=True)
        fy, fx = fy[point, y], fx[point, x]
        passed = pupil(optics, fy, fx, defocus_nm) * amplitudes[point]
        shape = (len(points), len(frequency), len(frequency))
        return Beams(shape, tuple(one.int() for one in lit), points[point], angles[point], fy, fx, passed)

    return list(map(beams, *(one.float().split(_POINTS_AT_ONCE) for one in (points, weights.sqrt(), angles))))
