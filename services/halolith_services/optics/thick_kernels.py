"""Kernels with a thick mask's edge filters folded into them.

A coherent field is then a sum over three *channels*, each a real picture under a kernel of its own, and a constant from
the absorber. The inputs are still real, so kernels still pack in pairs, and a field still takes one transform.
"""

from __future__ import annotations

import math

import numpy as np

from halolith_services.optics.beams import Beams, frequencies, passing_beams
from halolith_services.optics.edge_filters import EdgeFilters, terms
from halolith_services.optics.kernels import (
    LARGEST_SHAPES,
    brighten,
    layout_amplitude,
    packed,
    principal_rows,
    real_rows,
    require_light,
)
from halolith_services.optics.paths import Tensor, torch
from halolith_services.optics.polarisation import field_in_resist
from halolith_services.optics.windows import Kernels
from halolith_services.process.node import Optics

_WIDTH_ERROR = 0.05  # in λ/NA, over the share of a layout's diffracted light that is left out. Measured on ArF gratings
_TOLERANCE_NM = 0.25
_FEW_FREQUENCIES = 1000
_MOST_KERNELS = 320  # unless the node asks for more


def thick_kernels(optics: Optics, filters: EdgeFilters, defocus_nm: float, period_nm: float) -> Kernels:
    """The kernels of an endless array of square cells: `optics.kernel_count` of them, or more if they would err much.

    Each kernel is one mixture of the source points' fields, the same in every channel. The first four hold all that a
    uniform picture sends. Where there are many frequencies, the others are found from the channels summed with random
    signs, which takes a third of the time and memory, and nearly keeps their principal directions.
    """
    beams, frequency = passing_beams(optics, defocus_nm, period_nm), frequencies(optics, period_nm)
    waves, weights = [_waves(optics, filters, one) for one in beams], _weights(frequency / optics.cutoff_per_nm)
    signs = torch.randint(2, weights.shape, generator=torch.Generator().manual_seed(0)) * 2 - 1

    def rows_of(own: Beams, values: Tensor) -> Tensor:
        return real_rows(own.spread(values)).flatten(0, 2)

    blocks = 3 if weights.shape[1] <= _FEW_FREQUENCIES else 1
    counts = [2 * own.shape[0] * values.shape[1] for own, values in zip(beams, waves, strict=True)]
    summed, uniform, total = (
        torch.zeros(sum(counts), blocks, weights.shape[1]),
        torch.empty(sum(counts), 4),
        torch.zeros(()),
    )
    for own, values, into, at_zero in zip(beams, waves, summed.split(counts), uniform.split(counts), strict=True):
        for picture in range(4):
            rows = rows_of(own, values[picture])
            at_zero[:, picture] = rows[:, rows.shape[1] // 2]
            if picture:
                into[:, picture % blocks] += rows.mul_(weights[picture - 1] * signs[picture - 1])
                total += rows.square().sum()
    require_light(clear := float((uniform[:, 0] + uniform[:, 1]).square().sum()))

    exact = torch.linalg.qr(uniform[:, [1, 0, 2, 3]]).Q
    (summed := summed.flatten(1)).addmm_(exact, exact.T @ summed, alpha=-1)
    allowed = _TOLERANCE_NM * optics.cutoff_per_nm / _WIDTH_ERROR
    principal = principal_rows(summed, max(optics.kernel_count - 4, 1))
    left_out = 1 - (torch.linalg.vector_norm(principal) / torch.linalg.vector_norm(summed, dim=1).norm()) ** 2
    if left_out > allowed and optics.kernel_count < _MOST_KERNELS:
        principal = principal_rows(summed, _MOST_KERNELS - 4)
    mixtures = torch.linalg.qr(torch.cat([exact, summed @ principal.T], 1)).Q
    del summed
    kernels = torch.zeros(mixtures.shape[1], *weights.shape)
    for own, values, mixture in zip(beams, waves, mixtures.split(counts), strict=True):
        for channel in range(3):
            kernels[:, channel] += mixture.T @ rows_of(own, values[1 + channel])

    powers = (kernels * weights).square().sum((1, 2))
    left = total - powers.cumsum(0)
    count = min(max(int((left > allowed * left[0]).sum()) + 1, optics.kernel_count, 5), len(kernels))
    brighten(kernels[4:count], powers[4:count], left[count - 1])
    order = powers[:count].argsort(descending=True, stable=True)
    kernels[:, 1:] /= optics.cutoff_per_nm  # from edges in λ/NA to edges in nm
    spectra = torch.stack([packed(one) for one in kernels[order].unbind(1)], 1).flatten(0, 1)
    dark = packed((mixtures.T @ uniform[:, :1])[order]).flatten()
    return Kernels(spectra / math.sqrt(clear), period_nm, (dark / math.sqrt(clear)).numpy())


def _waves(optics: Optics, filters: EdgeFilters, beams: Beams) -> Tensor:
    """What reaches the resist from a unit order of each of the four pictures, as `[picture, part, wave]`."""
    pupil = torch.stack([beams.fx, beams.fy], 1) / optics.cutoff_per_nm
    coefficients = torch.from_numpy(filters.coefficients.astype(np.complex64).view(np.float32)).flatten(1)
    jones = torch.from_numpy(terms(beams.source.flip(1).numpy(), pupil.numpy())) @ coefficients
    (xx, xy), (yx, yy) = jones.view(torch.complex64).reshape(-1, 4, 2, 2).permute(2, 3, 1, 0)[:, :, :, None]
    if optics.source.polarization == "scalar":
        return (xx + yy) / 2 * beams.amplitude
    cos, sin = beams.angle.cos(), beams.angle.sin()
    of_x, of_y = (field_in_resist(optics, beams.fy, beams.fx, torch.tensor(angle)) for angle in (0, math.pi / 2))
    return ((xx * cos + xy * sin) * of_x + (yx * cos + yy * sin) * of_y) * beams.amplitude


def _weights(frequency: Tensor) -> Tensor:
    """How strong each order of each channel is in a layout. An edge is a shape's derivative, and half lie each way."""
    openings = layout_amplitude(frequency)
    edges = (
        openings
        * math.pi
        * (2 * (frequency[:, None].square() + frequency.square() + LARGEST_SHAPES**2)).sqrt().flatten()
    )
    return torch.stack([openings, edges, edges])
