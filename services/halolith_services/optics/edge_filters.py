"""A thick mask's light as filters on pictures of the mask, fitted to rigorous solutions for lines and spaces.

What leaves the mask is taken as a sum of four parts: what the absorber sends everywhere, what the openings add, and
what their edges along y and along x scatter. Each part is the spectrum of a real picture, times a 2 x 2 Jones matrix.
That is a polynomial in where the light comes from and where it goes, both as places in the pupil.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from halolith_services.optics.arrays import Complexes, Reals
from halolith_services.optics.rcwa import diffract
from halolith_services.process.stack import MaskStack

GRATINGS = 480
_DEGREE = 4
_POWERS = np.array([one for one in product(range(_DEGREE + 1), repeat=4) if sum(one) <= _DEGREE])
_SIZES = (0.25, 1.6)  # of the gratings' lines and spaces, in λ/NA
_BLANKS, _BLANK_WEIGHT = 64, 10.0
_STIFFNESS = 0.05 * np.array([0, 0.3, 1, 3])  # for each picture and degree. Lines cannot fix every term

# Two edges of a narrow shape affect each other, which no filter can follow. So the fit favours the size at which the
# print is most sensitive to the mask. Under light that passes it, a gap is a waveguide, whose light swings with width.
_CRITICAL_SIZE = 0.48
_SPREAD_REFLECTED, _SPREAD_PASSED = 0.25, 0.1  # in the logarithm of that size


@dataclass(frozen=True)
class MaskSide:
    """All that decides the filters: the stack, and the angles at which the scanner sees it."""

    stack: MaskStack
    wavelength_nm: float
    numerical_aperture: float
    reduction: tuple[float, float]

    def sines(self, pupil: Reals) -> Reals:
        """The directions at the mask, `[..., (x, y)]`, of some places in the pupil."""
        return pupil * self.numerical_aperture / self.reduction + [0, self.stack.chief_sine]


@dataclass(frozen=True)
class EdgeFilters:
    """The fitted filters, and how far the orders that they give lie from the rigorous ones."""

    coefficients: Complexes
    """As `[term, (absorber, openings, edges along y, edges along x), E that leaves, E that arrives]`.

    An edge's picture is its length in each unit of area, with lengths in λ/NA.
    """
    errors: Reals
    """The rms and the largest error, and the rms of the best thin mask, as shares of a clear field's amplitude."""


def terms(source: Reals, pupil: Reals) -> Reals:
    """The polynomial's terms `[..., term]`, for light from `source` that goes to `pupil`. Each is `[..., (x, y)]`."""
    places = np.concatenate(np.broadcast_arrays(source, pupil), axis=-1)
    powers = np.polynomial.polynomial.polyvander(places, _DEGREE)
    return reduce(np.multiply, (powers[..., axis, _POWERS[:, axis]] for axis in range(4)))


def fit_filters(side: MaskSide, on_grating: Callable[[int], None]) -> EdgeFilters:
    """Solve gratings of every direction and size, under light from all over the pupil, and fit the filters to them."""
    solved = []
    for done, shares in enumerate(_evenly(GRATINGS, 5), start=1):
        solved.append(_grating(side, done, *shares))
        on_grating(done)
    gratings = _Orders.joined(solved)
    blanks = _Orders.joined(
        [_blank(side, area, turns, dark) for area, turns in _evenly(_BLANKS, 2) for dark in (False, True)]
    )
    known = _Orders.joined([twin for one in (gratings, blanks) for twin in _mirrored(side, one)])

    design, wanted = (one * known.weight[:, None] for one in (known.design(), known.jones.reshape(-1, 4)))
    stiffness = np.outer(_POWERS.sum(axis=1), _STIFFNESS).ravel() + 1e-4
    normal = design.T @ design + np.diag(stiffness**2)
    fitted = np.linalg.solve(normal, design.T @ wanted.view(float)).view(complex)

    rigorous, thin = gratings.jones.reshape(-1, 4), gratings.spectra[:, :2]
    off = [gratings.design() @ fitted - rigorous, thin @ np.linalg.lstsq(thin, rigorous)[0] - rigorous]
    own, plain = (np.linalg.norm(one, axis=1) / math.sqrt(2) for one in off)
    errors = np.array([math.sqrt(np.mean(own**2)), own.max(), math.sqrt(np.mean(plain**2))])
    absorber, openings, any_edge, by_direction = fitted.reshape(-1, 4, 2, 2).swapaxes(0, 1)
    return EdgeFilters(np.stack([absorber, openings, any_edge + by_direction, any_edge - by_direction], 1), errors)


@dataclass(frozen=True)
class _Orders:
    """Rigorous orders, with a row for each."""

    source: Reals
    pupil: Reals
    spectra: Reals
    """Of the four pictures: 1, the openings, their edges, and the edges times cos 2θ, for a normal at θ from x."""
    jones: Complexes
    weight: Reals

    @classmethod
    def joined(cls, parts: list[_Orders]) -> _Orders:
        return cls(*map(np.concatenate, zip(*(vars(one).values() for one in parts), strict=True)))

    def design(self) -> Reals:
        return (terms(self.source, self.pupil)[:, :, None] * self.spectra[:, None]).reshape(len(self.weight), -1)


