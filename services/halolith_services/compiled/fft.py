"""The fast Fourier transform of a *line* `[entry, (real, imaginary), lane]`, which holds one sequence in each lane.

There is one direction, Σ value·exp(+2πi·f·x/n), in place and unscaled. The input goes in shuffled, as `Axis.order`
says, and the output comes in order. Whoever fills a line shuffles it for nothing.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations_with_replacement, count
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from halolith_services.compiled.jit import Ints, IntTable, Plane, inner
from halolith_services.compiled.lanes import LANES
from halolith_services.compiled.vector_ir import Complex, Real

Line = Annotated[NDArray[np.float32], 3]

_RADICES = (2, 3, 4, 5, 6, 8)  # a larger butterfly does not fit the registers
_CACHED_BYTES = 24 << 10  # of a line, that stay in the first cache


class Axis(NamedTuple):
    """How to transform lines of one length, and where in them some chosen frequencies lie."""

    passes: IntTable
    """Rows of a radix, the span between a butterfly's entries, the entries to start and stop at, and its first turn."""
    turns: Plane
    """The twiddle factors, as rows of cosine and sine."""
    order: Ints
    """Where each entry of the input goes."""
    natural: Ints
    """Where each entry of the output lies."""
    bins: IntTable
    """Each frequency modulo the length, and below that its negative."""
    slots: IntTable
    """The `order` of those."""


def can_transform(size: int) -> bool:
    """Whether a side of so many pixels fills a vector, and has no prime factor above 5."""
    return size >= LANES and 30 ** size.bit_length() % size == 0


@lru_cache(64)
def axis_of(size: int, frequencies: range) -> Axis:
    """The plan for lines of `size` entries."""
    radices, order, turns = _radices(size), np.zeros(1, np.int32), []
    for radix in radices:
        turns.append(np.outer(np.arange(len(order)), np.arange(1, radix)).ravel() / (len(order) * radix))
        order = (order[:, None] + len(order) * np.arange(radix, dtype=np.int32)).ravel()
    first_turns = np.cumsum([0, *map(len, turns)])

    def passes(done: int, start: int, stop: int) -> Iterator[tuple[int, ...]]:
        """Depth first, so that a part which fits the cache is finished before the next is begun."""
        span = math.prod(radices[: done - 1])
        if done > 1:
            step = span if (stop - start) * 8 * LANES > _CACHED_BYTES else stop - start
            step *= max(_CACHED_BYTES // (step * 8 * LANES), 1)
            for at in range(start, stop, step):
                yield from passes(done - 1, at, min(at + step, stop))
        yield radices[done - 1], span, start, stop, first_turns[done - 1]

    angles = 2 * np.pi * np.concatenate(turns)
    bins = (np.outer([1, -1], frequencies) % size).astype(np.int32)
    table = np.array(list(passes(len(radices), 0, size)), np.int32)
    return Axis(table, np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32), order, np.sort(order), bins, order[bins])


def _radices(size: int) -> tuple[int, ...]:
    """The fewest radices whose product is `size`, as even as may be. The largest is first, where it needs no turns."""
    ways = ([one for one in combinations_with_replacement(_RADICES[::-1], n) if math.prod(one) == size] for n in count(1))
    return min(next(filter(None, ways)), key=sum)


@inner
def transform(line: Line, axis: Axis) -> None:
    """Transform a line in place."""
    for index in range(len(axis.passes)):
        _butterflies(line, axis.passes[index], axis.turns)


@intrinsic
def _butterflies(context: Any, line: Any, one_pass: Any, turns: Any) -> Any:
    """One pass of Cooley and Tukey's algorithm, with a loop of its own for each radix."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        entries, row, table = (context.make_array(kind)(context, builder, one).data for kind, one in zip(signature.args, values, strict=True))
        number = cgutils.intp_t
        given, span, start, stop, first_turn = (builder.sext(builder.load(builder.gep(row, [number(at)])), number) for at in range(5))

        def butterfly(radix: int, at: Any, turn: Any = None) -> None:
            places = (builder.add(at, builder.mul(span, number(leg))) for leg in range(radix))
            addresses = [builder.gep(entries, [builder.mul(one, number(2 * LANES))]) for one in places]
            legs = [Complex.at(builder, one, LANES) for one in addresses]
            for leg in range(1, radix) if turn is not None else ():
                parts = (builder.load(builder.gep(turn, [number(2 * leg - part)])) for part in (2, 1))
                legs[leg] *= Complex(*(Real.filled(builder, one, LANES) for one in parts))
            for value, address in zip(_dft(legs), addresses, strict=True):
                value.store(address)

        for radix in _RADICES:
            with (
                builder.if_then(builder.icmp_signed("==", given, number(radix))),
                cgutils.for_range_slice(builder, start, stop, builder.mul(span, given)) as (block, _),
            ):
                butterfly(radix, block)
                with cgutils.for_range(builder, span, start=number(1)) as loop:
                    turn = builder.add(first_turn, builder.mul(loop.index, number(radix - 1)))
                    butterfly(radix, builder.add(block, loop.index), builder.gep(table, [builder.mul(turn, number(2))]))

    return types.void(line, one_pass, turns), emit


def _dft(values: list[Complex]) -> list[Complex]:
    """The transform of a few vectors, written out. An odd number of them pairs each with its mirror image."""
    size, half = len(values), len(values) // 2
    if size == 1:
        return values
    if size % 2 == 0:
        even, odd = _dft(values[::2]), _dft(values[1::2])
        odd = [one if not k else one.times_i() if 4 * k == size else one * cmath.rect(1, 2 * math.pi * k / size) for k, one in enumerate(odd)]
        return [a + b for a, b in zip(even, odd, strict=True)] + [a - b for a, b in zip(even, odd, strict=True)]
    sums, differences = ([way(values[x], values[-x]) for x in range(1, half + 1)] for way in (Complex.__add__, Complex.__sub__))
    result = [sum(sums, values[0])] * size
    for k in range(1, half + 1):
        angles = [2 * math.pi * k * x / size for x in range(1, half + 1)]
        cosines = sum((one * math.cos(angle) for one, angle in zip(sums, angles, strict=True)), values[0])
        first, *others = (one * math.sin(angle) for one, angle in zip(differences, angles, strict=True))
        sines = sum(others, first).times_i()
        result[k], result[-k] = cosines + sines, cosines - sines
    return result
