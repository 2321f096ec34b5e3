"""The fast Fourier transform of a *line* `[entry, (real, imaginary), lane]`, which holds one sequence in each lane.

There is one direction, Σ value·exp(+2πi·f·x/n), in place and unscaled. The input and the output lie shuffled, as an
`Axis` says. That costs nothing, since whoever fills or reads a line goes entry by entry anyway.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import product
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from halolith_services.compiled.jit import Ints, IntTable, Plane, inner, kernel
from halolith_services.compiled.lanes import LANES
from halolith_services.compiled.vector_ir import Complex, Real, prefetch

Line = Annotated[NDArray[np.float32], 3]

# About how many instructions a pass takes for each entry, by its radix. A larger one would not fit the registers.
_COSTS = {2: 8.0, 3: 9.5, 4: 9.0, 5: 11.0, 6: 10.5, 8: 12.5, 9: 16.0, 10: 14.5, 12: 15.0}
_TWIDDLE_COST = 6
_FETCHES = 3  # with each butterfly, which comes to about one cache line for each entry
_CACHED_BYTES = 24 << 10  # of a line, that stay in the first cache


class Axis(NamedTuple):
    """How to transform lines of one length."""

    passes: IntTable
    """Rows of a radix, the span between a butterfly's entries, the entries to start and stop at, and the first of its
    `turns`, or −1 if it needs none."""
    turns: Plane
    """The twiddle factors, as rows of cosine and sine."""
    inputs: Ints
    """Where in the line each value goes before the transform."""
    outputs: Ints
    """Where each lies after it."""
    again: Ints
    """Where each entry of a transformed line goes, to be transformed again."""
    fetches: int
    """How many times a transform asks for what is coming."""
    code: int
    """The address of the machine code that makes the passes."""


def can_transform(size: int) -> bool:
    """Whether a side of so many pixels fills a vector, and has no prime factor above 5."""
    return size >= LANES and 30 ** size.bit_length() % size == 0


@lru_cache(64)
def axis_of(size: int) -> Axis:
    """The plan for lines of `size` entries.

    Each pass joins `radix` transforms of `span` entries. Where the two numbers have no common factor it does so as Good
    and Thomas do, with no twiddle factors, and otherwise as Cooley and Tukey do.
    """
    radices, given, made = _cheapest(size)[1], np.zeros(1, int), np.zeros(1, int)  # which values the entries hold
    turns, first_turns = np.zeros(0), []
    for radix in radices:
        span, leg = len(given), np.arange(radix)[:, None]
        if math.gcd(span, radix) == 1:
            first_turns.append(-1)
            given, made = radix * given + span * leg, made + span * ((leg - made) * pow(span, -1, radix) % radix)
        else:
            first_turns.append(len(turns))
            turns = np.append(turns, made[:, None] * leg[1:].T / (span * radix))
            given, made = radix * given + leg, made + span * leg
        given, made = given.ravel() % given.size, made.ravel()

    def passes(done: int, start: int, stop: int) -> Iterator[tuple[int, ...]]:
        """Depth first, so that a part which fits the cache is finished before the next is begun."""
        span = math.prod(radices[: done - 1])
        step = span * max(_CACHED_BYTES // (8 * LANES * span), 1)
        for at in range(start, stop, step) if done > 1 else ():
            yield from passes(done - 1, at, min(at + step, stop))
        yield radices[done - 1], span, start, stop, first_turns[done - 1]

    table, waves = (
        np.array(list(passes(len(radices), 0, size)), np.int32),
        np.exp(2j * np.pi * turns).astype(np.complex64),
    )
    inputs, outputs = (np.argsort(one).astype(np.int32) for one in (given, made))
    return Axis(
        table,
        waves.view(np.float32).reshape(-1, 2),
        inputs,
        outputs,
        inputs[made],
        _FETCHES * sum(size // one for one in radices),
        _transform.address(),
    )


@cache
def _cheapest(size: int) -> tuple[float, tuple[int, ...]]:
    """The least cost of a transform, and its radices from first to last."""
    ways = []
    for radix in (one for one in _COSTS if size % one == 0):
        (cost, earlier), twiddled = _cheapest(size // radix), math.gcd(radix, size // radix) > 1
        ways.append((cost + _COSTS[radix] + twiddled * _TWIDDLE_COST * (1 - 1 / radix), (*earlier, radix)))
    return min(ways, default=(0.0, ()))


@inner
def transform(line: Line, axis: Axis, coming: NDArray[Any]) -> None:
    """Transform a line in place. That leaves the way to memory idle, so the array that is `coming` next is fetched."""
    _call(axis.code, line, axis.passes, axis.turns, coming.ctypes.data, coming.nbytes // axis.fetches)


@kernel
def _transform(line: Line, passes: IntTable, turns: Plane, coming: int, stride: int) -> None:
    for index in range(len(passes)):
        coming = _butterflies(line, passes[index], turns, coming, stride)


@intrinsic
def _call(context: Any, code: Any, line: Any, passes: Any, turns: Any, coming: Any, stride: Any) -> Any:
    """Call `_transform` by its address. By name, it would be compiled anew into each kernel, for a second each."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = context.call_conv.get_function_type(types.none, signature.args[1:])
        function = builder.inttoptr(values[0], kind.as_pointer())
        context.call_conv.call_function(builder, function, types.none, signature.args[1:], values[1:])

    return types.void(code, line, passes, turns, types.int64, types.int64), emit