def _evenly(count: int, axes: int) -> Reals:
    """Points that fill a unit cube evenly, by multiples of the square roots of primes."""
    return np.outer(np.arange(count) + 0.5, np.sqrt([2, 3, 5, 7, 11][:axes])) % 1


def _in_pupil(area: float, turns: float) -> Reals:
    return np.array([math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)]) * math.sqrt(area)


def _grating(side: MaskSide, number: int, area: float, turns: float, *shares: float) -> _Orders:
    """The orders of one grating that pass the lens. Half of all gratings lie along an axis, and count double."""
    on_axis = number % 4 < 2
    angle = math.pi / 2 * (number % 4 if on_axis else 2 * shares[0])
    space, line = (_SIZES[0] * (_SIZES[1] / _SIZES[0]) ** share for share in shares[1:])
    source, pitch, normal = _in_pupil(area, turns), space + line, np.array([math.cos(angle), math.sin(angle)])

    # An anamorphic lens turns a slanted line, as well as scaling it.
    shrinking = math.hypot(*(across := normal / side.reduction))
    turn = np.array([across, [-across[1], across[0]]]) / shrinking
    unit_nm = side.wavelength_nm / side.numerical_aperture / shrinking
    jones = diffract(side.stack, side.wavelength_nm, pitch * unit_nm, space * unit_nm, tuple(turn @ side.sines(source)))

    order = np.arange(len(jones)) - len(jones) // 2
    passes = np.hypot(*(pupil := source + np.outer(order / pitch, normal)).T) <= 1
    order, pupil, share = order[passes], pupil[passes], space / pitch
    edges = 2 / pitch * np.cos(math.pi * share * order)
    spectra = np.column_stack([order == 0, share * np.sinc(share * order), edges, edges * math.cos(2 * angle)])
    jones = _as_the_lens_sees(side, source, pupil, turn.T @ jones[passes] @ turn)
    spread = _SPREAD_REFLECTED if side.stack.mirror else _SPREAD_PASSED
    weight = (
        math.sqrt(pitch) * (1 + on_axis) * math.exp(-((math.log(min(space, line) / _CRITICAL_SIZE) / spread) ** 2) / 2)
    )
    return _Orders(source + 0 * pupil, pupil, spectra, jones, np.full(len(order), weight))


def _blank(side: MaskSide, area: float, turns: float, dark: bool) -> _Orders:
    """The one order of a mask with no pattern."""
    sines = side.sines(source := _in_pupil(area, turns)[None])[0]
    s, p = (side.stack.blank(side.wavelength_nm, sines @ sines, p, dark) for p in (False, True))
    jones = _as_the_lens_sees(side, source[0], source, _radial(sines, p, s)[None])
    return _Orders(source, source, np.array([[1.0, not dark, 0, 0]]), jones, np.array([_BLANK_WEIGHT]))


def _as_the_lens_sees(side: MaskSide, source: Reals, pupil: Reals, jones: Complexes) -> Complexes:
    """Matrices between tangential fields as ones between whole fields, at the plane that the lens looks at.

    They are divided by the clear mask's amplitude along the chief ray, and by its phase under this light.
    """
    stack, arriving, leaving = side.stack, side.sines(source), side.sines(pupil)
    cos_in = math.sqrt(1 - arriving @ arriving / stack.incident_index**2)
    cos_out = np.sqrt(1 - (leaving**2).sum(axis=1))
    chief, clear = (
        stack.blank(side.wavelength_nm, sine_squared, False, False)
        for sine_squared in (stack.chief_sine**2, arriving @ arriving)
    )
    lag = 2 * math.pi * stack.object_depth_nm(side.wavelength_nm) / side.wavelength_nm * (cos_out - cos_in)
    scale = np.exp(-1j * (lag + cmath.phase(clear))) / abs(chief)
    return scale[:, None, None] * _radial(leaving, 1 / cos_out, 1) @ jones @ _radial(arriving, cos_in, 1)


def _radial(sines: Reals, along: complex | Reals, across: complex) -> Complexes:
    """The matrices that scale a field's parts `along` each wave's plane of incidence, and `across` it."""
    outward = sines / np.maximum(np.linalg.norm(sines, axis=-1, keepdims=True), 1e-12)
    return across * np.eye(2) + np.asarray(along - across)[..., None, None] * outward[..., None] * outward[..., None, :]


def _mirrored(side: MaskSide, orders: _Orders) -> Iterator[_Orders]:
    """The orders under each symmetry that the mask and the scanner share. A tilted chief ray leaves only x → −x."""
    upright = not side.stack.chief_ray_deg
    for x, y, swap in product((1, -1), (1, -1)[: 1 + upright], (1, -1)[: 1 + (upright and len({*side.reduction}) < 2)]):
        turn = np.diag([x, y])[::swap]
        spectra, jones = orders.spectra * [1, 1, 1, swap], turn @ orders.jones @ turn.T
        yield _Orders(orders.source @ turn.T, orders.pupil @ turn.T, spectra, jones, orders.weight)
