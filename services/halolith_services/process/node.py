"""What describes a lithography process. Every value checks itself when it is made."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, get_args

from halolith.errors import require

SourceShape = Literal["circular", "annular", "dipole", "quasar", "array"]

MAX_KERNELS = 4096
MAX_CORNERS = 32
WATER_INDEX = 1.44
ARF_RESOLUTION_NM = 193 / 1.35
_PIXELS_PER_RESOLUTION = 18


def _require_positive(value: float, name: str) -> None:
    require(0 < value < math.inf, f"node.{name}", f"{name} must be a positive number, not {value}")


@dataclass(frozen=True)
class Source:
    """The illuminator, in units of σ (fractions of the NA).

    A dipole has two poles and a quasar four, each `opening_deg` wide. Unrotated, a dipole lies along x and a
    quasar on the diagonals. An array gives the intensity in each square cell of -1 ≤ σ ≤ 1, as `[y][x]` with y up.
    """

    shape: SourceShape = "annular"
    sigma_inner: float = 0.0
    sigma_outer: float = 1.0
    opening_deg: float = 45.0
    rotation_deg: float = 0.0
    intensity: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        def check(condition: object, message: str) -> None:
            require(condition, "node.source", message)

        check(self.shape in get_args(SourceShape), f"the source shape must be one of {get_args(SourceShape)}")
        check(0 <= self.sigma_inner < self.sigma_outer <= 1, "the source needs 0 <= sigma_inner < sigma_outer <= 1")
        check(self.shape != "circular" or not self.sigma_inner, "a circular source has no sigma_inner: use annular")
        widest = 180 if self.shape == "dipole" else 90
        check(1 <= self.opening_deg <= widest, f"opening_deg must lie between 1 and {widest}")
        check(math.isfinite(self.rotation_deg), "rotation_deg must be a finite number")
        if self.shape == "array":
            cells = [value for row in self.intensity for value in row]
            check(all(len(row) == len(self.intensity) for row in self.intensity), "the source array must be square")
            check(any(cells) and all(0 <= v < math.inf for v in cells), "the source array must be >= 0, and not all 0")


@dataclass(frozen=True)
class ProcessCorner:
    """One exposure condition. `dose` scales intensity; `weight` is its share in a process-window loss."""

    dose: float = 1.0
    defocus_nm: float = 0.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        _require_positive(self.dose, "corners.dose")
        _require_positive(self.weight, "corners.weight")
        require(math.isfinite(self.defocus_nm), "node.corners.defocus_nm", "defocus_nm must be a finite number")


NOMINAL = ProcessCorner()


@dataclass(frozen=True)
class MaskRules:
    """The smallest features that the mask shop can write, at wafer scale. Zero turns a rule off."""

    min_width_nm: float = 0.0
    min_space_nm: float = 0.0
    min_area_nm2: float = 0.0

    def __post_init__(self) -> None:
        values = (self.min_width_nm, self.min_space_nm, self.min_area_nm2)
        require(all(0 <= v < math.inf for v in values), "node.mask_rules", "mask rules must be zero or positive")

    @classmethod
    def square(cls, size_nm: float) -> MaskRules:
        """Rules whose smallest shape and gap are both `size_nm` across."""
        return cls(size_nm, size_nm, size_nm**2)


@dataclass(frozen=True)
class KernelTable:
    """Ready-made coherent kernels for one focus: little-endian complex64 `[k, fy, fx]`, zero frequency central."""

    defocus_nm: float
    period_nm: float
    size: int
    weights: tuple[float, ...] = field(repr=False)
    spectra: bytes = field(repr=False)

    def __post_init__(self) -> None:
        _require_positive(self.period_nm, "kernel_tables.period_nm")
        require(
            self.size % 2 and self.weights and len(self.spectra) == 8 * len(self.weights) * self.size**2,
            "node.kernel_tables",
            "a kernel table needs an odd size, and size x size complex64 values for each weight",
        )
        require(all(0 <= w < math.inf for w in self.weights), "node.kernel_tables", "kernel weights must be >= 0")


@dataclass(frozen=True)
class Optics:
    """The part of a node that decides its kernels, and so the key to caching them."""

    wavelength_nm: float
    numerical_aperture: float
    immersion_index: float
    source: Source
    radius_nm: float
    kernel_count: int
    tables: tuple[KernelTable, ...]

    @property
    def cutoff_per_nm(self) -> float:
        """NA / λ: the highest spatial frequency that the lens passes."""
        return self.numerical_aperture / self.wavelength_nm


@dataclass(frozen=True)
class ProcessNodeConfig:
    """A scanner, a resist and a mask shop. Fields left at zero are worked out from the optics."""

    name: str
    wavelength_nm: float
    numerical_aperture: float
    source: Source = Source("annular", 0.5, 0.8)
    pixel_size_nm: float = 0.0
    optical_radius_nm: float = 0.0
    immersion_index: float = 0.0
    resist_threshold: float = 0.225
    corners: tuple[ProcessCorner, ...] = ()
    """The off-nominal conditions. Nominal is always there besides."""
    mask_rules: MaskRules = MaskRules()
    kernel_count: int = 96
    """Real-valued kernels kept for each focus."""
    kernel_tables: tuple[KernelTable, ...] = ()
    """Where given, these stand in for the source and pupil."""

    def __post_init__(self) -> None:
        _require_positive(self.wavelength_nm, "wavelength_nm")
        _require_positive(self.numerical_aperture, "numerical_aperture")
        derived = {
            "optical_radius_nm": 10 * self.resolution_nm / 2,
            "pixel_size_nm": 2.0 ** round(math.log2(self.resolution_nm / _PIXELS_PER_RESOLUTION)),
            "immersion_index": WATER_INDEX if self.numerical_aperture >= 1 else 1.0,
        }
        for name, value in derived.items():
            object.__setattr__(self, name, getattr(self, name) or value)
            _require_positive(getattr(self, name), name)
        require(
            self.numerical_aperture < self.immersion_index,
            "node.numerical_aperture",
            f"NA {self.numerical_aperture:g} needs an immersion_index above it, not {self.immersion_index:g}",
        )
        require(
            self.optical_radius_nm <= 32 * self.resolution_nm,
            "node.optical_radius_nm",
            f"optical_radius_nm may be at most 32 λ/NA ({32 * self.resolution_nm:.0f} nm)",
        )
        require(0 < self.resist_threshold < 1, "node.resist_threshold", "resist_threshold must lie between 0 and 1")
        require(0 < self.kernel_count <= MAX_KERNELS, "node.kernel_count", f"kernel_count must be 1 to {MAX_KERNELS}")
        require(len(self.corners) <= MAX_CORNERS, "node.corners", f"a node has at most {MAX_CORNERS} corners")
        require(
            all(2 * self.optical_radius_nm <= table.period_nm for table in self.kernel_tables)
            and len({table.period_nm for table in self.kernel_tables}) <= 1,
            "node.optical_radius_nm",
            "kernel tables must share one period, of at least twice optical_radius_nm",
        )
        self.require_imageable(self.process_window, "node.corners")

    def require_imageable(self, corners: tuple[ProcessCorner, ...], field: str) -> None:
        """Kernel tables hold only the foci that they were made for."""
        known = sorted(table.defocus_nm for table in self.kernel_tables)
        for corner in corners:
            require(
                not known or corner.defocus_nm in known,
                field,
                f"the kernels of {self.name} exist at defocus {known} nm, not at {corner.defocus_nm:g} nm",
            )

    @property
    def resolution_nm(self) -> float:
        """λ / NA: the length that everything optical scales with."""
        return self.wavelength_nm / self.numerical_aperture

    @property
    def least_pitch_nm(self) -> float:
        """λ / ((1 + σ)·NA): below it, a grating's first order misses the lens from every point of the source."""
        return self.resolution_nm / (1 + (1 if self.kernel_tables else self.source.sigma_outer))

    def oversampling(self, pixel_nm: float) -> int:
        """The power of two by which `pixel_nm` is finer than these optics need. Solvers work that much coarser."""
        return 1 << max(round(math.log2(self.resolution_nm / _PIXELS_PER_RESOLUTION / pixel_nm)), 0)

    @property
    def process_window(self) -> tuple[ProcessCorner, ...]:
        """Every corner, nominal first."""
        return (NOMINAL, *self.corners)

    @property
    def optics(self) -> Optics:
        return Optics(
            self.wavelength_nm,
            self.numerical_aperture,
            self.immersion_index,
            self.source,
            self.optical_radius_nm,
            self.kernel_count,
            self.kernel_tables,
        )
