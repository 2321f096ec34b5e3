"""Hopkins imaging as a sum of coherent systems: I = Σ |h_k ∗ mask|².

A mask is real, so |h ∗ m|² = (Re h ∗ m)² + (Im h ∗ m)², and any imaging system is a sum over *real* kernels.
We find the strongest of those and pack them two to a complex kernel, h = a + ib. That halves the transforms.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from halolith.errors import require
from halolith_services.optics.arrays import Complexes, Reals, phasors, powers
from halolith_services.optics.beams import frequencies, passing_beams, split_by_beams
from halolith_services.optics.windows import Kernels
from halolith_services.process.node import KernelTable, Optics

FLAT_SHARE = 0.75  # of the radius, before the taper begins
_GUARD_STEPS = 3  # frequency steps by which the taper widens the band
LARGEST_SHAPES = 0.5  # the frequency, in NA/λ, below which a layout's power grows no more
_BLUR_SHIFTS = 5  # along each axis
_ROWS_AT_ONCE = 512
_TILT = 0.02


def periodic_kernels(optics: Optics, defocus_nm: float, period_nm: float) -> Kernels:
    """The kernels of an endless array of square cells. Keeping all of them gives Abbe's sum exactly."""
    beams, frequency = passing_beams(optics, defocus_nm, period_nm), frequencies(optics, period_nm)
    kind, points = optics.source.polarization, sum(len(one.passes) for one in beams)
    rows, clear = np.empty((2, 1 if kind == "scalar" else 3, points, len(frequency) ** 2), np.float32), 0.0
    for own, one in zip(split_by_beams(rows, beams, 2), beams, strict=True):
        fields = one.spread(one.in_resist(optics))
        own[:] = real_rows(fields)
        clear += clear_field(fields)
    require_light(clear)
    if kind != "scalar" or optics.obscuration:
        rows /= math.sqrt(clear)
    matrix, count = rows.reshape(-1, len(frequency) ** 2), optics.kernel_count
    if optics.exact_zeroth_order:
        return Kernels(_strongest_for_layouts(matrix, count, frequency / optics.cutoff_per_nm), period_nm)
    return Kernels(_strongest(matrix, count), period_nm)


