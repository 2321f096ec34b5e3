"""Maxwell's equations for lines and spaces in a thick mask, by rigorous coupled-wave analysis (RCWA).

Lines run along y and repeat along x, and light may come from any direction. Fields vary as exp(−iωt), and each is a sum
of *orders*: plane waves whose sines along x lie λ/pitch apart. A vector holds Ex of every order and then Ey, or Hy and
then −Hx. In a layer the field is a sum of modes (Moharam et al., 1995, with Li's rule for the field across a wall), and
layers are joined by their admittance, which never takes a growing exponential.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from halolith_services.optics.paths import Tensor, torch
from halolith_services.process.stack import Layer, MaskStack, through_films

_SINES_PER_CONTRAST = 3.0  # orders are kept to a sine of 1, and so much further for each unit of index from vacuum's
_ORDERS = (20, 64)  # the fewest and the most to each side


def diffract(
    stack: MaskStack, wavelength_nm: float, pitch_nm: float, space_nm: float, sines: tuple[float, float]
) -> NDArray[np.complex128]:
    """The orders that leave a grating, as `[order, (Ex, Ey) that leaves, (Ex, Ey) that arrives]`.

    The zeroth order is the middle one. Lengths are the mask's own, and the clear space is centred on x = 0. `sines` are
    the incident wave's along x and y, in vacuum. Reflected orders have their phase at the absorber's top, and
    transmitted ones at its far face.
    """
    return scatter(stack, wavelength_nm, pitch_nm, space_nm, sines)[0 if stack.mirror else 1]


def scatter(
    stack: MaskStack, wavelength_nm: float, pitch_nm: float, space_nm: float, sines: tuple[float, float]
) -> NDArray[np.complex128]:
    """The orders that come back from a grating, and those that pass its absorber, each as `diffract` has them."""
    widest_sine = 1 + _SINES_PER_CONTRAST * max(abs(one.index - 1) for one in stack.absorber)
    half = min(max(math.ceil(widest_sine * pitch_nm / wavelength_nm), _ORDERS[0]), _ORDERS[1])
    along_x = sines[0] + np.arange(-half, half + 1) * wavelength_nm / pitch_nm
    waves = torch.from_numpy(along_x).to(torch.complex128), sines[1]

    def of_films(layers: tuple[Layer, ...], last: complex) -> Tensor:
        s, p = (through_films(layers, last, wavelength_nm, along_x**2 + sines[1] ** 2, p)[0] for p in (False, True))
        azimuth = np.arctan2(sines[1], along_x)
        cos, sin = np.cos(azimuth), np.sin(azimuth)
        parts = [[p * cos**2 + s * sin**2, (p - s) * cos * sin], [(p - s) * cos * sin, p * sin**2 + s * cos**2]]
        return torch.from_numpy(np.block([list(map(np.diag, row)) for row in parts]))

    layers = [(one, space_nm / pitch_nm) for one in stack.absorber]
    if stack.mirror:
        seen = of_films(stack.under_absorber, stack.substrate.index)
    else:
        seen, layers = of_films((), 1), [(one, 0.0) for one in stack.cap[::-1]] + layers
    crossings = []
    for layer, clear in reversed(layers):
        seen, crossing = _crossed(_modes(layer.index, clear, *waves), layer.thickness_nm / wavelength_nm, seen)
        crossings.append(crossing)

    own, arriving = of_films((), stack.incident_index), seen.new_zeros(len(seen), 2)
    arriving[half, 0] = arriving[3 * half + 1, 1] = 1
    passing = entering = torch.linalg.solve(own + seen, 2 * own @ arriving)
    for crossing in reversed(crossings):
        passing = crossing @ passing
    return torch.stack([entering - arriving, passing]).reshape(2, 2, -1, 2).transpose(1, 2).numpy()


def _modes(index: complex, clear: float, along_x: Tensor, along_y: float) -> tuple[Tensor, Tensor, Tensor]:
    """The E and the H of a layer's modes as columns, and their wavenumbers along z as shares of vacuum's.

    The modes are of two kinds, one with no Ex and one with no Hx. Each kind is an eigenproblem of its own.
    """
    order = torch.arange(len(along_x), dtype=torch.float64)
    unit, opening = torch.eye(len(order), dtype=along_x.dtype), clear * torch.sinc(clear * (order[:, None] - order))
    permittivity, inverse = (value * unit + (1 - value) * opening for value in (index**2, index**-2))
    bent = torch.linalg.solve(permittivity, along_x.diag())
    squares_e, e = torch.linalg.eig(permittivity - along_x.square().diag())
    squares_h, h = torch.linalg.eig(torch.linalg.solve(inverse, unit - along_x[:, None] * bent))

    along_z = (torch.cat([squares_e, squares_h]) - along_y**2 + 1e-18j).sqrt()
    along_z = torch.where(along_z.real + along_z.imag < 0, -along_z, along_z)  # those that run or fade forwards
    z_e, z_h = along_z.chunk(2)
    electric = [[0 * unit, inverse @ h * squares_h], [e * z_e, -along_y * bent @ h]]
    magnetic = [[along_y * along_x[:, None] * e, h * z_h], [e * squares_e, 0 * unit]]
    fields = [torch.cat([torch.cat(row, 1) for row in blocks]) for blocks in (electric, magnetic)]
    return fields[0], fields[1], along_z


def _crossed(modes: tuple[Tensor, Tensor, Tensor], wavelengths: float, beyond: Tensor) -> tuple[Tensor, Tensor]:
    """The admittance before a layer from that `beyond` it, and the matrix that takes E from before it to beyond."""
    electric, magnetic, along_z = modes
    delay, loaded = (2j * math.pi * wavelengths * along_z).exp(), beyond @ electric
    reflected = torch.linalg.solve(magnetic + loaded, magnetic - loaded) * delay
    returning = delay[:, None] * reflected
    forwards = torch.linalg.inv(electric + electric @ returning)
    return (magnetic - magnetic @ returning) @ forwards, electric @ (delay.diag() + reflected) @ forwards
