"""What describes a lithography process. Every value checks itself when it is made."""

from __future__ import annotations

import math
import struct
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Literal, get_args

from halolith.contract.wire import DEFAULT_REDUCTION
from halolith.errors import require
from halolith_services.process.stack import MaskStack

SourceShape = Literal["circular", "annular", "dipole", "quasar", "array"]
Polarization = Literal["scalar", "unpolarized", "x", "y", "azimuthal", "xy"]
Drawn = Literal["clear", "absorber"]

_SQUARE, _MIRRORS = frozenset(range(8)), frozenset({0, 2, 4, 6})
_ROUND_ZERNIKES = (1, 4, 9, 16, 25, 36, 37)

MAX_KERNELS = 4096
MAX_CORNERS = 32
WATER_INDEX = 1.44
ARF_RESOLUTION_NM = 193 / 1.35
_PIXELS_PER_RESOLUTION = 18
_RADIUS_RESOLUTIONS = (5, 8)  # the longer is for light through a thick mask, whose narrow spaces have little contrast
_ZERNIKE_TERMS = 37
_LEAST_PRINT_RESOLUTIONS = 0.15
_ARF_EPE_LIMIT_NM = 15  # the ICCAD-2013 contest's
MOST_BIAS_RESOLUTIONS = 0.15
_LEAST_WAVELENGTH_NM = 2  # no scanner works below it, and every one does when counted in µm


def _require_positive(value: float, name: str) -> None:
    require(0 < value < math.inf, f"node.{name}", f"{name} must be a positive number, not {value}")


def _require_within(value: float, low: float, high: float, name: str) -> None:
    require(low <= value <= high, f"node.{name}", f"{name} must lie between {low:.4g} and {high:.4g}, not {value:g}")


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
    polarization: Polarization = "scalar"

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

    @cached_property
    def widest_sigma(self) -> float:
        """How far from the axis it has any light. For an array, that is the far corner of a cell."""
        if self.shape != "array":
            return self.sigma_outer
        size = len(self.intensity)
        far = [(abs(2 * index + 1 - size) + 1) / size for index in range(size)]
        return max(math.hypot(y, x) for y, row in zip(far, self.intensity, strict=True) for x in compress(far, row))

    @property
    def is_symmetric(self) -> bool:
        """Whether it is the same after half a turn. Only then does a thin mask image alike on both sides of focus."""
        return self.shape != "array" or self.intensity == tuple(row[::-1] for row in self.intensity[::-1])

    @property
    def symmetries(self) -> frozenset[int]:
        """The square's positions that leave it as it is, numbered as in `ProcessNodeConfig.symmetries`."""
        found = set(_MIRRORS if self.polarization in ("x", "y") else _SQUARE)
        if self.shape == "array":
            rows = self.intensity
            for code in range(8):
                rows = self.intensity[::-1] if code == 4 else rows
                found -= {code} if rows != self.intensity else set()
                rows = tuple(zip(*rows[::-1], strict=True))
        elif self.shape in ("dipole", "quasar"):
            apart_deg = 180 if self.shape == "dipole" else 90
            moves_deg = (90 * code - 2 * self.rotation_deg * (code > 3) for code in range(8))
            found &= {code for code, deg in enumerate(moves_deg) if deg % apart_deg == 0}
        return frozenset(found)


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

    @property
    def safe_width_nm(self) -> float:
        """A solver sees widths, and not areas. A shape that is everywhere this wide keeps both rules."""
        return max(self.min_width_nm, math.sqrt(self.min_area_nm2))


@dataclass(frozen=True)
class PrintRules:
    """What the finished shapes must keep at every corner. Zero turns the rule on width or on space off."""

    min_width_nm: float
    min_space_nm: float
    max_epe_nm: float


