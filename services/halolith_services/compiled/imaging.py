"""Two-dimensional transforms between an image and a band of its spectrum, and sums of coherent systems over them.

A spectrum's panel is a line to transform along y. The result is turned over into *strips*, which have neighbouring y in
their lanes and are transformed along x. Only the band's own columns are ever transformed, and every product and square
is taken while its line is in the cache.

A field may come from several spectra, its *channels*. Each kernel then has that many weights in a row.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.cores import Scratch, aligned, reused, shared
from halolith_services.compiled.fft import Axis, Line, axis_of, transform
from halolith_services.compiled.jit import Ints, IntTable, Plane, inner, kernel
from halolith_services.compiled.lanes import (
    LANES,
    conj,
    filled,
    get,
    imag,
    put,
    read_square,
    real,
    turn,
    waves,
    write_square,
)
from halolith_services.compiled.panels import Panels, PanelSets, Weights, in_lanes

_FIELD_BYTES = 3 << 20  # between the two passes at once


class _Strips(NamedTuple):
    """Where the rows of some strips lie in a line along y, before its transform and after it."""

    inputs: Ints
    outputs: IntTable

    @classmethod
    def of(cls, rows: IntTable, y: Axis) -> _Strips:
        return cls(y.inputs[rows.ravel()], y.outputs[rows])


class Band:
    """Some frequencies of images of one shape. Each sum over them has the sign exp(+2πi·f·x), and is unscaled."""

    def __init__(self, shape: tuple[int, int], fy: range, fx: range) -> None:
        self._size, self._y, self._x = math.prod(shape), axis_of(shape[0]), axis_of(shape[1])
        self._fy, self._fx = np.array(fy) % shape[0], np.outer([1, -1], fx) % shape[1]
        self._columns, self._rows, self._pairs = in_lanes(len(fx)), in_lanes(shape[0]), _row_pairs(shape[0])
        self._by_row, self._by_pair = (_Strips.of(one, self._y) for one in (self._rows, self._pairs))
        self._column, self._row = (Scratch((size, 2, LANES)) for size in shape)
        self._real_row = Scratch((shape[1], LANES))
        self._fx_zero = fx.index(0)
        self._fy_in, self._fy_out = self._y.inputs[self._fy], self._y.outputs[self._fy]
        self._fx_in, self._fx_out = self._x.inputs[self._fx], self._x.outputs[self._fx]
        self._panel_bins, self._parted = self._fx_out[0, self._columns], Scratch((2, self._columns.size, 2, LANES))

    def analyse(self, image: Plane, weights: Weights, onto: Panels | None = None) -> Panels:
        """The band of a real image's spectrum, times `weights`. It is added `onto` another, if given."""
        columns = reused("between passes", (1, len(self._columns), self._pairs.size, 2, LANES))
        lines = self._x, self._row, self._fx_out, self._parted, self._columns
        shared(_real_rows_in, len(self._pairs) // 2, self._size, image, self._pairs, *lines, columns[0])
        spectrum = aligned(weights.values.shape[1:]) if onto is None else onto
        self._from_columns(columns, self._by_pair, weights, spectrum[None], onto is not None)
        return spectrum

    def synthesise(self, spectrum: Panels, weights: Weights, image: Plane) -> None:
        """Set `image` to the real part of the sum over a spectrum times `weights`. This is `analyse` transposed."""
        strips = self._to_strips(spectrum[None], weights, self._by_pair)[0]
        shared(
            _real_rows_out, len(strips) // 2, self._size, strips, self._fx_in, self._x, self._row, self._pairs, image
        )

    def intensity(
        self, spectra: PanelSets, kernels: Weights, added: Plane | None, image: Plane, keep: bool
    ) -> PanelSets:
        """Set `image` to the sum of the squared fields of some channels under some kernels.

        A constant may be `added` to each field, as rows of a real and an imaginary part. The result is the fields, if
        they are to be kept for `adjoint`.
        """
        fields = aligned((len(kernels.values) // len(spectra) * keep, len(self._rows), *self._row.shape))
        for some, own in self._few_at_a_time(kernels, len(spectra)):
            strips = self._to_strips(spectra, own, self._by_row)
            if added is not None:
                strips[:, :, self._fx_zero] += added[some, None, :, None]
            lines = self._fx_in[0], self._x, self._row, fields[some], self._real_row
            shared(_squared_rows, len(self._rows), strips.size // 2, strips, *lines, self._rows, image, some.start > 0)
        return fields

    def adjoint(self, fields: PanelSets, kernels: Weights, image: Plane, onto: PanelSets) -> None:
        """Add half the conjugate gradient of Σ image·intensity by each channel `onto` a spectrum."""
        for some, own in self._few_at_a_time(kernels, len(onto)):
            columns = reused("between passes", (len(fields[some]), len(self._columns), self._rows.size, 2, LANES))
            lines = self._x, self._real_row, self._row, self._panel_bins
            shared(_weighted_rows, len(self._rows), columns.size // 2, fields[some], image, self._rows, *lines, columns)
            self._from_columns(columns, self._by_row, own, onto, True)

    def _few_at_a_time(self, kernels: Weights, channels: int) -> Iterator[tuple[slice, Weights]]:
        at_once = max(_FIELD_BYTES // (8 * self._size), 1)
        if len(kernels.values) <= at_once * channels:
            yield slice(0, at_once), kernels
            return
        for first in range(0, len(kernels.values) // channels, at_once):
            yield slice(first, first + at_once), kernels.only(slice(first * channels, (first + at_once) * channels))

    def _to_strips(self, spectra: PanelSets, weights: Weights, rows: _Strips) -> PanelSets:
        shape = (len(weights.values) // len(spectra), len(rows.outputs), self._columns.size, 2, LANES)
        strips, lines = reused("between passes", shape), (self._fy_in, self._y, self._column, rows.outputs)
        shared(_columns_in, len(self._columns), strips.size // 2, weights, spectra, *lines, strips)
        return strips

    def _from_columns(
        self, columns: PanelSets, rows: _Strips, weights: Weights, spectra: PanelSets, adding: bool
    ) -> None:
        lines = rows.inputs, self._y, self._column, self._fy_out
        shared(_columns_out, len(self._columns), columns.size // 2, columns, *lines, weights, spectra, adding)


@lru_cache(64)
def _row_pairs(count: int) -> IntTable:
    """A vector's worth of even rows, then the odd ones after each, and so on. Two real rows make one complex one."""
    even = 2 * in_lanes(math.ceil(count / 2))
    return np.stack([even, np.minimum(even + 1, count - 1)], axis=1).reshape(-1, LANES)


@inner
def _next(lines: NDArray[Any], k: int, index: int) -> tuple[int, int]:
    """The line that the loops come to next: that of the next kernel, or else the first kernel's next."""
    return (k + 1, index) if k + 1 < len(lines) else (0, min(index + 1, lines.shape[1] - 1))


@inner
def _clear(line: Line) -> None:
    for entry in range(len(line)):
        put(line, entry, waves(filled(0), 0))


@kernel
def _columns_in(
    first: int,
    stop: int,
    kernels: Weights,
    spectra: PanelSets,
    slots: Ints,
    y: Axis,
    line: Line,
    rows: IntTable,
    strips: PanelSets,
) -> None:
    """For each kernel, its product with the channels, transformed along y and turned into strips."""
    for panel in range(first, stop):
        for k in range(len(strips)):
            own = k * len(spectra)
            weights, scale, values = kernels.values[own, panel], kernels.scales[own], spectra[0, panel]
            _clear(line)
            for f in range(len(values)):
                put(line, slots[f], get(weights, f) * get(values, f) * scale)
            for channel in range(1, len(spectra)):
                own += 1
                weights, scale, values = kernels.values[own, panel], kernels.scales[own], spectra[channel, panel]
                for f in range(len(values)):
                    put(line, slots[f], get(line, slots[f]) + get(weights, f) * get(values, f) * scale)
            transform(line, y, kernels.values[_next(kernels.values, own, panel)])
            for strip in range(len(rows)):
                turn(line, rows[strip], strips[k, strip], panel * LANES)


@kernel
def _columns_out(
    first: int,
    stop: int,
    columns: PanelSets,
    slots: Ints,
    y: Axis,
    line: Line,
    bins: Ints,
    kernels: Weights,
    spectra: PanelSets,
    adding: bool,
) -> None:
    """For each channel, the sum over the kernels of each one times its own columns, transformed along y."""
    for panel in range(first, stop):
        for channel in range(0 if adding else len(spectra)):
            _clear(spectra[channel, panel])
        for k in range(len(columns)):
            column = columns[k, panel]
            for at in range(len(slots)):
                put(line, slots[at], get(column, at))
            transform(line, y, columns[_next(columns, k, panel)])
            for channel in range(len(spectra)):
                own = k * len(spectra) + channel
                weights, scale, sums = kernels.values[own, panel], kernels.scales[own], spectra[channel, panel]
                for f in range(len(sums)):
                    put(sums, f, get(sums, f) + get(weights, f) * get(line, bins[f]) * scale)


@kernel
def _real_rows_in(
    first: int,
    stop: int,
    image: Plane,
    pairs: IntTable,
    x: Axis,
    line: Line,
    bins: IntTable,
    parted: Panels,
    picks: IntTable,
    columns: Panels,
) -> None:
    """Transform pairs of real rows as complex ones, part their spectra by symmetry, and turn those into panels."""
    for pair in range(first, stop):
        for start in range(0, len(line), LANES):
            for part in range(2):
                read_square(image, pairs[2 * pair + part], min(start, len(line) - LANES), line, x.inputs, part)
        transform(line, x, image[2 * LANES * (pair + 1) : 2 * LANES * (pair + 2)])
        for f in range(bins.shape[1]):
            direct, mirrored = get(line, bins[0, f]) * 0.5, conj(get(line, bins[1, f])) * 0.5
            put(parted[0], f, direct + mirrored)
            put(parted[1], f, waves(imag(direct - mirrored), real(mirrored - direct)))
        for panel in range(len(picks)):
            for part in range(2):
                turn(parted[part], picks[panel], columns[panel], (2 * pair + part) * LANES)


@kernel
def _real_rows_out(
    first: int, stop: int, strips: Panels, slots: IntTable, x: Axis, line: Line, pairs: IntTable, image: Plane
) -> None:
    """The real parts of two strips' transforms, as the real and the imaginary part of one."""
    for pair in range(first, stop):
        _clear(line)
        for f in range(slots.shape[1]):
            even, odd = get(strips[2 * pair], f) * 0.5, get(strips[2 * pair + 1], f) * 0.5
            odd = waves(-imag(odd), real(odd))
            put(line, slots[0, f], get(line, slots[0, f]) + even + odd)
            put(line, slots[1, f], get(line, slots[1, f]) + conj(even - odd))
        transform(line, x, image[2 * LANES * pair : 2 * LANES * (pair + 1)])
        for part in range(2):
            for start in range(0, len(line), LANES):
                write_square(image, pairs[2 * pair + part], min(start, len(line) - LANES), line, x.outputs, part)


@kernel
def _squared_rows(
    first: int,
    stop: int,
    strips: PanelSets,
    slots: Ints,
    x: Axis,
    spare: Line,
    fields: PanelSets,
    sums: Plane,
    rows: IntTable,
    image: Plane,
    adding: bool,
) -> None:
    """Finish each field by its transform along x, and sum their squares. They are kept if there are `fields`."""
    for strip in range(first, stop):
        for start in range(0, len(sums) * adding, LANES):
            read_square(image, rows[strip], min(start, len(sums) - LANES), sums, x.outputs, 0)
        for k in range(len(strips)):
            line, values = fields[k, strip] if len(fields) else spare, strips[k, strip]
            _clear(line)
            for f in range(len(slots)):
                put(line, slots[f], get(values, f))
            transform(line, x, strips[_next(strips, k, strip)])
            for at in range(len(line)):
                field, so_far = get(line, at), get(sums, at) if adding or k else filled(0)
                put(sums, at, so_far + real(field) * real(field) + imag(field) * imag(field))
        for start in range(0, len(sums), LANES):
            write_square(image, rows[strip], min(start, len(sums) - LANES), sums, x.outputs, 0)


@kernel
def _weighted_rows(
    first: int,
    stop: int,
    fields: PanelSets,
    image: Plane,
    rows: IntTable,
    x: Axis,
    weights: Plane,
    line: Line,
    bins: IntTable,
    columns: PanelSets,
) -> None:
    """Each field's conjugate times an image, transformed along x and turned into panels."""
    for strip in range(first, stop):
        for start in range(0, len(line), LANES):
            read_square(image, rows[strip], min(start, len(line) - LANES), weights, x.outputs, 0)
        for k in range(len(fields)):
            field = fields[k, strip]
            for at in range(len(line)):
                put(line, x.again[at], conj(get(field, at)) * get(weights, at))
            transform(line, x, fields[_next(fields, k, strip)])
            for panel in range(len(bins)):
                turn(line, bins[panel], columns[k, panel], strip * LANES)
