"""Imaging kernels, built once and cached: in memory for each window and device, and on disk between runs."""

from __future__ import annotations

import hashlib
import logging
import math
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from halolith.files import atomic_write
from halolith_services.cache_folder import cache_folder, turn_to_make
from halolith_services.optics.imaging import HopkinsImager
from halolith_services.optics.kernels import periodic_kernels, tabulated_kernels, tapered
from halolith_services.optics.paths import (
    Shape,
    as_tensor,
    on_host,
)
from halolith_services.optics.windows import Kernels, WindowKernels
from halolith_services.process.node import Optics, ProcessNodeConfig
from halolith_services.runtime.cache import OnceCache

log = logging.getLogger(__name__)

_DISK_VERSION = 3  # raise when the same optics come to give other kernels
_WIDEST_EXACT_PERIOD = 4  # optical radii
_KEPT_BYTES = 128 << 20  # of the latest windows' kernels, beyond those in use

_decomposed: OnceCache[Kernels] = OnceCache("kernels", 32)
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
    lens = hopkins_imager(node.optics, foci_nm, shape, pixel_nm, periodic, device)
    return replace(lens, amplitudes=node.mask.amplitudes, blur_px=node.resist.blur_nm / pixel_nm, flare=node.flare)


def hopkins_imager(
    optics: Optics, foci_nm: tuple[float, ...], shape: Shape, pixel_nm: float, periodic: bool, device: str
) -> HopkinsImager:
    """The imager of the lens alone for a window of `shape`, at each of `foci_nm`, from cached kernels.

    A square periodic window gets the untapered kernels of its own period, unless that is too wide or is not the period
    of the kernel tables. Any other window gets the one set that is tapered to the optical radius.
    """
    window_nm = (shape[0] * pixel_nm, shape[1] * pixel_nm)
    key, sets = (
        (optics, foci_nm, window_nm, periodic, device),
        [_kernels_for(optics, one, window_nm, periodic) for one in foci_nm],
    )
    with _lock:
        kernels = _in_use.setdefault(key, WindowKernels(sets, window_nm, device))
        _latest[:] = [kernels, *(one for one in _latest if one is not kernels)]
        while len(_latest) > 1 and sum(one.bytes for one in _latest) > _KEPT_BYTES:
            _latest.pop()
    return HopkinsImager.exact(kernels, shape)


def forget() -> None:
    """Drop the kernels that are cached in memory. Those on disk stay."""
    _decomposed.clear()
    with _lock:
        _in_use.clear()
        _latest.clear()


def _kernels_for(optics: Optics, focus_nm: float, window_nm: tuple[float, float], periodic: bool) -> Kernels:
    if not optics.tables and not optics.zernike_waves:
        focus_nm = abs(focus_nm)  # a perfect lens images a real mask alike on both sides of focus
    if periodic and window_nm[0] == window_nm[1]:
        period_nm = window_nm[0]
        own = optics.tables[0].period_nm if optics.tables else min(period_nm, _WIDEST_EXACT_PERIOD * optics.radius_nm)
        if math.isclose(period_nm, own):
            return _kernels(optics, focus_nm, own)

    def build() -> Kernels:
        whole = _kernels(optics, focus_nm, optics.tables[0].period_nm if optics.tables else 2 * optics.radius_nm)
        return tapered(replace(whole, spectra=as_tensor(whole.spectra)), optics.radius_nm, optics.exact_zeroth_order)

    return _cached((optics, float(focus_nm)), build)


def _kernels(optics: Optics, focus_nm: float, period_nm: float) -> Kernels:
    def build() -> Kernels:
        if optics.tables:
            return tabulated_kernels(next(table for table in optics.tables if table.defocus_nm == focus_nm))
        return periodic_kernels(optics, focus_nm, period_nm)

    return _cached((optics, float(focus_nm), float(period_nm)), build)


def _cached(key: tuple[Optics, *tuple[float, ...]], build: Callable[[], Kernels]) -> Kernels:
    """Kernels from memory or the disk, or else newly built and saved. Those from a user's tables are not saved."""
    return _decomposed.get(key, build if key[0].tables else lambda: _from_disk_or_built(key, build))


def _from_disk_or_built(key: Hashable, build: Callable[[], Kernels]) -> Kernels:
    """The disk only saves time: a file that is damaged, or cannot be written, costs a rebuild and no more."""
    path = cache_folder() / "kernels" / hashlib.sha256(repr((_DISK_VERSION, key)).encode()).hexdigest()
    if kernels := _stored(path):
        return kernels
    with turn_to_make(path.name):
        return _stored(path) or _store(path, build())


def _stored(path: Path) -> Kernels | None:
    with suppress(OSError, SafetensorError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            arrays = safetensors.numpy.load(stored[32:])
            return Kernels(arrays["spectra"].view(np.complex64).copy(), arrays["period_nm"].item())
    return None


def _store(path: Path, kernels: Kernels) -> Kernels:
    spectra = np.ascontiguousarray(on_host(kernels.spectra)).view(np.float32)
    data = safetensors.numpy.save({"spectra": spectra, "period_nm": np.array([kernels.period_nm], float)})
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(hashlib.sha256(data).digest() + data)
    except OSError as error:
        log.info("kernels are not cached on disk: %s", error)
    return kernels
