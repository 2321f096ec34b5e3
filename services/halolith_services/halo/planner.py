"""From a node, a model and an extent to a plan."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from halolith.errors import require
from halolith_services.halo.repeats import AxisRepeat, Repeats
from halolith_services.halo.sizing import HALO_MULTIPLE_PX, compute_halo_px, describe_halo, wanted_halo_px
from halolith_services.halo.spans import Span, halo_spans, overlap_spans
from halolith_services.optics.sizes import fast_size
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.limits import Limits

Extent = tuple[float, float, float, float]
"""Left, bottom, right and top, in nm."""

_AUTO_WINDOW_PX = (1280, 2048)
_SOLVER_WINDOW_PX = 1728  # at the pixel that the optics call for: two such tiles and the program fit in 1 GB
_FITTED_WINDOW_PX = 2560
_MAX_SPANS = 50_000  # keeps a plan within one message
_MAX_COORDINATE_NM = 2e9
_SOLVER_BYTES_PER_PX = 250  # at the pixel that the optics call for
_RASTER_BYTES_PER_PX = 24
_STACK_BYTES_PER_PX = (
    240,
    60,
)  # for a thick mask's larger kernels: one that passes the light, and one that reflects it


@dataclass(frozen=True)
class ModelField:
    name: str
    receptive_field_px: int


@dataclass(frozen=True)
class Choices:
    """The caller's choices. None leaves one to the planner."""

    pixel_nm: float
    tile_size: int | None = None
    halo_px: int | None = None
    overlap_px: int | None = None
    periodic_nm: float | None = None
    repeats: Repeats = field(default_factory=Repeats)


@dataclass(frozen=True)
class Plan:
    geometry: Literal["halo", "overlap", "periodic"]
    tile_size: int
    halo_px: int
    provenance: str
    warnings: tuple[str, ...] = ()
    origin_nm: tuple[float, float] = (0, 0)
    columns: tuple[Span, ...] = ()
    rows: tuple[Span, ...] = ()
    clip: Extent | None = None

    @property
    def largest_window_px(self) -> int:
        """Its area."""
        if not self.columns:
            return (self.tile_size + 2 * self.halo_px * (self.geometry == "halo")) ** 2
        return math.prod(max(s.window_stop_px - s.window_start_px for s in axis) for axis in (self.columns, self.rows))

    @property
    def halo_share(self) -> float:
        if not self.columns:
            kept = self.tile_size - self.halo_px * (self.geometry == "overlap")
            return 1 - kept**2 / self.largest_window_px
        return 1 - math.prod(
            (axis[-1].core_stop_px - axis[0].core_start_px) / sum(s.window_stop_px - s.window_start_px for s in axis)
            for axis in (self.columns, self.rows)
        )


def make_plan(
    node: ProcessNodeConfig,
    model: ModelField | None,
    options: Choices,
    extent: Extent | None = None,
    clip: bool = False,
    limits: Limits = Limits(),  # noqa: B008 (frozen)
) -> Plan:
    """With `clip`, the mask stops at `extent`; otherwise room is left round it."""
    if extent:
        require(
            extent[0] < extent[2] and extent[1] < extent[3] and max(map(abs, extent)) < _MAX_COORDINATE_NM,
            "extent",
            "the extent must run from lower left to upper right, within 2 m of the origin",
        )
    require(
        node.optical_radius_nm / options.pixel_nm < 1e6,
        "tiling.pixel_nm",
        f"a pixel of {options.pixel_nm:g} nm is far too fine for {node.name}: its default is {node.pixel_size_nm:g} nm",
    )
    if options.periodic_nm is not None:
        plan = _periodic_plan(node, model, options, options.periodic_nm, extent)
    else:
        plan = _sized_plan(node, model, options)
        if (
            extent
            and options.tile_size is None
            and plan.geometry == "halo"
            and not (options.repeats.columns or options.repeats.rows)
        ):
            plan = replace(plan, tile_size=_fitted_tile_size(plan, node, options.pixel_nm, extent, limits))
        if extent:
            plan = _with_grid(plan, options, extent, clip, limits, math.ceil(node.resolution_nm / options.pixel_nm))
    require(
        not extent or plan.largest_window_px <= limits.window_px**2,
        "tiling.tile_size_px",
        f"a window would have {plan.largest_window_px:,} pixels, over the limit of {limits.window_px} squared: "
        "use a smaller tile or a larger pixel",
    )
    return replace(plan, warnings=plan.warnings + _pixel_warnings(node, options.pixel_nm))