def blurred(kernels: Kernels, blur_nm: float, count: int) -> Kernels:
    """The `count` real kernels that best give the image with a Gaussian blur.

    A blurred image is a weighted mean of shifted ones (Gauss–Hermite quadrature), and a shift is a phase on a kernel.
    """
    places, weights = np.polynomial.hermite_e.hermegauss(_BLUR_SHIFTS)
    shifts = _waves(places * blur_nm, kernels.spectra.shape[-1] // 2, kernels.period_nm)
    shifts *= np.sqrt(weights / weights.sum())[:, None]
    shifted = kernels.spectra * shifts[:, None, None, :, None] * shifts[:, None, None, :]
    return Kernels(_strongest(real_rows(shifted), count), kernels.period_nm)


def tabulated_kernels(table: KernelTable) -> Kernels:
    """The same imaging system as `table`, with nothing dropped, in packed form."""
    spectra = np.frombuffer(table.spectra, "<c8").reshape(-1, table.size, table.size)
    require(np.isfinite(spectra).all(), "node.kernel_tables", "the kernels hold a value that is not a finite number")
    weighted = spectra * np.sqrt(np.array(table.weights, np.float32))[:, None, None]
    return Kernels(_strongest(real_rows(weighted), 2 * len(spectra)), table.period_nm)


def tapered(kernels: Kernels, radius_nm: float, exact_zeroth_order: bool = False, flat: float = FLAT_SHARE) -> Kernels:
    """Kernels that fall from a share `flat` of `radius_nm` to zero there, with the same clear field.

    The radius is at most half their period. The taper rings near the pupil's rim, so a source that lies there loses or
    gains a little of its zeroth order. For an exact one, each kernel gets that back as a broad, faint spot. Otherwise
    all orders are scaled to make up for it.
    """
    size = kernels.spectra.shape[-1]
    position = np.linspace(-radius_nm, radius_nm, 2 * (size + _GUARD_STEPS), endpoint=False)
    to_space = _waves(position, size // 2, kernels.period_nm)
    to_frequency = _waves(position, size // 2 + _GUARD_STEPS, kernels.period_nm).conj().T

    fall = ((np.hypot(position[:, None], position) / radius_nm - flat) / (1 - flat)).clip(0, 1)
    whole, taper = to_space @ kernels.spectra @ to_space.T, (np.cos(fall * math.pi / 2) ** 2).astype(np.float32)
    in_space = whole * taper
    if exact_zeroth_order:
        in_space += taper * (whole - in_space).sum((1, 2), keepdims=True) / taper.sum()
    spectra = to_frequency @ in_space @ to_frequency.T
    return replace(kernels, spectra=spectra * math.sqrt(clear_field(kernels.spectra) / clear_field(spectra)))


def clear_field(spectra: Complexes) -> float:
    """The intensity behind a mask that is open everywhere, under some kernels `[..., fy, fx]`."""
    return float((abs(spectra[..., spectra.shape[-2] // 2, spectra.shape[-1] // 2]) ** 2).sum())


def require_light(clear: float) -> None:
    """Refuse optics whose clear field has no intensity."""
    require(clear > 0, "node.obscuration", "no light from the source passes the lens: make the obscuration smaller")


def layout_amplitude(frequency: Reals) -> Reals:
    """How strong each order of a mask of sharp edges is: its power falls as the cube of `frequency`, in NA/λ."""
    return (frequency[:, None] ** 2 + frequency**2 + LARGEST_SHAPES**2).ravel() ** -0.75


def brighten(kernels: Reals, own_powers: Reals, dropped: float) -> None:
    """Make the weaker half of some kernels, which have these powers, brighter by what the dropped ones had."""
    first = len(kernels) // 2
    kernels[first:] *= math.sqrt(np.clip(1 + dropped / max(own_powers[first:].sum(), 1e-20), 1, 4))


def remove_mixtures(rows: Reals, mixtures: Reals) -> Reals:
    """Take some orthonormal mixtures `[row, mixture]` out of `rows`, in place, and give the kernels that they make."""
    kernels = mixtures.T @ rows
    for first in range(0, len(rows), _ROWS_AT_ONCE):  # all at once would double the memory
        rows[first : first + _ROWS_AT_ONCE] -= np.dot(mixtures[first : first + _ROWS_AT_ONCE], kernels)
    return kernels


def _waves(position_nm: Reals, half: int, period_nm: float) -> Complexes:
    """exp(2πi·x·f) as `[x, f]`."""
    return phasors(2 * math.pi / period_nm * np.outer(position_nm, np.arange(-half, half + 1))).astype(np.complex64)


def real_rows(spectra: Complexes) -> Reals:
    """`[(Re h, Im h), ..., frequency]`. A real kernel is held whole by its real Hartley transform, Re + Im."""
    flat = spectra.reshape(*spectra.shape[:-2], -1)
    direct, mirrored = (flat.real + flat.imag) / 2, (flat.real - flat.imag) / 2
    return np.stack([direct + mirrored[..., ::-1], direct[..., ::-1] - mirrored])


def _strongest(rows: Reals, count: int) -> Complexes:
    """The `count` real kernels that best stand for `rows`, by singular value decomposition, packed in pairs."""
    return packed(principal_rows(rows.reshape(-1, rows.shape[-1]), count))


def _strongest_for_layouts(rows: Reals, count: int, frequency: Reals) -> Complexes:
    """Like `_strongest`, for masks whose light is mostly in the low orders, and in a lit field nearly all in one.

    The first kernel is the one mixture of rows that holds all of the zeroth order, so the others are blind to a clear
    field. Those are chosen for a mask of sharp edges, and make up for the dropped ones. `frequency` is in NA/λ.
    """
    zeroth = rows[:, rows.shape[1] // 2, None].astype(float)
    first = remove_mixtures(rows, (zeroth / np.linalg.norm(zeroth)).astype(np.float32))
    rows *= (amplitude := layout_amplitude(frequency))
    others = principal_rows(rows, count - 1)
    brighten(others, kept := powers(others), powers(rows).sum() - kept.sum())
    return packed(np.concatenate([first, others / amplitude]))


def packed(hartley: Reals) -> Complexes:
    """Real kernels, given as `real_rows` has them, as half as many complex spectra `[k, fy, fx]`."""
    size = math.isqrt(hartley.shape[1])
    hartley = np.pad(hartley, ((0, len(hartley) % 2), (0, 0)))
    real_kernels = (hartley + hartley[:, ::-1] + 1j * (hartley - hartley[:, ::-1])) / 2
    return (real_kernels[0::2] + 1j * real_kernels[1::2]).reshape(-1, size, size)


def principal_rows(rows: Reals, count: int) -> Reals:
    """σ_k·v_k for the `count` largest singular values, by seeded subspace iteration (Halko et al., 2011).

    Under a symmetric source they come in equal pairs, and rounding would decide which of a pair a draft keeps. The mask
    would then differ from one machine to the next. So the choice leans a little towards high frequencies in y.
    """
    width, tilt = min(count + 48, *rows.shape), 1 + _TILT * np.linspace(-1, 1, rows.shape[1]) ** 2
    if rows.shape[1] <= min(4 * width, len(rows)):  # so few frequencies are quicker to take whole
        values, vectors = np.linalg.eigh(rows.T @ rows * np.outer(tilt, tilt))
        return (vectors * np.sqrt(values.clip(0)) / tilt[:, None]).T[::-1][:count].astype(np.float32, order="C")
    if width < len(rows):
        basis = seeded().standard_normal((len(rows), width)).astype(np.float32)
        for _ in range(3):
            basis = _orthonormal(rows @ _orthonormal(rows.T @ basis))
        rows = basis.T @ rows
    _, vectors = np.linalg.eigh((exact := rows * tilt) @ exact.T)
    return vectors.T[::-1][:count].astype(np.float32, order="C") @ rows


def _orthonormal(columns: Reals) -> Reals:
    """Orthonormal columns with the same span, and zeros beyond its rank. On a tall matrix, QR takes far longer."""
    values, vectors = np.linalg.eigh((exact := columns.astype(float)).T @ exact)
    scales = np.where(values > 1e-13 * values[-1], values, math.inf) ** -0.5
    return (exact @ (vectors * scales)).astype(np.float32)


def seeded() -> np.random.RandomState:
    """Random numbers that are the same in every release of NumPy, which it promises of this class alone."""
    return np.random.RandomState(0)
