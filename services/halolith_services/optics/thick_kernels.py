"""Kernels with a thick mask's edge filters folded into them.

A coherent field is then a sum over three *channels*, each a real picture under a kernel of its own, and a constant from
the absorber. The inputs are still real, so kernels still pack in pairs, and a field still takes one transform.
"""

from __future__ import annotations

import math

import numpy as np

from halolith_services.optics.arrays import Complexes, Reals, powers
from halolith_services.optics.beams import Beams, frequencies, passing_beams, split_by_beams
from halolith_services.optics.edge_filters import EdgeFilters, terms
from halolith_services.optics.kernels import (
    LARGEST_SHAPES,
    brighten,
    layout_amplitude,
    packed,
    principal_rows,
    real_rows,
    remove_mixtures,
    require_light,
    seeded,
)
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
    waves, weights = [through_stack(optics, filters, one) for one in beams], _weights(frequency / optics.cutoff_per_nm)
    signs = seeded().choice(np.array([-1, 1], np.float32), weights.shape)

    def rows_of(own: Beams, values: Complexes) -> Reals:
        return real_rows(own.spread(values)).reshape(-1, weights.shape[1])

    blocks = 3 if weights.shape[1] <= _FEW_FREQUENCIES else 1
    fields = 2 * waves[0].shape[1] * sum(len(own.passes) for own in beams)
    by_block = np.zeros((fields, blocks, weights.shape[1]), np.float32)
    uniform = np.empty((fields, 4), np.float32)
    total = 0.0
    parts = split_by_beams(by_block, beams), split_by_beams(uniform, beams)
    for own, values, into, at_zero in zip(beams, waves, *parts, strict=True):
        for picture in range(4):
            rows = rows_of(own, values[picture])
            at_zero[:, picture] = rows[:, rows.shape[1] // 2]
            if picture:
                rows *= weights[picture - 1] * signs[picture - 1]
                into[:, picture % blocks] += rows
                total += powers(rows).sum()
    require_light(clear := float(((uniform[:, 0] + uniform[:, 1]) ** 2).sum()))

    allowed = _TOLERANCE_NM * optics.cutoff_per_nm / _WIDTH_ERROR
    mixtures = _mixtures(by_block.reshape(fields, -1), uniform, optics.kernel_count, allowed)
    del by_block, parts, into
    kernels = np.zeros((mixtures.shape[1], *weights.shape), np.float32)
    for own, values, mixture in zip(beams, waves, split_by_beams(mixtures, beams), strict=True):
        for channel in range(3):
            kernels[:, channel] += mixture.T @ rows_of(own, values[1 + channel])

    kept = powers(kernels * weights)
    left = total - kept.cumsum()
    count = min(max(int((left > allowed * left[0]).sum()) + 1, optics.kernel_count, 5), len(kernels))
    brighten(kernels[4:count], kept[4:count], left[count - 1])
    order = np.argsort(-kept[:count], stable=True)
    kernels[:, 1:] /= optics.cutoff_per_nm  # from edges in λ/NA to edges in nm
    spectra = np.stack([packed(kernels[order, channel]) for channel in range(3)], 1) / math.sqrt(clear)
    dark = packed((mixtures.T @ uniform[:, :1])[order]).ravel() / math.sqrt(clear)
    return Kernels(spectra.reshape(-1, *spectra.shape[2:]), period_nm, dark)


def _mixtures(summed: Reals, uniform: Reals, count: int, allowed: float) -> Reals:
    """`count` mixtures of the fields as `[field, kernel]`, or more if those leave out over an `allowed` share."""
    exact = np.linalg.qr(uniform[:, [1, 0, 2, 3]]).Q
    remove_mixtures(summed, exact)
    principal = principal_rows(summed, max(count - 4, 1))
    if 1 - powers(principal).sum() / powers(summed).sum() > allowed and count < _MOST_KERNELS:
        principal = principal_rows(summed, _MOST_KERNELS - 4)
    return np.linalg.qr(np.hstack([exact, summed @ principal.T])).Q


def through_stack(optics: Optics, filters: EdgeFilters, beams: Beams) -> Complexes:
    """What reaches the resist from a unit order of each of the four pictures, as `[picture, part, wave]`."""
    pupil = np.stack([beams.fx, beams.fy], 1) / optics.cutoff_per_nm
    coefficients = filters.coefficients.astype(np.complex64).view(np.float32).reshape(len(filters.coefficients), -1)
    jones = (terms(beams.source[:, ::-1], pupil) @ coefficients).view(np.complex64)
    (xx, xy), (yx, yy) = jones.reshape(-1, 4, 2, 2).transpose(2, 3, 1, 0)[:, :, :, None].copy()
    if optics.source.polarization == "scalar":
        return (xx + yy) / 2 * beams.amplitude
    cos, sin = np.cos(beams.angle), np.sin(beams.angle)
    of_x, of_y = (field_in_resist(optics, beams.fy, beams.fx, angle) for angle in (0, math.pi / 2))
    return ((xx * cos + xy * sin) * of_x + (yx * cos + yy * sin) * of_y) * beams.amplitude


def _weights(frequency: Reals) -> Reals:
    """How strong each order of each channel is in a layout. An edge is a shape's derivative, and half lie each way."""
    openings = layout_amplitude(frequency)
    edges = openings * math.pi * np.sqrt(2 * (frequency[:, None] ** 2 + frequency**2 + LARGEST_SHAPES**2)).ravel()
    return np.stack([openings, edges, edges])
