"""The projection lens."""

from __future__ import annotations

import math

import numpy as np
import scipy

from halolith_services.optics.arrays import Complexes, Reals, phasors
from halolith_services.process.node import Optics


def pupil(optics: Optics, fy: Reals, fx: Reals, defocus_nm: float) -> Complexes:
    """Complex transmission at each frequency, in 1/nm: a ring of radius NA/λ, with defocus and aberrations.

    A plane wave of transverse frequency f gains 2π·z·sqrt((n/λ)² − f²) over a distance z. The phase of the
    axial wave is taken off, in a form that does not cancel digits.
    """
    frequency_squared, cutoff = fy**2 + fx**2, optics.cutoff_per_nm
    axial = optics.immersion_index / optics.wavelength_nm
    lag = frequency_squared / (axial + np.sqrt(np.maximum(axial**2 - frequency_squared, 0)))
    phase = -2 * math.pi * float(defocus_nm) * lag
    if optics.zernike_waves:
        radius, angle = np.minimum(np.sqrt(frequency_squared) / cutoff, 1), np.arctan2(fy, fx)
        for term, waves in optics.zernike_waves:
            phase += 2 * math.pi * waves * zernike(term, radius, angle)
    passes = (frequency_squared <= cutoff**2) & (frequency_squared >= (optics.obscuration * cutoff) ** 2)
    return passes * phasors(phase)


def zernike(term: int, radius: Reals, angle: Reals) -> Reals:
    """In Fringe order, and 1 at the rim. The radial part is ρᵐ·Pₖ(2ρ² − 1), with P the Jacobi polynomial (0, m).

    Terms come in groups of equal m + k. Within a group m falls, and the cosine comes before the sine. The 37th and
    last is the spherical term that would end the next group.
    """
    in_order = [
        (m, group - m, wave)
        for group in range(6)
        for m in range(group, -1, -1)
        for wave in (np.cos, np.sin)[: 1 + (m > 0)]
    ]
    m, k, wave = [*in_order, (0, 6, np.cos)][term - 1]
    return radius**m * scipy.special.eval_jacobi(k, 0, m, 2 * radius**2 - 1) * wave(m * angle)
