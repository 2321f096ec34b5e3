"""Imaging kernels, built once and cached: in memory for each window and device, and on disk between runs."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from weakref import WeakValueDictionary

import numpy as np

from halolith_services.inference.disk_cache import Arrays, from_disk_or_built
from halolith_services.optics.arrays import on_one_core
from halolith_services.optics.edge_filters import EdgeFilters, MaskSide, fit_filters
from halolith_services.optics.imaging import HopkinsImager
from halolith_services.optics.kernels import FLAT_SHARE, periodic_kernels, tabulated_kernels, tapered
from halolith_services.optics.sizes import Shape
from halolith_services.optics.thick_kernels import thick_kernels
from halolith_services.optics.windows import Kernels, WindowKernels
from halolith_services.process.messages import node_from, node_message
from halolith_services.process.node import Optics, ProcessNodeConfig
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.machine import usable_cores

_WIDEST_EXACT_PERIOD = 4  # optical radii
_FLAT_THROUGH_A_STACK = 0.9  # of the radius. Such a mask's narrow spaces have little contrast, and feel the taper most
_BUILT_AT_ONCE = 2  # each takes up to half a GB
_KEPT_BYTES = 128 << 20  # of the latest windows' kernels, beyond those in use
_ALWAYS_KEPT = 2  # or two threads that each come back to a window would drop each other's

_decomposed: OnceCache[Kernels] = OnceCache("kernels", 32)
_fitted: OnceCache[Arrays] = OnceCache("edge filters", 32)
_in_use: WeakValueDictionary[Hashable, WindowKernels] = WeakValueDictionary()
_latest: list[WindowKernels] = []
_lock = threading.Lock()


def node_imager(
    node: ProcessNodeConfig, foci_nm: tuple[float, ...], shape: Shape, pixel_nm: float, periodic: bool, device: str
) -> HopkinsImager:
    """The imager for a window of `shape` on this node: its lens, plus its mask blank, flare and resist blur.

    The node's focus offset is added to each of `foci_nm`.
    """
    foci_nm = tuple(focus + node.focus_offset_nm for focus in foci_nm)
    return in_process(hopkins_imager(node.optics, foci_nm, shape, pixel_nm, periodic, device), node)


def in_process(lens: HopkinsImager, node: ProcessNodeConfig) -> HopkinsImager:
    """A lens's imager with a node's mask blank, flare and resist blur."""
    blank = replace(lens, amplitudes=node.mask.amplitudes, bias_nm=node.mask.bias_nm)
    return replace(blank, blur_px=node.resist.blur_nm / lens.pixel_nm, flare=node.flare)


def hopkins_imager(
    optics: Optics, foci_nm: tuple[float, ...], shape: Shape, pixel_nm: float, periodic: bool, device: str
) -> HopkinsImager:
    """The imager of the lens and any mask stack, for a window of `shape` at each of `foci_nm`, from cached kernels.

    A square periodic window gets the untapered kernels of its own period, unless that is too wide or is not the period
    of the kernel tables. Any other window gets the one set that is tapered to the optical radius.
    """
    window_nm = (shape[0] * pixel_nm, shape[1] * pixel_nm)
    key, sets = (optics, foci_nm, window_nm, periodic, device), _at_each_focus(optics, foci_nm, window_nm, periodic)
    with _lock:
        kernels = _in_use.setdefault(key, WindowKernels(sets, window_nm, device))
        _latest[:] = [kernels, *(one for one in _latest if one is not kernels)]
        while len(_latest) > _ALWAYS_KEPT and sum(one.bytes for one in _latest) > _KEPT_BYTES:
            _latest.pop()
    return replace(HopkinsImager.exact(kernels, shape), pixel_nm=pixel_nm)


def edge_filters(optics: Optics, on_grating: Callable[[int], None] = lambda done: None) -> EdgeFilters:
    """The filters of a thick mask. If they must be fitted, `on_grating` hears how many gratings are solved."""
    assert optics.stack
    side = MaskSide(optics.stack, optics.wavelength_nm, optics.numerical_aperture, optics.reduction)

    def build() -> Arrays:
        filters = fit_filters(side, on_grating)
        return {"coefficients": filters.coefficients.view(float), "errors": filters.errors}

    arrays = _fitted.get(side, lambda: from_disk_or_built(side, build))
    return EdgeFilters(arrays["coefficients"].view(complex), arrays["errors"])


def build_for(node: ProcessNodeConfig) -> None:
    """Have the kernels cached that a node's tiles need, in focus and at each corner."""
    node = node_from(node_message(node))  # as a job has it: keys tell 193 from 193.0
    for defocus_nm in {0.0, *(corner.defocus_nm for corner in node.corners)}:
        _at_each_focus(node.optics, (defocus_nm + node.focus_offset_nm,), (0.0, 0.0), periodic=False)


