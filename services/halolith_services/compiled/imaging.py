"""Two-dimensional transforms between an image and a band of its spectrum, and sums of coherent systems over them.

A spectrum is held in *panels* `[panel, fy, (real, imaginary), lane]`, with neighbouring fx in the lanes. So a panel is
a line to transform along y. The result is turned over into *strips*, which have neighbouring y in their lanes and are
transformed along x. Only the band's own columns are ever transformed, and every product and square is taken while its
line is in the cache. Where a side is no multiple of the lanes, the last lanes repeat the one before.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.cores import Scratch, aligned, shared
from halolith_services.compiled.fft import Axis, Line, axis_of, transform
from halolith_services.compiled.jit import Ints, IntTable, Plane, inner, kernel
from halolith_services.compiled.lanes import LANES, conj, filled, get, imag, put, real, transpose, waves

Panels = Annotated[NDArray[np.float32], 4]
PanelSets = Annotated[NDArray[np.float32], 5]

_FIELD_BYTES = 4 << 20  # formed at once, where they need not be kept


def in_panels(spectra: NDArray[np.complexfloating], out: Panels | None = None) -> Panels:
    """Spectra `[..., fy, fx]` as panels."""
    columns = _in_lanes(spectra.shape[-1])
    out = aligned((*spectra.shape[:-2], len(columns), spectra.shape[-2], 2, LANES)) if out is None else out
    picked = spectra.take(columns, axis=-1).swapaxes(-2, -3)
    out[..., 0, :], out[..., 1, :] = picked.real, picked.imag
    return out


class Band:
    """Some frequencies of images of one shape. Each sum over them has the sign exp(+2πi·f·x), and is unscaled."""

    def __init__(self, shape: tuple[int, int], fy: range, fx: range) -> None:
        self.shape, self._size = shape, math.prod(shape)
        self._y, self._x = axis_of(shape[0], fy), axis_of(shape[1], fx)
        self._columns, self._rows, self._row_pairs = _in_lanes(len(fx)), _in_lanes(shape[0]), _row_pairs(shape[0])
        self._panels = (len(self._columns), len(fy), 2, LANES)
        self._column, self._row = (Scratch((size, 2, LANES)) for size in shape)

    def analyse(self, image: Plane, weights: Panels) -> Panels:
        """The band of a real image's spectrum, times `weights`."""
        columns, spectrum = self._whole_columns(1), aligned(self._panels)
        parted, pairs = Scratch((2, self._columns.size, 2, LANES)), self._row_pairs
        shared(_real_rows_in, len(pairs) // 2, self._size, image, pairs, self._x, self._row, parted, self._columns, self._y.order[pairs], columns[0])
        shared(_columns_out, len(spectrum), columns.size // 2, columns, self._y, weights[None], spectrum, False)
        return spectrum

    def synthesise(self, spectrum: Panels, weights: Panels, image: Plane) -> None:
        """Set `image` to the real part of the sum over a spectrum times `weights`. This is `analyse` transposed."""
        pairs = self._row_pairs
        strips = aligned((1, len(pairs), self._x.bins.shape[1], 2, LANES))
        shared(_columns_in, len(spectrum), strips.size // 2, weights[None], spectrum, self._y, self._column, pairs, self._columns, strips)
        shared(_real_rows_out, len(pairs) // 2, self._size, strips[0], self._x, self._row, pairs, image)

    def intensity(self, spectrum: Panels, kernels: PanelSets, image: Plane, keep: bool) -> PanelSets:
        """Set `image` to the sum of the squared fields of a spectrum under some kernels.

        The result is those fields, if they are to be kept for `adjoint`.
        """
        at_once = len(kernels) if keep else self._at_once(kernels)
        fields, slots = aligned((at_once, len(self._rows), self.shape[1], 2, LANES)), self._x.slots[0, self._columns]
        unlit = np.delete(self._x.order, self._x.bins[0])
        for first in range(0, len(kernels), at_once):
            some = kernels[first : first + at_once]
            work = len(some) * self._size
            shared(_columns_in, len(spectrum), work, some, spectrum, self._y, self._column, self._rows, slots, fields)
            shared(_squared_rows, len(self._rows), work, fields[: len(some)], unlit, self._x, self._row, self._rows, image, first > 0)
        return fields

    def adjoint(self, fields: PanelSets, kernels: PanelSets, image: Plane, onto: Panels | None) -> Panels:
        """Half the conjugate gradient of Σ image·intensity by the spectrum. It is added `onto` another, if given."""
        at_once, spectrum = self._at_once(kernels), aligned(self._panels) if onto is None else onto
        columns, bins, slots = self._whole_columns(at_once), self._x.bins[0, self._columns], self._y.order[self._rows]
        for first in range(0, len(kernels), at_once):
            some = slice(first, first + at_once)
            work = len(kernels[some]) * self._size
            shared(_weighted_rows, len(self._rows), work, fields[some], image, self._rows, self._x, self._row, self._row, bins, slots, columns)
            shared(_columns_out, len(spectrum), work, columns, self._y, kernels[some], spectrum, first > 0 or onto is not None)
        return spectrum

    def _at_once(self, kernels: PanelSets) -> int:
        return min(max(_FIELD_BYTES // (8 * self._size), 1), len(kernels))

    def _whole_columns(self, count: int) -> PanelSets:
        return aligned((count, len(self._columns), self.shape[0], 2, LANES))


@lru_cache(64)
def _in_lanes(count: int) -> IntTable:
    """The numbers up to `count`, as rows that each fill a vector."""
    return np.minimum(np.arange(math.ceil(count / LANES) * LANES, dtype=np.int32), count - 1).reshape(-1, LANES)


@lru_cache(64)
def _row_pairs(count: int) -> IntTable:
    """A vector's worth of even rows, then the odd ones after each, and so on. Two real rows make one complex one."""
    even = 2 * _in_lanes(math.ceil(count / 2))
    return np.stack([even, np.minimum(even + 1, count - 1)], axis=1).reshape(-1, LANES)


@inner
def _read_rows(image: Plane, rows: Ints, line: Line, order: Ints, part: int) -> None:
    """Copy some rows of an image into the lanes of a line's real or imaginary part, shuffled."""
    for start in range(0, len(order), LANES):
        x = min(start, len(order) - LANES)
        transpose(image, rows, 0, x, line, order, x, part * LANES)


@inner
def _write_rows(line: Line, order: Ints, part: int, image: Plane, rows: Ints) -> None:
    """The way back from `_read_rows`."""
    for start in range(0, len(order), LANES):
        x = min(start, len(order) - LANES)
        transpose(line, order, x, part * LANES, image, rows, 0, x)


@inner
def _turn_over(line: Line, picks: IntTable, lines: Panels, slots: Ints) -> None:
    """Turn each row of `picks`, a line's entries, into the lanes of one of `lines`. The old lanes go to `slots`."""
    for block in range(len(picks)):
        for shift in range(0, 2 * LANES, LANES):
            transpose(line, picks[block], 0, shift, lines[block], slots, 0, shift)


@inner
def _clear(line: Line) -> None:
    for entry in range(len(line)):
        put(line, entry, waves(filled(0), 0))


@kernel
def _columns_in(first: int, stop: int, kernels: PanelSets, spectrum: Panels, y: Axis, line: Line, rows: IntTable, slots: IntTable, strips: PanelSets) -> None:
    """For each kernel, its product with the spectrum, transformed along y and turned into strips."""
    for k in range(len(kernels)):
        for panel in range(first, stop):
            weights, values = kernels[k, panel], spectrum[panel]
            _clear(line)
            for f in range(len(values)):
                put(line, y.slots[0, f], get(weights, f) * get(values, f))
            transform(line, y)
            _turn_over(line, rows, strips[k], slots[panel])


@kernel
def _columns_out(first: int, stop: int, columns: PanelSets, y: Axis, kernels: PanelSets, spectrum: Panels, adding: bool) -> None:
    """The sum over the kernels of each one times its own columns, transformed along y."""
    for panel in range(first, stop):
        sums = spectrum[panel]
        if not adding:
            _clear(sums)
        for k in range(len(kernels)):
            line, weights = columns[k, panel], kernels[k, panel]
            transform(line, y)
            for f in range(len(sums)):
                put(sums, f, get(sums, f) + get(weights, f) * get(line, y.bins[0, f]))


@kernel
def _real_rows_in(first: int, stop: int, image: Plane, pairs: IntTable, x: Axis, line: Line, parted: Panels, picks: IntTable, slots: IntTable, columns: Panels) -> None:
    """Transform pairs of real rows as complex ones, part their spectra by symmetry, and turn those into panels."""
    for pair in range(first, stop):
        for part in range(2):
            _read_rows(image, pairs[2 * pair + part], line, x.order, part)
        transform(line, x)
        for f in range(x.bins.shape[1]):
            direct, mirrored = get(line, x.bins[0, f]) * 0.5, conj(get(line, x.bins[1, f])) * 0.5
            put(parted[0], f, direct + mirrored)
            put(parted[1], f, waves(imag(direct - mirrored), real(mirrored - direct)))
        for part in range(2):
            _turn_over(parted[part], picks, columns, slots[2 * pair + part])


@kernel
def _real_rows_out(first: int, stop: int, strips: Panels, x: Axis, line: Line, pairs: IntTable, image: Plane) -> None:
    """The real parts of two strips' transforms, as the real and the imaginary part of one."""
    for pair in range(first, stop):
        _clear(line)
        for f in range(x.bins.shape[1]):
            even, odd = get(strips[2 * pair], f) * 0.5, get(strips[2 * pair + 1], f) * 0.5
            odd = waves(-imag(odd), real(odd))
            put(line, x.slots[0, f], get(line, x.slots[0, f]) + even + odd)
            put(line, x.slots[1, f], get(line, x.slots[1, f]) + conj(even - odd))
        transform(line, x)
        for part in range(2):
            _write_rows(line, x.natural, part, image, pairs[2 * pair + part])


@kernel
def _squared_rows(first: int, stop: int, fields: PanelSets, unlit: Ints, x: Axis, sums: Line, rows: IntTable, image: Plane, adding: bool) -> None:
    """Finish each field by its transform along x, and sum their squares."""
    for strip in range(first, stop):
        _clear(sums)
        if adding:
            _read_rows(image, rows[strip], sums, x.natural, 0)
        for k in range(len(fields)):
            line = fields[k, strip]
            for at in range(len(unlit)):
                put(line, unlit[at], waves(filled(0), 0))
            transform(line, x)
            for at in range(len(line)):
                field = get(line, at)
                put(sums, at, waves(real(get(sums, at)) + real(field) * real(field) + imag(field) * imag(field), 0))
        _write_rows(sums, x.natural, 0, image, rows[strip])


@kernel
def _weighted_rows(first: int, stop: int, fields: PanelSets, image: Plane, rows: IntTable, x: Axis, weights: Line, line: Line, bins: IntTable, slots: IntTable, columns: PanelSets) -> None:
    """Each field's conjugate times an image, transformed along x and turned into panels."""
    for strip in range(first, stop):
        _read_rows(image, rows[strip], weights, x.natural, 0)
        for k in range(len(fields)):
            field = fields[k, strip]
            for at in range(len(line)):
                put(line, x.order[at], conj(get(field, at)) * real(get(weights, at)))
            transform(line, x)
            _turn_over(line, bins, columns[k], slots[strip])
