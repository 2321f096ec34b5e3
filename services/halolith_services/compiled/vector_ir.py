"""LLVM's vector instructions behind Python's operators. Using one of these values emits the code that computes it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_FUSING = ("contract", "nsz")  # a product and a sum may become one instruction
_INT, _SHORT = ir.IntType(32), ir.IntType(16)


@dataclass(frozen=True)
class Real:
    """A vector of float32, or of the flags that comparing two gives."""

    builder: Any
    ir: Any

    @classmethod
    def filled(cls, builder: Any, number: Any, width: int) -> Real:
        """One float32 in every lane."""
        first = builder.insert_element(ir.VectorType(number.type, width)(None), number, _INT(0))
        return cls(builder, builder.shuffle_vector(first, first, ir.VectorType(_INT, width)(None)))

    @classmethod
    def of(cls, builder: Any, stored: Any) -> Real:
        """The values of a vector of float32 or of int16."""
        floats = ir.VectorType(ir.FloatType(), stored.type.count)
        return cls(builder, builder.sitofp(stored, floats) if stored.type.element == _SHORT else stored)

    @classmethod
    def at(cls, builder: Any, address: Any, width: int) -> Real:
        """The vector in memory from the address of a float32 or an int16 on."""
        vector = ir.VectorType(address.type.pointee, width)
        return cls.of(builder, builder.load(builder.bitcast(address, vector.as_pointer()), align=2, typ=vector))

    def stored_as(self, element: Any) -> Any:
        """What `of` takes, for one of its two kinds of number."""
        shorts = ir.VectorType(_SHORT, self.ir.type.count)
        return self.builder.trunc(self.apply("rint").whole(), shorts) if element == _SHORT else self.ir

    def store(self, address: Any) -> None:
        """Write the vector where `at` would read it."""
        value = self.stored_as(address.type.pointee)
        self.builder.store(value, self.builder.bitcast(address, value.type.as_pointer()), align=2)

    def __add__(self, other: Real | float) -> Real:
        return self._emit(self.builder.fadd, other)

    def __sub__(self, other: Real | float) -> Real:
        return self._emit(self.builder.fsub, other)

    def __mul__(self, other: Real | float) -> Real:
        return self._emit(self.builder.fmul, other)

    def __truediv__(self, other: Real | float) -> Real:
        return self._emit(self.builder.fdiv, other)

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.ir, flags=_FUSING))

    def __lt__(self, other: Real | float) -> Real:
        return Real(self.builder, self.builder.fcmp_ordered("<", self.ir, self._like(other)))

    def __le__(self, other: Real | float) -> Real:
        return Real(self.builder, self.builder.fcmp_ordered("<=", self.ir, self._like(other)))

    def __gt__(self, other: Real | float) -> Real:
        return Real(self.builder, self.builder.fcmp_ordered(">", self.ir, self._like(other)))

    def choose(self, if_set: Real, otherwise: Real | float) -> Real:
        """For a vector of flags, one or the other in each lane."""
        return Real(self.builder, self.builder.select(self.ir, if_set.ir, if_set._like(otherwise)))

    def minimum(self, other: Real | float) -> Real:
        """The smaller in each lane."""
        return (self < other).choose(self, other)

    def maximum(self, other: Real | float) -> Real:
        """The larger in each lane."""
        return (self > other).choose(self, other)

    def apply(self, name: str) -> Real:
        """The result of one of LLVM's own functions, such as `sqrt`."""
        kind, name = ir.FunctionType(self.ir.type, [self.ir.type]), f"llvm.{name}.v{self.ir.type.count}f32"
        return Real(
            self.builder, self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), [self.ir])
        )

    def exp(self) -> Real:
        """e^x as a power of two, which goes into the exponent's bits, times Taylor's series of what is left.

        x is cut off where no sigmoid can tell, and where products do not yet sink to the slow denormal numbers.
        """
        builder, twos = self.builder, self.maximum(-40.0).minimum(40.0) * math.log2(math.e)
        whole = (twos + 0.5).apply("floor")
        left, series = (twos - whole) * math.log(2), Real(builder, self._like(1 / 720))
        for power in range(5, -1, -1):
            series = series * left + 1 / math.factorial(power)
        bits = builder.shl((whole + 127.0).whole(), self._integers(23))
        return series * Real(builder, builder.bitcast(bits, self.ir.type))

    def total(self) -> Any:
        """The sum of the lanes, by halves."""
        count, folded = self.ir.type.count, self
        for bit in (count >> power for power in range(1, count.bit_length())):
            folded += folded.shuffled(folded, [at ^ bit for at in range(count)])
        return self.builder.extract_element(folded.ir, _INT(0))

    def shuffled(self, other: Real, picks: list[int]) -> Real:
        """Some lanes of this vector and another, which counts on from its end."""
        return Real(
            self.builder, self.builder.shuffle_vector(self.ir, other.ir, ir.VectorType(_INT, len(picks))(picks))
        )

    def whole(self) -> Any:
        """The lanes as 32-bit integers."""
        return self.builder.fptosi(self.ir, ir.VectorType(_INT, self.ir.type.count))

    def addresses(self, columns: Real, image: Any) -> list[Any]:
        """For a vector of rows, the address of each lane's pixel in a contiguous image."""
        builder, count = self.builder, self.ir.type.count
        width = Real.filled(builder, builder.trunc(builder.extract_value(image.shape, 1), _INT), count).ir
        offsets = builder.add(builder.mul(self.whole(), width), columns.whole())
        lanes = (builder.zext(builder.extract_element(offsets, _INT(at)), ir.IntType(64)) for at in range(count))
        return [builder.gep(image.data, [one]) for one in lanes]

    @classmethod
    def pairs_at(cls, builder: Any, addresses: list[Any]) -> tuple[Real, Real]:
        """The values at some addresses, and those just after them. Each pair is loaded as one double."""
        width, halves = len(addresses), []
        for first in (0, 2):  # in the order that suits the shuffles below
            doubles = ir.VectorType(ir.DoubleType(), width // 2)(None)
            for at in range(width // 2):
                address = builder.bitcast(addresses[at // 2 * 4 + first + at % 2], ir.DoubleType().as_pointer())
                doubles = builder.insert_element(doubles, builder.load(address, align=4, typ=ir.DoubleType()), _INT(at))
            halves.append(cls(builder, builder.bitcast(doubles, ir.VectorType(ir.FloatType(), width))))
        evens = [at // 4 * 4 + at % 2 * 2 + width * (at % 4 // 2) for at in range(width)]
        return halves[0].shuffled(halves[1], evens), halves[0].shuffled(halves[1], [one + 1 for one in evens])

    def _integers(self, value: int) -> Any:
        return ir.VectorType(_INT, self.ir.type.count)([value] * self.ir.type.count)

    def _like(self, other: Real | float) -> Any:
        return other.ir if isinstance(other, Real) else self.ir.type([float(other)] * self.ir.type.count)

    def _emit(self, instruction: Any, other: Real | float) -> Real:
        return Real(self.builder, instruction(self.ir, self._like(other), flags=_FUSING))


@dataclass(frozen=True)
class Complex:
    """A vector of complex numbers. In memory, all the real parts come first."""

    real: Real
    imag: Real

    @classmethod
    def at(cls, builder: Any, address: Any, width: int) -> Complex:
        """The vector in memory from an address on."""
        return cls(Real.at(builder, address, width), Real.at(builder, builder.gep(address, [_INT(width)]), width))

    def store(self, address: Any) -> None:
        """Write the vector where `at` would read it."""
        self.real.store(address)
        self.imag.store(self.real.builder.gep(address, [_INT(self.real.ir.type.count)]))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | Real | complex) -> Complex:
        if isinstance(other, Real | float | int):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def times_i(self) -> Complex:
        """The vector turned by a quarter, which takes no multiplication."""
        return Complex(-self.imag, self.real)


@dataclass(frozen=True)
class RowPart:
    """`width` values from `x` on, in a row of `length` that begins at `start`. At its ends, lanes are masked off."""

    builder: Any
    start: Any
    length: Any
    x: Any
    width: int

    def load(self) -> Real:
        """The values, wrapping round."""
        builder, kind = self.builder, ir.VectorType(self.start.type.pointee, self.width)
        found = cgutils.alloca_once(builder, kind)
        with builder.if_else(self._inside(), likely=True) as (inside, at_an_end):
            with inside:
                builder.store(builder.load(self._address(self.x), align=2, typ=kind), found)
            with at_an_end:
                builder.store(builder.call(self._wrapper(kind), [self.start, self.length, self.x]), found)
        return Real.of(builder, builder.load(found))

    def store(self, vector: Any) -> None:
        """Set the values. Those past the row's end are dropped."""
        builder, values = self.builder, Real(self.builder, vector).stored_as(self.start.type.pointee)
        with builder.if_else(self._inside(), likely=True) as (inside, at_an_end):
            with inside:
                builder.store(values, self._address(self.x), align=2)
            with at_an_end:
                self._masked("store", ir.VoidType(), values, self._address(self.x), _INT(2), self._in_row(self.x))

    def _inside(self) -> Any:
        builder, number = self.builder, self.x.type
        places = builder.sub(self.length, number(self.width - 1))
        places = builder.select(builder.icmp_signed(">", places, number(0)), places, number(0))
        return builder.icmp_unsigned("<", self.x, places)  # a negative x is then a huge one

    def _address(self, x: Any) -> Any:
        vector = ir.VectorType(self.start.type.pointee, self.width)
        return self.builder.bitcast(self.builder.gep(self.start, [x]), vector.as_pointer())

    def _in_row(self, x: Any) -> Any:
        """Which lanes of a vector from `x` on lie within the row."""
        builder = self.builder
        first, length = (Real.filled(builder, builder.trunc(one, _INT), self.width).ir for one in (x, self.length))
        return builder.icmp_unsigned("<", builder.add(first, first.type(list(range(self.width)))), length)

    def _masked(self, way: str, result: Any, *arguments: Any) -> Any:
        name = f"llvm.masked.{way}.v{self.width}{self.start.type.pointee.intrinsic_name}.p0"
        kind = ir.FunctionType(result, [one.type for one in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def _wrapper(self, vector: Any) -> Any:
        """The function that loads from each copy of a periodic row in turn. It is kept out of the hot loops."""
        kind = ir.FunctionType(vector, [self.start.type, self.x.type, self.x.type])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"halolith_wrap_{vector.element}")
        if function.is_declaration:
            function.linkage = "linkonce_odr"
            function.attributes.add("noinline")
            builder, (start, length, x) = ir.IRBuilder(function.append_basic_block()), function.args
            run, found = (
                RowPart(builder, start, length, x, self.width),
                cgutils.alloca_once_value(builder, vector(None)),
            )
            is_before = builder.icmp_signed("<", first := builder.srem(x, length), x.type(0))
            first = builder.select(is_before, builder.add(first, length), first)
            with cgutils.for_range_slice(builder, first, x.type(-self.width), builder.neg(length), inc=False) as (
                at,
                _,
            ):
                part = run._masked("load", vector, run._address(at), _INT(2), run._in_row(at), builder.load(found))
                builder.store(part, found)
            builder.ret(builder.load(found))
        return function


def transposed(rows: list[Real]) -> list[Real]:
    """The columns of a square of vectors, in the shuffles that take one instruction each.

    The first rounds swap whole blocks of four by four values, and the last two turn each such block over.
    """
    width = len(rows)
    for bit in (width >> power for power in range(1, width.bit_length() - 2)):
        low = [at + (width - bit) * bool(at & bit) for at in range(width)]
        rows = [rows[at & ~bit].shuffled(rows[at | bit], [one + (at & bit) for one in low]) for at in range(width)]
    zipped = [at // 4 * 4 + at % 4 // 2 + width * (at % 2) for at in range(width)]
    for _ in range(2):
        firsts = (at // 4 * 4 + at % 4 // 2 for at in range(width))
        rows = [
            rows[first].shuffled(rows[first + 2], [one + 2 * (at % 2) for one in zipped])
            for at, first in enumerate(firsts)
        ]
    return rows


def prefetch(builder: Any, address: Any) -> None:
    """Begin to bring what lies at an address, given as an integer, into the second cache. No address is wrong."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.inttoptr(address, cgutils.voidptr_t), _INT(0), _INT(2), _INT(1)])
