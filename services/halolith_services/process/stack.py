"""The films that a thick mask is made of, and what they do to light where they have no pattern."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from halolith.errors import require

_MOST_LAYERS = 16
_MOST_PERIODS = 200
_LEAST_LIGHT = 0.1  # that the clear blank must send on to the lens

Waves = Any
"""One number, or an array with one for each of several plane waves."""


@dataclass(frozen=True)
class Layer:
    """A film with the refractive index n + ik. Its thickness is the mask's own, and is not scaled to the wafer."""

    n: float = 0.0
    k: float = 0.0
    thickness_nm: float = 0.0

    @property
    def index(self) -> complex:
        """The complex refractive index, for fields that vary as exp(−iωt)."""
        return complex(self.n, self.k)


@dataclass(frozen=True)
class MaskStack:
    """A patterned absorber with upright walls, on a substrate.

    With a mirror, light comes from the absorber's side and is reflected. With none, it comes through the substrate.
    """

    absorber: tuple[Layer, ...] = ()
    """The patterned layers, from the side that the light comes from."""
    substrate: Layer = Layer()
    cap: tuple[Layer, ...] = ()
    """Unpatterned layers, from the absorber towards the substrate."""
    mirror: tuple[Layer, ...] = ()
    """One period of the multilayer under those, in the same order."""
    mirror_periods: int = 0
    chief_ray_deg: float = 0.0
    """The tilt of the light, towards +y."""
    focus_depth_nm: float | None = None
    """How far under the absorber's top the lens looks. None for where the mirror seems to reflect."""

    def __post_init__(self) -> None:
        example = "[{ n = 0.95, k = 0.03, thickness_nm = 60 }]"
        _check(self.absorber, "absorber", f"needs at least one layer, like {example}")
        for name in ("absorber", "cap", "mirror"):
            _check(len(layers := getattr(self, name)) <= _MOST_LAYERS, name, f"has at most {_MOST_LAYERS} layers")
            for number, layer in enumerate(layers, start=1):
                _check_index(layer, name, f" of layer {number}")
                _check(
                    0 < layer.thickness_nm <= 1000,
                    f"{name}.thickness_nm",
                    f"of layer {number} must be above 0 and at most 1000, not {layer.thickness_nm:g}",
                )
        _check(self.substrate != Layer(), "substrate", "is missing: give its index, like { n = 1.563 } for quartz")
        _check_index(self.substrate, "substrate", "")
        _check(not self.substrate.thickness_nm, "substrate.thickness_nm", "must be left out: a substrate is endless")
        _check(abs(self.chief_ray_deg) <= 20, "chief_ray_deg", f"must lie within ±20, not {self.chief_ray_deg:g}")
        if self.mirror:
            periods = f"must say how often the mirror's layers repeat, from 1 to {_MOST_PERIODS}"
            _check(1 <= self.mirror_periods <= _MOST_PERIODS, "mirror_periods", periods)
            depth_nm = self.focus_depth_nm or 0
            _check(0 <= depth_nm <= 2000, "focus_depth_nm", f"must lie between 0 and 2000, not {depth_nm:g}")
        else:
            for name in ("mirror_periods", "focus_depth_nm"):
                _check(not getattr(self, name), name, "is for a reflective mask: give a mirror, or leave it out")
            _check(not self.substrate.k, "substrate.k", "must be 0 for light to come through it: or give a mirror")

    def require_light(self, wavelength_nm: float) -> None:
        """Refuse a stack that sends next to no light on, as one whose indices are for another wavelength does."""
        share = _blank_intensity(self, wavelength_nm, dark=False)
        _check(
            share >= _LEAST_LIGHT,
            "mirror" if self.mirror else "cap",
            f"sends only {share:.1%} of the light on at {wavelength_nm:g} nm: "
            "give each n and k for that wavelength, and check the thicknesses and chief_ray_deg",
        )

    @property
    def chief_sine(self) -> float:
        """The sine of the chief ray, along y."""
        return math.sin(math.radians(self.chief_ray_deg))

    @property
    def incident_index(self) -> float:
        """The refractive index of the medium that the light comes from."""
        return 1.0 if self.mirror else self.substrate.n

    @property
    def under_absorber(self) -> tuple[Layer, ...]:
        """Every unpatterned layer, from the absorber to the substrate."""
        return self.cap + self.mirror * self.mirror_periods

    def blank(self, wavelength_nm: float, sine_squared: Waves, p: bool, dark: bool) -> Waves:
        """The tangential field that leaves a mask that is all clear, or all `dark`, for a unit one that arrives."""
        absorber = self.absorber if dark else tuple(Layer(1, 0, one.thickness_nm) for one in self.absorber)
        layers = absorber + self.under_absorber if self.mirror else self.cap[::-1] + absorber
        last = self.substrate.index if self.mirror else 1
        seen, passed = through_films(layers, last, wavelength_nm, sine_squared, p)
        own = admittance(self.incident_index, sine_squared, p)
        return (own - seen) / (own + seen) if self.mirror else 2 * own / (own + seen) * passed

    def dark_intensity(self, wavelength_nm: float) -> float:
        """The light from a mask that is all absorber, as a share of a clear field's, along the chief ray."""
        return _blank_intensity(self, wavelength_nm, dark=True) / _blank_intensity(self, wavelength_nm, dark=False)

    def object_depth_nm(self, wavelength_nm: float) -> float:
        """`focus_depth_nm`, or else the depth of the plain mirror whose phase varies with angle as this one's does."""
        if self.focus_depth_nm is not None or not self.mirror:
            return self.focus_depth_nm or 0.0
        cosine, step = math.sqrt(1 - self.chief_sine**2), 1e-4
        one, other = (self.blank(wavelength_nm, 1 - at**2, False, False) for at in (cosine, cosine - step))
        return cmath.phase(one / other) / step * wavelength_nm / (4 * math.pi)


