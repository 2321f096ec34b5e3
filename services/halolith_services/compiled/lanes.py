"""Vectors as wide as the machine's, for kernels to compute with as they would with numbers.

`Lanes` holds one float32 in each lane, and `Waves` one complex number. Arithmetic and comparisons act lane by lane, and
a plain number stands for all lanes. Kernels use them so that no result depends on the width.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from halolith_services.compiled.targets import cpu_features
from halolith_services.compiled.vector_ir import Complex, Real, RowPart, transposed

LANES = 16 if "+avx512f" in cpu_features() else 8
"""Eight lanes are one AVX register, or two of SSE or NEON."""

Lanes = Any
Waves = Any


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, kind: str, width: int) -> None:
        self.kind, self.width = kind, width
        super().__init__(f"{kind} x {width}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        lanes = ir.VectorType(ir.IntType(1) if vector.kind == "flags" else ir.FloatType(), vector.width)
        super().__init__(manager, vector, ir.ArrayType(lanes, 2) if vector.kind == "waves" else lanes)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Numba's values as those of `vector_ir`. An array is given as the context has it."""
    width = next((one.width for one in kinds if isinstance(one, _Vector)), LANES)

    def operand(kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value)
        if isinstance(kind, _Vector) and kind.kind != "waves":
            return Real(builder, value)
        if isinstance(kind, _Vector):
            return Complex(*(Real(builder, builder.extract_value(value, part)) for part in (0, 1)))
        return Real.filled(builder, context.cast(builder, value, kind, types.float32), width)

    return list(map(operand, kinds, values))


def _result(builder: Any, value: Real | Complex) -> Any:
    return cgutils.pack_array(builder, [value.real.ir, value.imag.ir]) if isinstance(value, Complex) else value.ir


def _define(function: Any, count: int, emit: Callable[..., Any], gives: str = "") -> None:
    """Let kernels apply a function to vectors. It gives the widest kind among its arguments, unless told otherwise."""

    def typed(*kinds: Any) -> _Vector | None:
        if not (vectors := [one for one in kinds if isinstance(one, _Vector)]):
            return None
        return _Vector(gives or max(one.kind for one in vectors), vectors[0].width)  # flags < lanes < waves

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _result(builder, emit(*_operands(context, builder, signature.args, values)))

    typers = (lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c))
    type_callable(function)(lambda context: typers[count - 1])
    for kinds in {
        (_Vector,) * count,
        *((types.Number,) * at + (_Vector,) + (types.Any,) * (count - at - 1) for at in range(count)),
    }:
        lower_builtin(function, *kinds)(lowered)


def _function(count: int, emit: Callable[..., Any], gives: str = "", method: str = "") -> Callable[..., Any]:
    """A function of vectors. Outside a kernel it calls a tensor's `method`, so that one formula serves for both."""

    def function(first: Any, *rest: Any) -> Any:
        return getattr(first, method)(*rest)

    _define(function, count, emit, gives)
    return function


for _name in ("add", "sub", "mul", "truediv"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, 2, getattr(operator, _name))
for _operator in (operator.lt, operator.le, operator.gt):
    _define(_operator, 2, _operator, "flags")
_define(operator.neg, 1, operator.neg)
_define(abs, 1, lambda a: a.apply("fabs"))

sqrt = _function(1, lambda a: a.apply("sqrt"), method="sqrt")
floor = _function(1, lambda a: a.apply("floor"))
exp = _function(1, Real.exp, method="exp")
minimum = _function(2, Real.minimum, method="clamp_max")
maximum = _function(2, Real.maximum, method="clamp_min")
clamp = _function(3, lambda a, low, high: a.maximum(low).minimum(high), method="clamp")
where = _function(3, Real.choose, "lanes")
real = _function(1, lambda a: a.real, "lanes")
imag = _function(1, lambda a: a.imag, "lanes")
conj = _function(1, lambda a: Complex(a.real, -a.imag))
waves = _function(2, Complex, "waves")


