"""The projection lens."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from halolith_services.process.node import Optics


def pupil(optics: Optics, frequency_squared: Tensor, defocus_nm: float) -> Tensor:
    """Complex transmission at each |f|², in 1/nm²: a disc of radius NA/λ with the exact phase of defocus.

    A plane wave of transverse frequency f gains 2π·z·sqrt((n/λ)² − f²) over a distance z. The phase of the
    axial wave is taken off, in a form that does not cancel digits.
    """
    axial = optics.immersion_index / optics.wavelength_nm
    lag = frequency_squared / (axial + (axial**2 - frequency_squared).clamp(min=0).sqrt())
    passes = frequency_squared <= optics.cutoff_per_nm**2
    return torch.polar(passes.to(lag.dtype), -2 * math.pi * defocus_nm * lag)
