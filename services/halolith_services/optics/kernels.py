"""Hopkins imaging as a sum of coherent systems: I = Σ |h_k ∗ mask|².

A mask is real, so |h ∗ m|² = (Re h ∗ m)² + (Im h ∗ m)², and any imaging system is a sum over *real* kernels.
We find the strongest of those and pack them two to a complex kernel, h = a + ib. That halves the transforms.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from halolith.errors import require
from halolith_services.optics.beams import frequencies, passing_beams
from halolith_services.optics.paths import (
    Tensor,
    torch,
)
from halolith_services.optics.polarisation import field_in_resist
from halolith_services.optics.windows import Kernels
from halolith_services.process.node import KernelTable, Optics

FLAT_SHARE = 0.75  # of the radius, before the taper begins
_GUARD_STEPS = 3  # frequency steps by which the taper widens the band
LARGEST_SHAPES = 0.5  # the frequency, in NA/λ, below which a layout's power grows no more
_BLUR_SHIFTS = 5  # along each axis


def periodic_kernels(optics: Optics, defocus_nm: float, period_nm: float) -> Kernels:
    """The kernels of an endless array of square cells. Keeping all of them gives Abbe's sum exactly."""
    beams, frequency = passing_beams(optics, defocus_nm, period_nm), frequencies(optics, period_nm)
    kind, counts = optics.source.polarization, [one.shape[0] for one in beams]
    rows, clear = torch.empty(2, sum(counts), 1 if kind == "scalar" else 3, len(frequency) ** 2), 0.0
    for own, one in zip(rows.split(counts, 1), beams, strict=True):
        passed = one.amplitude[None]
        fields = one.spread(passed if kind == "scalar" else passed * field_in_resist(optics, one.fy, one.fx, one.angle))
        own[:], clear = real_rows(fields), clear + clear_field(fields.flatten(0, 1))
    require_light(clear)
    if kind != "scalar" or optics.obscuration:
        rows /= math.sqrt(clear)
    rows, count = rows.flatten(0, 2), optics.kernel_count
    if optics.exact_zeroth_order:
        return Kernels(_strongest_for_layouts(rows, count, frequency / optics.cutoff_per_nm), period_nm)
    return Kernels(_strongest(rows, count), period_nm)


