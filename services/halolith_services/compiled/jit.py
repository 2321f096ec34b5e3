"""Kernels: plain functions that Numba compiles by their annotations. Numba is imported at the first call."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from functools import update_wrapper
from typing import Annotated, Any, Generic, ParamSpec, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.machine_code import machine_code

P = ParamSpec("P")
T = TypeVar("T")

# A kernel's annotations are its one signature. Arrays are contiguous, and have so many axes.
Row = Annotated[NDArray[np.float32], 1]
Plane = Annotated[NDArray[np.float32], 2]
Planes = Annotated[NDArray[np.float32], 3]
Shorts = Annotated[NDArray[np.int16], 3]
Ints = Annotated[NDArray[np.int32], 1]
IntTable = Annotated[NDArray[np.int32], 2]
Indices = Annotated[NDArray[np.int64], 1]
Doubles = Annotated[NDArray[np.float64], 1]
DoubleTable = Annotated[NDArray[np.float64], 2]
Points = Annotated[NDArray[np.complex128], 1]
Flags = Annotated[NDArray[np.bool_], 1]
Bitmap = Annotated[NDArray[np.bool_], 2]

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_lock = threading.Lock()
_unregistered: list[Callable[..., Any]] = []


def inner(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function as one that kernels may call."""
    _unregistered.append(function)
    return function


class Kernel(Generic[P, T]):
    """A function that runs as machine code. That is read from the cache, or else compiled, at its first call."""

    def __init__(self, function: Callable[P, T]) -> None:
        update_wrapper(self, function)
        self._function, self._compiled = function, None

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        return (self._compiled or self.load())(*arguments, **keywords)

    def load(self) -> Any:
        """The compiled function."""
        with _lock:
            self._compiled = self._compiled or _compiled(self._function)
        return self._compiled

    def address(self) -> int:
        """Where its machine code begins. That takes its arguments in Numba's own way."""
        (result,) = self.load().overloads.values()
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


kernel = Kernel


def _compiled(function: Callable[..., Any]) -> Any:
    from numba.extending import register_jitable

    while _unregistered:
        register_jitable(forceinline=True, **_OPTIONS)(_unregistered.pop())
    hints = get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    return machine_code(function, signature, _OPTIONS | {"nogil": True})


def _numba_type(hint: Any) -> Any:
    import numba

    if get_origin(hint) is Annotated:
        array, axes = get_args(hint)
        return numba.types.Array(numba.from_dtype(np.dtype(next(_scalars_in(array)))), axes, "C")
    if issubclass(hint, tuple):
        fields = [_numba_type(one) for one in get_type_hints(hint, include_extras=True).values()]
        return numba.types.BaseTuple.from_types(fields, hint)
    return {int: numba.int64, float: numba.float64, bool: numba.boolean}[hint]


def _scalars_in(hint: Any) -> Iterator[type[np.generic]]:
    """The kinds of number that an annotation names. How deep they lie in an `NDArray` depends on NumPy's release."""
    for one in get_args(hint):
        if isinstance(one, type) and issubclass(one, np.generic):
            yield one
        yield from _scalars_in(one)