@intrinsic
def _butterflies(context: Any, line: Any, one_pass: Any, turns: Any, coming: Any, stride: Any) -> Any:
    """One pass, with a loop of its own for each radix. Gives the address that fetching has come to."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fetched = cgutils.alloca_once_value(builder, values[3])
        entries, row, table = (
            context.make_array(kind)(context, builder, one).data
            for kind, one in zip(signature.args[:3], values[:3], strict=True)
        )
        number = cgutils.intp_t
        given, span, start, stop, first_turn = (
            builder.sext(builder.load(builder.gep(row, [number(at)])), number) for at in range(5)
        )

        def butterflies(radix: int, turning: bool) -> None:
            """One flat loop. In two, LLVM would set up a pointer for each leg before every few butterflies."""
            legs_apart, entry = builder.mul(span, number(2 * LANES)), number(2 * LANES)
            at, index = (cgutils.alloca_once_value(builder, one) for one in (builder.mul(start, entry), number(0)))
            with cgutils.for_range(builder, builder.sdiv(builder.sub(stop, start), number(radix))):
                for _ in range(_FETCHES):
                    prefetch(builder, builder.load(fetched))
                    builder.store(builder.add(builder.load(fetched), values[4]), fetched)
                first, turn = (
                    builder.gep(entries, [builder.load(at)]),
                    builder.mul(builder.load(index), number(radix - 1)),
                )
                addresses = [builder.gep(first, [builder.mul(legs_apart, number(leg))]) for leg in range(radix)]
                turn = builder.gep(table, [builder.mul(builder.add(first_turn, turn), number(2))])
                _butterfly(builder, addresses, turn if turning else None)

                wraps = builder.icmp_signed("==", following := builder.add(builder.load(index), number(1)), span)
                skipped = builder.select(wraps, builder.mul(legs_apart, number(radix - 1)), number(0))
                builder.store(builder.select(wraps, number(0), following), index)
                builder.store(builder.add(builder.load(at), builder.add(entry, skipped)), at)

        for radix, turning in product(_COSTS, (False, True)):
            has_turns = builder.icmp_signed(">=" if turning else "<", first_turn, number(0))
            with builder.if_then(builder.and_(builder.icmp_signed("==", given, number(radix)), has_turns)):
                butterflies(radix, turning)
        return builder.load(fetched)

    return types.int64(line, one_pass, turns, coming, stride), emit


def _butterfly(builder: Any, addresses: list[Any], turns: Any) -> None:
    """Transform the entries at some addresses, after turning all but the first, if there are `turns`."""
    legs = [Complex.at(builder, one, LANES) for one in addresses]
    for leg in range(1, len(legs)) if turns is not None else ():
        parts = (builder.load(builder.gep(turns, [cgutils.intp_t(2 * leg - part)])) for part in (2, 1))
        legs[leg] *= Complex(*(Real.filled(builder, one, LANES) for one in parts))
    for value, address in zip(_dft(legs), addresses, strict=True):
        value.store(address)


def _dft(values: list[Complex]) -> list[Complex]:
    """The transform of a few vectors, written out. An odd number of them pairs each with its mirror image."""
    size, half = len(values), len(values) // 2
    if size == 1:
        return values
    if size > (radix := next(one for one in (2, 3, 5) if size % one == 0)) or radix == 2:
        return _joined(values, radix)
    sums, differences = (
        [way(values[x], values[-x]) for x in range(1, half + 1)] for way in (Complex.__add__, Complex.__sub__)
    )
    result = [sum(sums, values[0])] * size
    for k in range(1, half + 1):
        angles = [2 * math.pi * k * x / size for x in range(1, half + 1)]
        cosines = sum((one * math.cos(angle) for one, angle in zip(sums, angles, strict=True)), values[0])
        first, *others = (one * math.sin(angle) for one, angle in zip(differences, angles, strict=True))
        sines = sum(others, first).times_i()
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def _joined(values: list[Complex], radix: int) -> list[Complex]:
    """The transform from smaller ones, in the two ways of `axis_of`."""
    size = len(values)
    if size == 2:
        return [values[0] + values[1], values[0] - values[1]]
    whole_power = math.gcd(size, radix**size)
    radix = radix if whole_power == size else whole_power
    span, result = size // radix, list(values)
    coprime = math.gcd(span, radix) == 1
    parts = [
        _dft([values[(radix * x + leg * (span if coprime else 1)) % size] for x in range(span)]) for leg in range(radix)
    ]
    for k in range(span):
        legs = [part[k] if coprime else _turned(part[k], leg * k / size) for leg, part in enumerate(parts)]
        for leg, value in enumerate(_dft(legs)):
            result[k + span * ((leg - k) * pow(span, -1, radix) % radix if coprime else leg)] = value
    return result


def _turned(value: Complex, turns: float) -> Complex:
    return value if not turns else value.times_i() if turns == 1 / 4 else value * cmath.rect(1, 2 * math.pi * turns)