def _address(context: Any, builder: Any, kind: Any, array: Any, index_kinds: Any, index: Any) -> Any:
    """Of an element, with zeros for the last axes. No index is checked, and a negative one does not wrap."""
    places = [context.cast(builder, one, its, types.intp) for its, one in zip(index_kinds, index, strict=True)]
    places += [context.get_constant(types.intp, 0)] * (kind.ndim - len(places))
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), places)


def _run(context: Any, builder: Any, signature: Any, values: Any) -> RowPart:
    (kind, x_kind, *_), (array, x, *_) = signature.args, values
    length = builder.extract_value(context.make_array(kind)(context, builder, array).shape, 0)
    start = _address(context, builder, kind, array, (), ())
    return RowPart(builder, start, length, context.cast(builder, x, x_kind, types.intp), LANES)


@intrinsic
def load(context: Any, row: Any, x: Any) -> Any:
    """The values of a periodic row, from `x` on."""
    return _Vector("lanes", LANES)(row, x), lambda *given: _run(*given).load().ir


@intrinsic
def store(context: Any, row: Any, x: Any, lanes: Any) -> Any:
    """Set the values of a row from `x` on, as far as it goes."""
    return types.void(row, x, lanes), lambda *given: _run(*given).store(given[3][2])


@intrinsic
def filled(context: Any, value: Any) -> Any:
    """One number in every lane."""
    return _Vector("lanes", LANES)(value), lambda c, b, s, values: _operands(c, b, s.args, values)[0].ir


@intrinsic
def counting_from(context: Any, first: Any) -> Any:
    """`first` in the first lane, and one more in each next."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (start,) = _operands(context, builder, signature.args, values)
        return (start + Real(builder, start.ir.type(list(map(float, range(LANES)))))).ir

    return _Vector("lanes", LANES)(first), emit


@intrinsic
def four(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers as four lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.VectorType(ir.FloatType(), 4)(None)
        for at, (kind, value) in enumerate(zip(signature.args, values, strict=True)):
            lanes = builder.insert_element(lanes, context.cast(builder, value, kind, types.float32), ir.IntType(32)(at))
        return lanes

    return _Vector("lanes", 4)(a, b, c, d), emit


@intrinsic
def lane(context: Any, lanes: Any, index: Any) -> Any:
    """The number in one lane."""
    return types.float32(lanes, index), lambda context, builder, signature, values: builder.extract_element(*values)


@intrinsic
def total(context: Any, lanes: Any) -> Any:
    """The sum of all lanes."""
    return types.float32(lanes), lambda context, builder, signature, values: Real(builder, values[0]).total()


@intrinsic
def pick(context: Any, image: Any, y: Any, x: Any) -> Any:
    """An image's pixel for each lane. `y` and `x` hold whole numbers that lie within it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, rows, columns = _operands(context, builder, signature.args, values)
        lanes = rows.ir.type(None)
        for at, address in enumerate(rows.addresses(columns, array)):
            lanes = builder.insert_element(lanes, builder.load(address), ir.IntType(32)(at))
        return lanes

    return y(image, y, x), emit


@intrinsic
def place(context: Any, image: Any, y: Any, x: Any, lanes: Any) -> Any:
    """Set the pixels that `pick` would read."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array, rows, columns, given = _operands(context, builder, signature.args, values)
        for at, address in enumerate(rows.addresses(columns, array)):
            builder.store(builder.extract_element(given.ir, ir.IntType(32)(at)), address)

    return types.void(image, y, x, lanes), emit


@intrinsic
def between(context: Any, image: Any, y: Any, x: Any, up: Any, right: Any) -> Any:
    """An image, interpolated at so many pixels up and to the right of the pixels `y`, `x`. It must reach that far."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, rows, columns, up, right = _operands(context, builder, signature.args, values)
        low, left, width = up.apply("floor"), right.apply("floor"), builder.extract_value(array.shape, 1)
        below = (rows + low).addresses(columns + left, array)
        pairs = (Real.pairs_at(builder, row) for row in (below, [builder.gep(one, [width]) for one in below]))
        lower, upper = (one + (other - one) * (right - left) for one, other in pairs)
        return (lower + (upper - lower) * (up - low)).ir

    return up(image, y, x, up, right), emit


