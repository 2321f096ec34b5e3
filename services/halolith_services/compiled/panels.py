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
from halolith_services.compiled.jit import IntTable, Plane, kernel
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
    def of(cls, spectra: NDArray[np.inexact], along_y: NDArray[np.floating] | None = None) -> Weights:
        """From spectra `[k, fy, fx]`, or from their product with a matrix on the left."""
        columns, scales = in_lanes(spectra.shape[-1]), np.empty(len(spectra), np.float32)
        rows = spectra.shape[1] if along_y is None else len(along_y)
        values = aligned((len(spectra), len(columns), rows, 2, LANES), np.int16)
        matrix = np.empty((0, 0), np.float32) if along_y is None else np.ascontiguousarray(along_y, np.float32)
        given, whole = Scratch((spectra.shape[1], 2, LANES)), Scratch(values.shape[1:])
        spectra = np.ascontiguousarray(spectra, np.complex64)
        shared(_pack, len(spectra), values.size, spectra, columns, matrix, given, whole, cls(values, scales))
        return cls(values, scales)

    def only(self, some: slice) -> Weights:
        """Some of the spectra."""
        return Weights(self.values[some], self.scales[some])


@lru_cache(64)
def in_lanes(count: int) -> IntTable:
    """The numbers up to `count`, as rows that each fill a vector."""
    return np.minimum(np.arange(math.ceil(count / LANES) * LANES, dtype=np.int32), count - 1).reshape(-1, LANES)


@kernel
def _pack(first: int, stop: int, spectra: _Spectra, columns: IntTable, matrix: Plane, given: Line, whole: Panels, packed: Weights) -> None:
    zero, last = waves(filled(0), 0), whole.shape[1] - 1
    for k in range(first, stop):
        peaks = filled(1e-30)
        for panel in range(len(whole)):
            line = given if len(matrix) else whole[panel]
            for f in range(len(line)):
                for at in range(LANES):
                    value = spectra[k, f, np.uint32(columns[panel, at])]
                    line[f, 0, at], line[f, 1, at] = value.real, value.imag
            for row in range(0, len(matrix), 4):  # four sums at once keep the multipliers busy
                rows, a, b, c, d = (row, min(row + 1, last), min(row + 2, last), min(row + 3, last)), zero, zero, zero, zero
                one, two, three, four = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
                for f in range(len(line)):
                    own = get(line, f)
                    a, b, c, d = a + own * one[f], b + own * two[f], c + own * three[f], d + own * four[f]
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