def admittance(index: complex, sine_squared: Waves, p: bool) -> Waves:
    """The tangential H over the tangential E of a plane wave, polarised in its plane of incidence (`p`) or across it.

    Sines are those in vacuum, which refraction keeps.
    """
    along_z = _along_z(index, sine_squared)
    return index**2 / along_z if p else along_z


def through_films(
    layers: Sequence[Layer], last: complex, wavelength_nm: float, sine_squared: Waves, p: bool
) -> tuple[Waves, Waves]:
    """The admittance of some films before an endless medium of index `last`, and the share of the field that passes."""
    seen, passed = admittance(last, sine_squared, p), 1
    crossing = {
        one: (
            admittance(one.index, sine_squared, p),
            math.e ** (2j * math.pi * one.thickness_nm / wavelength_nm * _along_z(one.index, sine_squared)),
        )
        for one in set(layers)
    }
    for own, delay in map(crossing.__getitem__, reversed(layers)):
        reflected = (own - seen) / (own + seen)
        returning = reflected * delay * delay
        seen, passed = own * (1 - returning) / (1 + returning), passed * (1 + reflected) * delay / (1 + returning)
    return seen, passed


def _along_z(index: complex, sine_squared: Waves) -> Waves:
    return (index**2 - sine_squared + 1e-18j) ** 0.5  # a wave that just grazes would divide by zero


@lru_cache(64)
def _blank_intensity(stack: MaskStack, wavelength_nm: float, dark: bool) -> float:
    return sum(abs(stack.blank(wavelength_nm, stack.chief_sine**2, p, dark)) ** 2 for p in (False, True)) / 2


def _check(condition: object, key: str, fault: str) -> None:
    require(condition, f"node.mask.stack.{key}", f"mask.stack.{key} {fault}")


def _check_index(layer: Layer, name: str, which: str) -> None:
    _check(
        0.1 <= layer.n <= 10,
        f"{name}.n",
        f"{which} must be the refractive index, from 0.1 to 10, not {layer.n:g}".lstrip(),
    )
    _check(
        0 <= layer.k <= 10,
        f"{name}.k",
        f"{which} must lie from 0 to 10, not {layer.k:g}: a film that absorbs has a positive k".lstrip(),
    )