def _entry(context: Any, builder: Any, kind: Any, line: Any, index_kind: Any, index: Any) -> Any:
    """The address of an entry of a line, or of a value in a row."""
    values = cgutils.intp_t({1: 1, 2: LANES, 3: 2 * LANES}[kind.ndim])
    offset = builder.mul(context.cast(builder, index, index_kind, types.intp), values)
    return builder.gep(_address(context, builder, kind, line, (), ()), [offset])


@intrinsic
def get(context: Any, line: Any, index: Any) -> Any:
    """One entry of a line `[entry, (real, imaginary), lane]` or `[entry, lane]`, or four values of a row."""
    vector = _Vector("waves" if line.ndim == 3 else "lanes", 4 if line.ndim == 1 else LANES)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _entry(context, builder, line, values[0], index, values[1])
        return _result(builder, (Complex if line.ndim == 3 else Real).at(builder, address, vector.width))

    return vector(line, index), emit


@intrinsic
def put(context: Any, line: Any, index: Any, value: Any) -> Any:
    """Set what `get` would read."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (given,) = _operands(context, builder, [value], values[2:])
        given.store(_entry(context, builder, line, values[0], index, values[1]))

    return types.void(line, index, value), emit


def _picked(context: Any, builder: Any, kind: Any, picks: Any, first: Any) -> list[Any]:
    """A vector's worth of indices, from the one at `first` on."""
    start = _address(context, builder, kind, picks, [types.intp], [first])
    return [builder.load(builder.gep(start, [cgutils.intp_t(at)])) for at in range(LANES)]


def _transpose(builder: Any, sources: list[Any], targets: list[Any]) -> None:
    for vector, address in zip(transposed([Real.at(builder, one, LANES) for one in sources]), targets, strict=True):
        vector.store(address)


@intrinsic
def turn(context: Any, line: Any, picks: Any, target: Any, first: Any) -> Any:
    """Make the lanes of some entries of a line into entries of another, from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        chosen = _picked(context, builder, picks, values[1], cgutils.intp_t(0))
        sources = [_entry(context, builder, line, values[0], picks.dtype, one) for one in chosen]
        start = _entry(context, builder, target, values[2], first, values[3])
        for part in (0, LANES):
            targets = [builder.gep(start, [cgutils.intp_t(2 * LANES * at + part)]) for at in range(LANES)]
            _transpose(builder, [builder.gep(one, [cgutils.intp_t(part)]) for one in sources], targets)

    return types.void(line, picks, target, first), emit


def _row_copier(reading: bool) -> Any:
    def typed(context: Any, image: Any, rows: Any, x: Any, line: Any, places: Any, part: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            ys, entries = (
                _picked(context, builder, rows, values[1], cgutils.intp_t(0)),
                _picked(context, builder, places, values[4], values[2]),
            )
            shift = builder.mul(context.cast(builder, values[5], part, types.intp), cgutils.intp_t(LANES))
            in_image = [_address(context, builder, image, values[0], [rows.dtype, x], [y, values[2]]) for y in ys]
            in_line = [
                builder.gep(_entry(context, builder, line, values[3], places.dtype, one), [shift]) for one in entries
            ]
            _transpose(builder, *((in_image, in_line) if reading else (in_line, in_image)))

        return types.void(image, rows, x, line, places, part), emit

    return intrinsic(typed)


read_square, write_square = _row_copier(True), _row_copier(False)
"""`read_square(image, rows, x, line, places, part)` copies a square of pixels, from `x` on in some rows, into a line.

Each row goes to a lane of the real or the imaginary `part`, and each column to the entry that `places` has for it.
"""
