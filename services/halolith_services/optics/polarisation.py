"""Light as a vector: the electric field that each plane wave carries into the resist."""

from __future__ import annotations

import math

from halolith_services.optics.paths import (
    Tensor,
    torch,
)
from halolith_services.process.node import Optics, Polarization


def polarised(kind: Polarization, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Source points `[n, (σy, σx)]`, their weights, and the angle from x of each one's field.

    A point with no one direction becomes two of half its weight, along x and along y, which do not interfere.
    """
    y, x = points.T
    if kind == "azimuthal":
        angle, undecided = torch.atan2(y, x) + math.pi / 2, torch.hypot(y, x) < 1e-9
    elif kind == "xy":
        angle, undecided = (x.abs() > y.abs()).to(x) * math.pi / 2, (x.abs() - y.abs()).abs() < 1e-9
    else:
        angle, undecided = torch.full_like(x, math.pi / 2 * (kind == "y")), torch.full(x.shape, kind == "unpolarized")
    weights = torch.where(undecided, weights / 2, weights)
    angles = torch.cat([angle * ~undecided, torch.full_like(angle[undecided], math.pi / 2)])
    return torch.cat([points, points[undecided]]), torch.cat([weights, weights[undecided]]), angles


def field_in_resist(optics: Optics, fy: Tensor, fx: Tensor, angle: Tensor) -> Tensor:
    """`[(x, y, z), ...]` for a unit wave of each frequency, polarised at `angle` when it left the mask.

    The part square to the plane of incidence (s) keeps its direction. The part in that plane (p) tilts with the ray.
    Each enters the resist by Fresnel's coefficient, and both carry the factor that conserves energy through the lens.
    """
    medium, resist = optics.immersion_index, optics.resist_index
    along_y, along_x = fy * optics.wavelength_nm, fx * optics.wavelength_nm  # n·sin θ, which refraction keeps
    invariant = torch.hypot(along_y, along_x).clamp(max=optics.numerical_aperture)
    cos_medium, cos_resist = ((1 - (invariant / index).square()).sqrt() for index in (medium, resist))
    sin_mask_squared = (along_x / optics.reduction[0]).square() + (along_y / optics.reduction[1]).square()
    entering = 2 * medium * cos_medium * ((1 - sin_mask_squared).clamp(min=0) / cos_medium.square()) ** 0.25

    azimuth = torch.atan2(fy, fx)
    s = (angle - azimuth).sin() * entering / (medium * cos_medium + resist * cos_resist)
    p = (angle - azimuth).cos() * entering / (resist * cos_medium + medium * cos_resist)
    cos, sin = azimuth.cos(), azimuth.sin()
    return torch.stack([p * cos_resist * cos - s * sin, p * cos_resist * sin + s * cos, -p * invariant / resist])
