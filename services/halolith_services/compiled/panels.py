"""Spectra in the order that the transforms read them.

A spectrum is held in *panels* `[panel, fy, (real, imaginary), lane]`, with neighbouring fx in the lanes. Where the
frequencies do not fill the last panel, its last lanes repeat the one before.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.cores import Scratch, aligned, shared
from halolith_services.compiled.fft import Line
from halolith_services.compiled.jit import IntTable, Plane, Planes, kernel
from halolith_services.compiled.lanes import LANES, filled, get, imag, lane, maximum, put, real, waves

Panels = Annotated[NDArray[np.float32], 4]
PanelSets = Annotated[NDArray[np.float32], 5]
_Spectra = Annotated[NDArray[np.complex64], 3]

_LEVELS = 32766  # even, so that half the peak is exact too


class Weights(NamedTuple):
    """Spectra to multiply by, such as the optics' kernels, as `[k, panel, ...]`.

    A window's kernels are most of its memory, so they are held as 16-bit integers, with a scale for each. That errs by
    1.5e-5 of a kernel's peak at most.
    """

    values: Annotated[NDArray[np.int16], 5]
    scales: Annotated[NDArray[np.float32], 1]

    @classmethod
    def of(cls, spectrum: NDArray[np.inexact]) -> Weights:
        """From one spectrum `[fy, fx]`."""
        picked = spectrum.astype(np.complex64).take(in_lanes(spectrum.shape[1]), axis=1).swapaxes(0, 1)
        parts = np.stack([picked.real, picked.imag], axis=2)[None]
        values, scale = aligned(parts.shape, np.int16), max(abs(parts).max(), 1e-30) / _LEVELS
        values[:] = np.rint(parts / scale)
        return cls(values, np.array([scale], np.float32))

    @classmethod
    def interpolated(
        cls, spectra: NDArray[np.complexfloating], along_y: NDArray[np.floating], along_x: NDArray[np.floating]
    ) -> Weights:
        """From the product `along_y @ spectrum @ along_x.T`, for each of some spectra `[k, fy, fx]`."""
        across = np.ascontiguousarray(along_x[in_lanes(len(along_x))].swapaxes(1, 2), np.float32)
        packed = cls(
            aligned((len(spectra), len(across), len(along_y), 2, LANES), np.int16), np.empty(len(spectra), np.float32)
        )
        given, up = np.ascontiguousarray(spectra, np.complex64), np.ascontiguousarray(along_y, np.float32)
        scratch = Scratch((spectra.shape[1], 2, LANES)), Scratch(packed.values.shape[1:])
        shared(_pack, len(spectra), packed.values.size, given, across, up, *scratch, packed)
        return packed

    def only(self, some: slice) -> Weights:
        """Some of the spectra."""
        if not (values := self.values[some]).flags.c_contiguous:
            (values := aligned(values.shape, np.int16))[:] = self.values[some]
        return Weights(values, np.ascontiguousarray(self.scales[some]))


@lru_cache(64)
def in_lanes(count: int) -> IntTable:
    """The numbers up to `count`, as rows that each fill a vector."""
    return np.minimum(np.arange(math.ceil(count / LANES) * LANES, dtype=np.int32), count - 1).reshape(-1, LANES)


@kernel
def _pack(
    first: int, stop: int, spectra: _Spectra, across: Planes, matrix: Plane, line: Line, whole: Panels, packed: Weights
) -> None:
    zero, last = waves(filled(0), 0), whole.shape[1] - 1
    for k in range(first, stop):
        peaks = filled(1e-30)
        for panel in range(len(whole)):
            for f in range(0, len(line), 2):
                a, b, one, two = zero, zero, spectra[k, f], spectra[k, min(f + 1, len(line) - 1)]
                for at in range(len(one)):
                    sincs = get(across[panel], at)
                    a, b = (
                        a + waves(sincs * one[at].real, sincs * one[at].imag),
                        b + waves(sincs * two[at].real, sincs * two[at].imag),
                    )
                put(line, f, a)
                put(line, min(f + 1, len(line) - 1), b)
            for row in range(0, len(matrix), 4):  # four sums at once keep the multipliers busy
                rows, a, b, c, d = (
                    (row, min(row + 1, last), min(row + 2, last), min(row + 3, last)),
                    zero,
                    zero,
                    zero,
                    zero,
                )
                up_a, up_b, up_c, up_d = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
                for f in range(len(line)):
                    own = get(line, f)
                    a, b, c, d = a + own * up_a[f], b + own * up_b[f], c + own * up_c[f], d + own * up_d[f]
                put(whole[panel], rows[0], a)
                put(whole[panel], rows[1], b)
                put(whole[panel], rows[2], c)
                put(whole[panel], rows[3], d)
            for f in range(last + 1):
                peaks = maximum(peaks, maximum(abs(real(get(whole[panel], f))), abs(imag(get(whole[panel], f)))))
        peak = 0.0
        for at in range(LANES):
            peak = max(peak, lane(peaks, at))
        packed.scales[k] = peak / _LEVELS
        for panel in range(len(whole)):
            for f in range(last + 1):
                put(packed.values[k, panel], f, get(whole[panel], f) * (_LEVELS / peak))