def forget() -> None:
    """Drop the kernels that are cached in memory. Those on disk stay."""
    _decomposed.clear()
    _fitted.clear()
    with _lock:
        _in_use.clear()
        _latest.clear()


def _at_each_focus(
    optics: Optics, foci_nm: tuple[float, ...], window_nm: tuple[float, float], periodic: bool
) -> list[Kernels]:
    """The kernels for a window. Those that are not in memory are built two at a time."""
    if optics.source.is_symmetric and not (optics.tables or optics.zernike_waves or optics.stack):
        foci_nm = tuple(map(abs, foci_nm))  # a perfect lens then images a thin mask alike on both sides of focus
    own_nm = optics.tables[0].period_nm if optics.tables else min(window_nm[0], _WIDEST_EXACT_PERIOD * optics.radius_nm)
    exact = periodic and window_nm[0] == window_nm[1] and math.isclose(window_nm[0], own_nm)

    def at(focus_nm: float) -> Kernels:
        return _kernels(optics, focus_nm, own_nm) if exact else _tapered(optics, float(focus_nm))

    missing = {one for one in foci_nm if (optics, one, *[own_nm] * exact) not in _decomposed}
    if len(missing) > 1 and usable_cores() > 1:
        with ThreadPoolExecutor(_BUILT_AT_ONCE, "halolith-kernels") as pool:
            list(pool.map(at, sorted(missing)))
    return list(map(at, foci_nm))


def _tapered(optics: Optics, focus_nm: float) -> Kernels:
    def build() -> Kernels:
        whole = _built(optics, focus_nm, optics.tables[0].period_nm if optics.tables else 2 * optics.radius_nm)
        flat = _FLAT_THROUGH_A_STACK if optics.stack and not optics.stack.mirror else FLAT_SHARE
        return tapered(whole, optics.radius_nm, optics.exact_zeroth_order, flat)

    return _cached((optics, focus_nm), build)


def _kernels(optics: Optics, focus_nm: float, period_nm: float) -> Kernels:
    return _cached((optics, float(focus_nm), float(period_nm)), lambda: _built(optics, focus_nm, period_nm))


def _built(optics: Optics, focus_nm: float, period_nm: float) -> Kernels:
    if optics.tables:
        return tabulated_kernels(next(table for table in optics.tables if table.defocus_nm == focus_nm))
    if optics.stack:
        return thick_kernels(optics, edge_filters(optics), focus_nm, period_nm)
    return periodic_kernels(optics, focus_nm, period_nm)


def _cached(key: tuple[Optics, *tuple[float, ...]], build: Callable[[], Kernels]) -> Kernels:
    """Kernels from memory or the disk, or else newly built and saved. Those from a user's tables are not saved."""

    def as_arrays() -> Arrays:
        kernels = build()
        spectra = np.ascontiguousarray(kernels.spectra).view(np.float32)
        dark = {} if kernels.dark is None else {"dark": kernels.dark.view(np.float32)}
        return {"spectra": spectra, "period_nm": np.array([kernels.period_nm], float), **dark}

    def saved() -> Kernels:
        arrays = from_disk_or_built(key, as_arrays)
        dark = arrays["dark"].view(np.complex64) if "dark" in arrays else None
        return Kernels(arrays["spectra"].view(np.complex64), arrays["period_nm"].item(), dark)

    return _decomposed.get(key, on_one_core()(build) if key[0].tables else saved)