def blurred(kernels: Kernels, blur_nm: float, count: int) -> Kernels:
    """The `count` real kernels that best give the image with a Gaussian blur.

    A blurred image is a weighted mean of shifted ones (Gauss–Hermite quadrature), and a shift is a phase on a kernel.
    """
    places, weights = (torch.tensor(values) for values in np.polynomial.hermite_e.hermegauss(_BLUR_SHIFTS))
    shifts = _waves(places * blur_nm, kernels.spectra.shape[-1] // 2, kernels.period_nm)
    shifts *= (weights / weights.sum()).sqrt()[:, None]
    shifted = kernels.spectra * shifts[:, None, None, :, None] * shifts[:, None, None, :]
    return Kernels(_strongest(real_rows(shifted).flatten(0, 3), count), kernels.period_nm)


def tabulated_kernels(table: KernelTable) -> Kernels:
    """The same imaging system as `table`, with nothing dropped, in packed form."""
    spectra = torch.tensor(np.frombuffer(table.spectra, "<c8")).reshape(-1, table.size, table.size)
    require(spectra.isfinite().all(), "node.kernel_tables", "the kernels hold a value that is not a finite number")
    spectra *= torch.tensor(table.weights).sqrt()[:, None, None]
    return Kernels(_strongest(real_rows(spectra).flatten(0, 1), 2 * len(spectra)), table.period_nm)


def tapered(kernels: Kernels, radius_nm: float, exact_zeroth_order: bool = False, flat: float = FLAT_SHARE) -> Kernels:
    """Kernels that fall from a share `flat` of `radius_nm` to zero there, with the same clear field.

    The radius is at most half their period. The taper rings near the pupil's rim, so a source that lies there loses or
    gains a little of its zeroth order. For an exact one, each kernel gets that back as a broad, faint spot. Otherwise
    all orders are scaled to make up for it.
    """
    size = kernels.spectra.shape[-1]
    position = torch.linspace(-radius_nm, radius_nm, 2 * (size + _GUARD_STEPS) + 1, dtype=torch.float64)[:-1]
    to_space = _waves(position, size // 2, kernels.period_nm)
    to_frequency = _waves(position, size // 2 + _GUARD_STEPS, kernels.period_nm).mH

    fall = ((torch.hypot(position[:, None], position) / radius_nm - flat) / (1 - flat)).clamp(0, 1)
    whole, taper = to_space @ kernels.spectra @ to_space.T, (fall * math.pi / 2).cos().square().float()
    in_space = whole * taper
    if exact_zeroth_order:
        in_space += taper * (whole - in_space).sum((1, 2), keepdim=True) / taper.sum()
    spectra = to_frequency @ in_space @ to_frequency.T
    return replace(kernels, spectra=spectra * math.sqrt(clear_field(kernels.spectra) / clear_field(spectra)))


def clear_field(spectra: Tensor) -> float:
    """The intensity behind a mask that is open everywhere."""
    return float(spectra[:, spectra.shape[1] // 2, spectra.shape[2] // 2].abs().square().sum())


def require_light(clear: float) -> None:
    """Refuse optics whose clear field has no intensity."""
    require(clear > 0, "node.obscuration", "no light from the source passes the lens: make the obscuration smaller")


def layout_amplitude(frequency: Tensor) -> Tensor:
    """How strong each order of a mask of sharp edges is: its power falls as the cube of `frequency`, in NA/λ."""
    return (frequency[:, None].square() + frequency.square() + LARGEST_SHAPES**2).flatten() ** -0.75


def brighten(kernels: Tensor, powers: Tensor, dropped: Tensor) -> None:
    """Make the weaker half of some kernels, which have these `powers`, brighter by what the dropped ones had."""
    first = len(kernels) // 2
    kernels[first:] *= (1 + dropped / powers[first:].sum().clamp(min=1e-20)).clamp(1, 4).sqrt()


def _waves(position_nm: Tensor, half: int, period_nm: float) -> Tensor:
    """exp(2πi·x·f) as `[x, f]`."""
    return (2j * math.pi / period_nm * position_nm[:, None] * torch.arange(-half, half + 1)).exp().to(torch.complex64)


def real_rows(spectra: Tensor) -> Tensor:
    """`[(Re h, Im h), ..., frequency]`. A real kernel is held whole by its real Hartley transform, Re + Im."""
    direct, mirrored = (spectra.real + spectra.imag).flatten(-2), (spectra.real - spectra.imag).flatten(-2)
    return torch.stack([direct + mirrored.flip(-1), direct.flip(-1) - mirrored]) / 2


def _strongest(rows: Tensor, count: int) -> Tensor:
    """The `count` real kernels that best stand for `rows`, by singular value decomposition, packed in pairs."""
    return packed(principal_rows(rows, count))


def _strongest_for_layouts(rows: Tensor, count: int, frequency: Tensor) -> Tensor:
    """Like `_strongest`, for masks whose light is mostly in the low orders, and in a lit field nearly all in one.

    The first kernel is the one mixture of rows that holds all of the zeroth order, so the others are blind to a clear
    field. Those are chosen for a mask of sharp edges, and make up for the dropped ones. `frequency` is in NA/λ.
    """
    mixture = torch.nn.functional.normalize(rows[:, rows.shape[1] // 2].double(), dim=0).float()
    first = mixture @ rows
    amplitude = layout_amplitude(frequency)
    weighted = rows.addr_(mixture, first, alpha=-1).mul_(amplitude)
    others = principal_rows(weighted, count - 1)
    powers = others.double().square().sum(1)
    brighten(others, powers, torch.linalg.vector_norm(weighted, dim=1).double().square().sum() - powers.sum())
    return packed(torch.cat([first[None], others / amplitude]))


def packed(hartley: Tensor) -> Tensor:
    """Real kernels, given as `real_rows` has them, as half as many complex spectra `[k, fy, fx]`."""
    size = math.isqrt(hartley.shape[1])
    hartley = torch.cat([hartley, hartley.new_zeros(len(hartley) % 2, size * size)])
    real_kernels = torch.complex(hartley + hartley.flip(1), hartley - hartley.flip(1)) / 2
    return (real_kernels[0::2] + 1j * real_kernels[1::2]).reshape(-1, size, size)


def principal_rows(rows: Tensor, count: int) -> Tensor:
    """σ_k·v_k for the `count` largest singular values, by seeded subspace iteration (Halko et al., 2011)."""
    width = min(count + 48, *rows.shape)
    if rows.shape[1] <= min(4 * width, len(rows)):  # so few frequencies are quicker to take whole
        values, vectors = torch.linalg.eigh((rows.T @ rows).double())
        return (vectors * values.clamp(min=0).sqrt()).flip(1)[:, :count].T.float()
    if width < len(rows):
        basis = torch.randn(len(rows), width, generator=torch.Generator().manual_seed(0))
        for _ in range(3):
            basis = torch.linalg.qr(rows @ torch.linalg.qr(rows.T @ basis).Q).Q
        rows = basis.T @ rows
    _, vectors = torch.linalg.eigh(rows.double() @ rows.double().T)
    principal: Tensor = vectors.flip(1)[:, :count].T.float() @ rows
    return principal
