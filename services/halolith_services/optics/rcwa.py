"""Maxwell's equations for lines and spaces in a thick mask, by rigorous coupled-wave analysis (RCWA).

Lines run along y and repeat along x, and light may come from any direction. Fields vary as exp(−iωt), and each is a sum
of *orders*: plane waves whose sines along x lie λ/pitch apart. A vector holds Ex of every order and then Ey, or Hy and
then −Hx. In a layer the field is a sum of modes (Moharam et al., 1995, with Li's rule for the field across a wall), and
layers are joined by their admittance, which never takes a growing exponential.
"""

from __future__ import annotations

import math

import numpy as np

from halolith_services.optics.arrays import Complexes, Reals
from halolith_services.process.stack import Layer, MaskStack, through_films

_SINES_PER_CONTRAST = 3.0  # orders are kept to a sine of 1, and so much further for each unit of index from vacuum's
_ORDERS = (20, 64)  # the fewest and the most to each side


def diffract(
    stack: MaskStack, wavelength_nm: float, pitch_nm: float, space_nm: float, sines: tuple[float, float]
) -> Complexes:
    """The orders that leave a grating, as `[order, (Ex, Ey) that leaves, (Ex, Ey) that arrives]`.

    The zeroth order is the middle one. Lengths are the mask's own, and the clear space is centred on x = 0. `sines` are
    the incident wave's along x and y, in vacuum. Reflected orders have their phase at the absorber's top, and
    transmitted ones at its far face.
    """
    return scatter(stack, wavelength_nm, pitch_nm, space_nm, sines)[0 if stack.mirror else 1]


def scatter(
    stack: MaskStack, wavelength_nm: float, pitch_nm: float, space_nm: float, sines: tuple[float, float]
) -> Complexes:
    """The orders that come back from a grating, and those that pass its absorber, each as `diffract` has them."""
    widest_sine = 1 + _SINES_PER_CONTRAST * max(abs(one.index - 1) for one in stack.absorber)
    half = min(max(math.ceil(widest_sine * pitch_nm / wavelength_nm), _ORDERS[0]), _ORDERS[1])
    along_x = sines[0] + np.arange(-half, half + 1) * wavelength_nm / pitch_nm

    def of_films(layers: tuple[Layer, ...], last: complex) -> Complexes:
        s, p = (through_films(layers, last, wavelength_nm, along_x**2 + sines[1] ** 2, p)[0] for p in (False, True))
        azimuth = np.arctan2(sines[1], along_x)
        cos, sin = np.cos(azimuth), np.sin(azimuth)
        parts = [[p * cos**2 + s * sin**2, (p - s) * cos * sin], [(p - s) * cos * sin, p * sin**2 + s * cos**2]]
        return np.block([list(map(np.diag, row)) for row in parts])

    layers = [(one, space_nm / pitch_nm) for one in stack.absorber]
    if stack.mirror:
        seen = of_films(stack.under_absorber, stack.substrate.index)
    else:
        seen, layers = of_films((), 1), [(one, 0.0) for one in stack.cap[::-1]] + layers
    crossings = []
    for layer, clear in reversed(layers):
        modes = _modes(layer.index, clear, along_x, sines[1])
        seen, crossing = _crossed(modes, layer.thickness_nm / wavelength_nm, seen)
        crossings.append(crossing)

    own, arriving = of_films((), stack.incident_index), np.zeros((len(seen), 2))
    arriving[half, 0] = arriving[3 * half + 1, 1] = 1
    passing = entering = np.linalg.solve(own + seen, 2 * own @ arriving)
    for crossing in reversed(crossings):
        passing = crossing @ passing
    return np.stack([entering - arriving, passing]).reshape(2, 2, -1, 2).swapaxes(1, 2)


def _modes(index: complex, clear: float, along_x: Reals, along_y: float) -> tuple[Complexes, Complexes, Complexes]:
    """The E and the H of a layer's modes as columns, and their wavenumbers along z as shares of vacuum's.

    The modes are of two kinds, one with no Ex and one with no Hx. Each kind is an eigenproblem of its own.
    """
    order = np.arange(len(along_x))
    unit, opening = np.eye(len(order), dtype=complex), clear * np.sinc(clear * (order[:, None] - order))
    permittivity, inverse = (value * unit + (1 - value) * opening for value in (index**2, index**-2))
    bent = np.linalg.solve(permittivity, np.diag(along_x))
    squares_e, e = np.linalg.eig(permittivity - np.diag(along_x**2))
    squares_h, h = np.linalg.eig(np.linalg.solve(inverse, unit - along_x[:, None] * bent))

    along_z = np.sqrt(np.concatenate([squares_e, squares_h]) - along_y**2 + 1e-18j)
    along_z = np.where(along_z.real + along_z.imag < 0, -along_z, along_z)  # those that run or fade forwards
    z_e, z_h = np.split(along_z, 2)
    electric = [[0 * unit, inverse @ h * squares_h], [e * z_e, -along_y * bent @ h]]
    magnetic = [[along_y * along_x[:, None] * e, h * z_h], [e * squares_e, 0 * unit]]
    return np.block(electric), np.block(magnetic), along_z


def _crossed(
    modes: tuple[Complexes, Complexes, Complexes], wavelengths: float, beyond: Complexes
) -> tuple[Complexes, Complexes]:
    """The admittance before a layer from that `beyond` it, and the matrix that takes E from before it to beyond."""
    electric, magnetic, along_z = modes
    delay, loaded = np.exp(2j * math.pi * wavelengths * along_z), beyond @ electric
    reflected = np.linalg.solve(magnetic + loaded, magnetic - loaded) * delay
    returning = delay[:, None] * reflected
    forwards = np.linalg.inv(electric + electric @ returning)
    return (magnetic - magnetic @ returning) @ forwards, electric @ (np.diag(delay) + reflected) @ forwards