@dataclass(frozen=True)
class MaskBlank:
    drawn: Drawn = "clear"
    absorber_transmission: float = 0.0
    """In intensity, at a phase of 180°."""
    stack: MaskStack | None = None
    """Where given, the mask is thick, and this replaces `absorber_transmission`."""
    bias_nm: tuple[float, float] = (0.0, 0.0)
    """How far each edge of an opening lies outside the drawn one, along x and along y."""

    def __post_init__(self) -> None:
        _require_within(self.absorber_transmission, 0, 0.5, "mask.absorber_transmission")
        require(len(self.bias_nm) == 2, "node.mask.bias_nm", "mask.bias_nm must be one number, or [x, y]")
        if self.stack:
            object.__setattr__(self, "absorber_transmission", 0.0)

    @property
    def amplitudes(self) -> tuple[float, float]:
        """What passes outside the drawn shapes, and inside them. For a thick mask, it is only how open each is."""
        absorber = -math.sqrt(self.absorber_transmission)
        return (absorber, 1.0) if self.drawn == "clear" else (1.0, absorber)


@dataclass(frozen=True)
class Resist:
    index: float = 0.0
    """Zero for the immersion index."""
    blur_nm: float = 0.0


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

    @property
    def clear_field(self) -> float:
        middles = (8 * (index * self.size**2 + self.size**2 // 2) for index in range(len(self.weights)))
        amplitudes = (math.hypot(*struct.unpack_from("<2f", self.spectra, at)) for at in middles)
        return sum(weight * amplitude**2 for weight, amplitude in zip(self.weights, amplitudes, strict=True))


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
    resist_index: float
    reduction: tuple[float, float]
    zernike_waves: tuple[tuple[int, float], ...]
    obscuration: float
    exact_zeroth_order: bool
    """Whether kernels are built in the way that errs least. A node with no extension must keep the images it had."""
    stack: MaskStack | None = None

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
    """Real-valued kernels kept for each focus. A thick mask gets more where it needs them."""
    kernel_tables: tuple[KernelTable, ...] = ()
    """Where given, these stand in for the source and pupil."""
    mask: MaskBlank = MaskBlank()
    resist: Resist = Resist()
    reduction: tuple[float, float] = (DEFAULT_REDUCTION, DEFAULT_REDUCTION)
    """Along x, and along y."""
    zernike_waves: tuple[tuple[int, float], ...] = ()
    """Fringe terms, in order, each with its size."""
    obscuration: float = 0.0
    focus_offset_nm: float = 0.0
    flare: float = 0.0
    etch_bias_nm: float = 0.0
    given_print_rules: tuple[tuple[str, float], ...] = ()
    """The fields of `print_rules` that do not follow from the optics, each with its value."""

    def __post_init__(self) -> None:
        _require_positive(self.wavelength_nm, "wavelength_nm")
        require(
            self.wavelength_nm >= _LEAST_WAVELENGTH_NM,
            "node.wavelength_nm",
            f"wavelength_nm is {self.wavelength_nm:g}, which looks like µm: write {1000 * self.wavelength_nm:g}",
        )
        _require_positive(self.numerical_aperture, "numerical_aperture")
        stack = self.mask.stack
        derived = {
            "optical_radius_nm": _RADIUS_RESOLUTIONS[bool(stack and not stack.mirror)] * self.resolution_nm,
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
        self._check_lens_and_resist()
        self._check_mask()
        if self.mask.stack:
            object.__setattr__(self, "corners", _on_both_sides(self.corners))
        self._check_print_rules()

    def _check_print_rules(self) -> None:
        for name, length_nm in self.given_print_rules:
            _require_within(length_nm, 0, self.resolution_nm, f"print_rules.{name}")
        _require_positive(self.print_rules.max_epe_nm, "print_rules.max_epe_nm")

    def _check_lens_and_resist(self) -> None:
        require(
            not self.resist.index or self.numerical_aperture < self.resist.index < math.inf,
            "node.resist.index",
            f"resist.index must be above the NA of {self.numerical_aperture:g}, not {self.resist.index:g}",
        )
        _require_within(self.resist.blur_nm, 0, self.resolution_nm, "resist.blur_nm")
        require(len(self.reduction) == 2, "node.reduction", "reduction must be one number, or [x, y]")
        for along_axis in self.reduction:
            _require_within(along_axis, 1, math.inf, "reduction")
        for term, waves in self.zernike_waves:
            require(1 <= term <= _ZERNIKE_TERMS, "node.zernike_waves", f"zernike_waves has terms 1 to 37, not {term}")
            _require_within(waves, -2, 2, f"zernike_waves.{term}")
        _require_within(self.obscuration, 0, 0.9, "obscuration")
        require(
            self.obscuration < self.source.sigma_outer,
            "node.obscuration",
            "the obscuration hides the whole source, so no clear field can be imaged: it must be below sigma_outer",
        )
        _require_within(self.focus_offset_nm, -1e6, 1e6, "focus_offset_nm")
        _require_within(self.flare, 0, 0.5, "flare")
        _require_within(self.etch_bias_nm, -self.resolution_nm, self.resolution_nm, "etch_bias_nm")
        of_lens = self.extensions.keys() & {"source.polarization", "zernike_waves", "obscuration", "focus_offset_nm"}
        require(
            not (self.kernel_tables and of_lens),
            "node.kernel_tables",
            f"kernel tables stand in for the source and the lens: leave out {', '.join(sorted(of_lens))}",
        )

    def _check_mask(self) -> None:
        most_nm = MOST_BIAS_RESOLUTIONS * self.resolution_nm
        for bias_nm in self.mask.bias_nm:
            _require_within(bias_nm, -most_nm, most_nm, "mask.bias_nm")
        if stack := self.mask.stack:
            require(not self.kernel_tables, "node.mask.stack", "kernel tables are for a thin mask: leave out the stack")
            require(
                self.numerical_aperture / min(self.reduction) + abs(stack.chief_sine) < 0.9,
                "node.mask.stack",
                "light would graze the mask: raise reduction, or lower mask.stack.chief_ray_deg",
            )
            stack.require_light(self.wavelength_nm)
        if self.mask.drawn == "clear":
            require(
                self.field_intensity * max(corner.dose for corner in self.process_window) < self.resist_threshold
                or not self.field_intensity,
                "node.resist_threshold",
                f"the empty field would print: flare and mask.{'stack.absorber' if stack else 'absorber_transmission'} "
                f"give it {self.field_intensity:.3g}, so resist_threshold must be above that",
            )

    @property
    def extensions(self) -> dict[str, object]:
        """Where this node departs from scalar light, a perfect lens, a binary dark field and a bare threshold.

        Digests in stored files take in only these, so that they stay the same for a node that has none.
        """
        values = {
            "source.polarization": (self.source.polarization, "scalar"),
            "mask.drawn": (self.mask.drawn, "clear"),
            "mask.absorber_transmission": (self.mask.absorber_transmission, 0),
            "mask.stack": (self.mask.stack and astuple(self.mask.stack), None),
            "mask.bias_nm": (self.mask.bias_nm, (0, 0)),
            "resist.index": (self.resist.index, 0),
            "resist.blur_nm": (self.resist.blur_nm, 0),
            "reduction": (self.reduction, (4, 4)),
            "zernike_waves": (self.zernike_waves, ()),
            "obscuration": (self.obscuration, 0),
            "focus_offset_nm": (self.focus_offset_nm, 0),
            "flare": (self.flare, 0),
        }
        return {key: value for key, (value, plain) in values.items() if value != plain}

    @property
    def print_rules(self) -> PrintRules:
        """The rules that decide a mask's verdict, with the defaults filled in."""
        least_nm = round(_LEAST_PRINT_RESOLUTIONS * self.resolution_nm, 1)
        limit_nm = round(_ARF_EPE_LIMIT_NM * self.resolution_nm / ARF_RESOLUTION_NM, 1)
        return replace(PrintRules(least_nm, least_nm, limit_nm), **dict(self.given_print_rules))

    @property
    def field_intensity(self) -> float:
        """The image far from any drawn shape."""
        clear = self.kernel_tables[0].clear_field if self.kernel_tables else 1.0
        passed = self.mask.amplitudes[0] ** 2
        if self.mask.stack and self.mask.drawn == "clear":
            passed = self.mask.stack.dark_intensity(self.wavelength_nm)
        return self.flare + (1 - self.flare) * clear * passed

    @property
    def mask_symmetries(self) -> int:
        """In how many of the square's eight positions the mask treats a shape alike.

        With 4 it may be mirrored in x and y, and with 2 in x alone.
        """
        stack = self.mask.stack
        if stack and stack.chief_ray_deg:
            return 2
        return 4 if len({*self.mask.bias_nm}) > 1 or (stack and len({*self.reduction}) > 1) else 8

    @property
    def symmetries(self) -> frozenset[int]:
        """The square's positions in which a shape prints alike: 0 to 3 quarter turns, and 4 to 7 after mirroring y."""
        found = self.source.symmetries & {2: {0, 6}, 4: _MIRRORS, 8: _SQUARE}[self.mask_symmetries]
        is_round = all(term in _ROUND_ZERNIKES or not waves for term, waves in self.zernike_waves)
        found &= _SQUARE if len({*self.reduction}) == 1 else _MIRRORS
        return found if is_round and not self.kernel_tables else frozenset({0})

    @property
    def is_isotropic(self) -> bool:
        """Whether a line prints alike in any direction."""
        source = self.source
        is_round = source.shape in ("circular", "annular") and source.polarization != "xy"
        return is_round and self.symmetries == _SQUARE and not self.mask.stack and not any(self.mask.bias_nm)

    @property
    def rayleigh_depth_nm(self) -> float:
        """The defocus that puts the rim of the pupil a quarter of a wave behind its centre."""
        index = self.immersion_index
        return self.wavelength_nm / 4 / (index - math.sqrt(index**2 - self.numerical_aperture**2))

    @property
    def corner_defocus_nm(self) -> float:
        """The largest of the corners', or a typical one where they have none."""
        return max(abs(corner.defocus_nm) for corner in self.process_window) or round(0.6 * self.rayleigh_depth_nm)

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
        return self.resolution_nm / (1 + (1 if self.kernel_tables else min(self.source.widest_sigma, 1)))

    @property
    def mask_grid_nm(self) -> float:
        """The power of two that is nearest λ/NA ÷ 150. Rounding an edge to it moves the print by about λ/NA ÷ 500."""
        return 2.0 ** round(math.log2(self.resolution_nm / 150))

    def require_mask_grid(self, grid_nm: float, field: str) -> None:
        coarsest_nm = self.resolution_nm / 14
        require(
            0.001 <= grid_nm <= coarsest_nm,
            field,
            f"on {self.name}, the mask grid must lie between 0.001 and {coarsest_nm:.3g} nm at wafer scale, "
            f"not {grid_nm:g}",
        )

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
            self.resist.index or self.immersion_index,
            self.reduction,
            self.zernike_waves,
            self.obscuration,
            exact_zeroth_order=bool(self.extensions) and not self.kernel_tables,
            stack=self.mask.stack,
        )


def _on_both_sides(corners: tuple[ProcessCorner, ...]) -> tuple[ProcessCorner, ...]:
    """Corners that all lie to one side of focus, with their twins on the other. Only a thin mask prints those alike."""
    if len({one.defocus_nm > 0 for one in corners if one.defocus_nm}) != 1:
        return corners
    both = corners + tuple(replace(one, defocus_nm=-one.defocus_nm) for one in corners if one.defocus_nm)
    require(len(both) <= MAX_CORNERS, "node.corners", "a thick mask needs corners on both sides of focus: give those")
    return both