def auto_tile_size(halo_px: int) -> int:
    """A core above the halo, in a window about eight halos wide that suits the FFT and stays small in memory."""
    smallest, largest = _AUTO_WINDOW_PX
    window = max(min(max(8 * halo_px, smallest), largest), 3 * halo_px + HALO_MULTIPLE_PX)
    return fast_size(window, 32) - 2 * halo_px


def _fitted_tile_size(plan: Plan, node: ProcessNodeConfig, pixel_nm: float, extent: Extent, limits: Limits) -> int:
    """The tile size, from the plan's up to what memory allows, at which an extent's windows have the least area."""
    left, bottom, right, top = _in_pixels(extent, pixel_nm)
    borders_px, largest = (
        2 * plan.halo_px,
        min(_SOLVER_WINDOW_PX * node.oversampling(pixel_nm), _FITTED_WINDOW_PX, limits.window_px - plan.halo_px),
    )
    windows = {fast_size(one, 32) for one in range(plan.tile_size + borders_px, largest + 1, 32)}

    def along(start: int, stop: int, tile_size: int) -> int:
        return (
            stop
            - start
            + borders_px * (1 if stop - start <= tile_size else math.ceil(stop / tile_size) - start // tile_size)
        )

    sizes = sorted({plan.tile_size, *(one - borders_px for one in windows if one <= largest)})
    return min(sizes, key=lambda size: along(left, right, size) * along(bottom, top, size))


def _in_pixels(extent: Extent, pixel_nm: float) -> tuple[int, int, int, int]:
    left, bottom, right, top = (round(value / pixel_nm, 6) for value in extent)
    return math.floor(left), math.floor(bottom), math.ceil(right), math.ceil(top)


def tile_memory_bytes(plan: Plan, node: ProcessNodeConfig, pixel_nm: float) -> int:
    solver_share = 1 / node.oversampling(pixel_nm) ** 2
    thick = _STACK_BYTES_PER_PX[bool(node.mask.stack.mirror)] if node.mask.stack else 0
    return round(plan.largest_window_px * (_RASTER_BYTES_PER_PX + (_SOLVER_BYTES_PER_PX + thick) * solver_share))


def _sized_plan(node: ProcessNodeConfig, model: ModelField | None, options: Choices) -> Plan:
    require(
        options.halo_px is None or options.overlap_px is None,
        "tiling.overlap_px",
        "a fixed halo and an overlap are different geometries: give one or the other",
    )
    overlapping = options.overlap_px is not None
    name, fixed = ("overlap", options.overlap_px) if overlapping else ("halo", options.halo_px)
    require((fixed or 0) >= 0, f"tiling.{name}_px", f"the {name} must be 0 or more pixels, not {fixed}")

    wanted = wanted_halo_px(node, model, options.pixel_nm)
    tile_size = options.tile_size
    if tile_size is None:
        tile_size = auto_tile_size(wanted if fixed is None else fixed) + 2 * (options.overlap_px or 0)
    require(tile_size > 1, "tiling.tile_size_px", f"the tile size must be above 1 pixel, not {tile_size}")
    halo = compute_halo_px(node, model, options.pixel_nm, tile_size) if fixed is None else fixed
    require(halo < tile_size, f"tiling.{name}_px", f"the {name} ({halo}) must be below the tile size ({tile_size})")

    warnings: tuple[str, ...] = ()
    if halo < wanted:
        cause = (
            f"the tile size caps the halo at {halo} px, short of the {wanted} px wanted: use tiles above {wanted} px"
            if fixed is None
            else f"the {name} of {halo} px is short of the {wanted} px that the optics and the model reach"
        )
        warnings = (f"{cause}; seams may show",)
    provenance = describe_halo(halo, node, model, options.pixel_nm)
    if fixed is not None:
        provenance += "; set as a blended overlap" if overlapping else "; set by hand"
    return Plan("overlap" if overlapping else "halo", tile_size, halo, provenance, warnings)


def _with_grid(plan: Plan, options: Choices, extent: Extent, clip: bool, limits: Limits, beyond_px: int) -> Plan:
    """The plan with its rows and columns. A model is sent polygons up to `beyond_px` outside its window."""
    pixel_nm, repeats = options.pixel_nm, options.repeats
    left, bottom, right, top = _in_pixels(extent, pixel_nm)
    step = plan.tile_size - plan.halo_px * (plan.geometry == "overlap")
    across, up = math.ceil((right - left) / step), math.ceil((top - bottom) / step)
    require(
        across * up <= limits.tiles and across + up <= _MAX_SPANS,
        "tiling.tile_size_px",
        f"{across:,} x {up:,} tiles is over the limit of {limits.tiles:,} ({_MAX_SPANS:,} rows and columns): "
        "use larger tiles, or a region",
    )

    def spans(start: int, stop: int, along: tuple[AxisRepeat, ...]) -> tuple[Span, ...]:
        stop = max(stop, start + 1)
        if plan.geometry == "overlap":
            return tuple(overlap_spans(start, stop, plan.tile_size, plan.halo_px))
        # One pixel beyond a clip lets contours run straight through it. Otherwise assist features need the room.
        margin = 1 if clip else plan.halo_px // 2
        stretches = repeats.stretches(along, start, stop, pixel_nm, plan.tile_size, plan.halo_px + beyond_px)
        return tuple(halo_spans(start, stop, plan.tile_size, plan.halo_px, margin, stretches))

    columns, rows = spans(left, right, repeats.columns), spans(bottom, top, repeats.rows)
    return replace(plan, columns=columns, rows=rows, clip=extent if clip else None)


def _periodic_plan(
    node: ProcessNodeConfig, model: ModelField | None, options: Choices, period_nm: float, extent: Extent | None
) -> Plan:
    name = "tiling.periodic_nm"
    require(
        (options.tile_size, options.halo_px, options.overlap_px) == (None, None, None),
        name,
        "a periodic window has no tiles: leave out the tile size, halo and overlap",
    )
    require(0 < period_nm < _MAX_COORDINATE_NM, name, f"the period must be a positive length, not {period_nm:g} nm")
    size = round(period_nm / options.pixel_nm)
    require(
        4 <= size < 1 << 30 and math.isclose(size * options.pixel_nm, period_nm),
        name,
        f"the period ({period_nm:g} nm) must be a whole number of pixels ({options.pixel_nm:g} nm), and at least 4",
    )
    plan = Plan("periodic", size, 0, f"{describe_halo(0, node, model, options.pixel_nm)}; periodic in {period_nm:g} nm")
    if not extent:
        return plan
    width, height = extent[2] - extent[0], extent[3] - extent[1]
    require(
        max(width, height) <= period_nm + 1e-6,
        name,
        f"the layout ({width:g} x {height:g} nm) does not fit a period of {period_nm:g} nm: widen it, or pick a region",
    )
    # Centred to the whole nm, which is the ICCAD-2013 rule.
    x, y = (low - (period_nm - length + 1e-6) // 2 for low, length in ((extent[0], width), (extent[1], height)))
    whole = (Span(0, size, 0, size),)
    return replace(plan, origin_nm=(x, y), columns=whole, rows=whole, clip=(x, y, x + period_nm, y + period_nm))


def _pixel_warnings(node: ProcessNodeConfig, pixel_nm: float) -> tuple[str, ...]:
    coarsest_nm = node.resolution_nm / 8
    if pixel_nm <= coarsest_nm:
        return ()
    return (f"a {pixel_nm:g} nm pixel is too coarse for the optics of {node.name}: use {coarsest_nm:.2g} nm or less",)
