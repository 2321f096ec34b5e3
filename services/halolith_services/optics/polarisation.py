"""Light as a vector: the electric field that each plane wave carries into the resist."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from halolith_services.optics.arrays import Reals
from halolith_services.process.node import Optics, Polarization


def polarised(kind: Polarization, points: Reals) -> tuple[NDArray[np.intp], Reals, Reals]:
    """The fields that source points `[n, (σy, σx)]` send: each one's point, its share of that, and its angle from x.

    A point with no one direction sends two halves, along x and along y, which do not interfere.
    """
    y, x = points.T
    if kind == "azimuthal":
        angle, undecided = np.arctan2(y, x) + math.pi / 2, np.hypot(y, x) < 1e-9
    elif kind == "xy":
        angle, undecided = (abs(x) > abs(y)) * math.pi / 2, abs(abs(x) - abs(y)) < 1e-9
    else:
        angle, undecided = np.full_like(x, math.pi / 2 * (kind == "y")), np.full(x.shape, kind == "unpolarized")
    point = np.concatenate([np.arange(len(points)), np.flatnonzero(undecided)])
    angles = np.concatenate([angle * ~undecided, np.full_like(angle[undecided], math.pi / 2)])
    return point, np.where(undecided[point], 0.5, 1.0), angles


def field_in_resist(optics: Optics, fy: Reals, fx: Reals, angle: Reals | float) -> Reals:
    """`[(x, y, z), ...]` for a unit wave of each frequency, polarised at `angle` when it left the mask.

    The part square to the plane of incidence (s) keeps its direction. The part in that plane (p) tilts with the ray.
    Each enters the resist by Fresnel's coefficient, and both carry the factor that conserves energy through the lens.
    """
    medium, resist = optics.immersion_index, optics.resist_index
    along_y, along_x = fy * optics.wavelength_nm, fx * optics.wavelength_nm  # n·sin θ, which refraction keeps
    invariant = np.minimum(np.sqrt(along_y**2 + along_x**2), optics.numerical_aperture)
    cos_medium, cos_resist = (np.sqrt(1 - (invariant / index) ** 2) for index in (medium, resist))
    sin_mask_squared = (along_x / optics.reduction[0]) ** 2 + (along_y / optics.reduction[1]) ** 2
    entering = 2 * medium * cos_medium * (np.maximum(1 - sin_mask_squared, 0) / cos_medium**2) ** 0.25

    azimuth = np.arctan2(fy, fx)
    s = np.sin(angle - azimuth) * entering / (medium * cos_medium + resist * cos_resist)
    p = np.cos(angle - azimuth) * entering / (resist * cos_medium + medium * cos_resist)
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    return np.stack([p * cos_resist * cos - s * sin, p * cos_resist * sin + s * cos, -p * invariant / resist])
