"""Compiling kernels with Numba, and keeping the machine code on disk. Numba is imported at the first call."""

from __future__ import annotations

import atexit
import hashlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Annotated, Any, Generic, ParamSpec, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from halolith_services.cache_folder import cache_folder, turn_to_make

log = logging.getLogger(__name__)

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
_USER = os.getuid() if hasattr(os, "getuid") else None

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
    """The disk only saves time: a cache that is damaged, or cannot be written, costs compiling and no more."""
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        register_jitable(forceinline=True, **_OPTIONS)(_unregistered.pop())
    hints = get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    dispatcher, folder = numba.njit(nogil=True, **_OPTIONS)(function), _folder()
    if not (files := list(folder.glob(f"*.{function.__qualname__}-*"))):
        _announce()
    try:
        with _caching_in_our_folder():
            dispatcher.enable_caching()
        if not (files and _restored(dispatcher, signature)):
            with nullcontext() if files else turn_to_make(f"{function.__module__}.{function.__qualname__}"):
                dispatcher.compile(signature)
    except Exception as error:
        log.info("%s is not cached: %s", function.__qualname__, error)
        for file in files:
            with suppress(OSError):
                file.unlink()
        if not dispatcher.signatures:
            (dispatcher := numba.njit(nogil=True, **_OPTIONS)(function)).compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _restored(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Take a function's code from the cache, if it can be had without Numba's compiler.

    Numba's own way loads all of that first, and SciPy with it, which takes half a second. This way is private to Numba.
    """
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock, suppress(AttributeError, TypeError):
        if result := dispatcher._cache._load_overload(signature, dispatcher.targetctx):
            dispatcher.add_overload(result)
            dispatcher.stats.cache_hits[signature] += 1
    return bool(dispatcher.signatures)


@cache
def _announce() -> None:
    """Tell the user why this run is slow, and have another core compile the kernels that it will need later."""
    log.warning("compiling the CPU kernels for this machine: that takes up to half a minute, and is done only once")
    with suppress(OSError):
        Locator().ensure_cache_path()
        (_folder() / "begun").touch(exist_ok=False)  # so that of all processes, only the first gets help
        if (os.cpu_count() or 1) > 1:
            quiet, command = subprocess.DEVNULL, [sys.executable, "-P", "-m", __package__]
            atexit.register(_stop, subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


def _folder() -> Path:
    return cache_folder() / "compiled" / _digest()


@cache
def _digest() -> str:
    """Of all that the machine code depends on. Numba itself would look only at a kernel's own file."""
    import llvmlite.binding
    import numba

    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    machine = llvmlite.binding.get_host_cpu_name(), cpu_features(), numba.config.CPU_NAME
    return hashlib.sha256(repr((sources, machine, numba.__version__, _USER)).encode()).hexdigest()[:16]


def cpu_features() -> str:
    """The instructions that kernels may use, as LLVM lists them: this machine's, or `NUMBA_CPU_FEATURES`."""
    import numba
    from numba.core.codegen import get_host_cpu_features

    return get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES


class Locator:
    """Tells Numba where a kernel is cached. The place does not depend on where Halolith is installed."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> Locator:
        (locator := cls()).ensure_cache_path()
        return locator

    def ensure_cache_path(self) -> None:
        """What is cached gets run, so the folder must be this user's alone."""
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        if _USER is not None and ((found := _folder().stat()).st_uid != _USER or found.st_mode & 0o022):
            raise PermissionError(f"others can write in {_folder()}")

    def get_cache_path(self) -> str:
        return str(_folder())

    def get_source_stamp(self) -> str:
        return _digest()

    def get_disambiguator(self) -> str:
        return "kernel"


@contextmanager
def _caching_in_our_folder() -> Iterator[None]:
    """Numba has one setting for the whole process, so it is put back for whoever else uses Numba."""
    from numba import config

    theirs, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.{Locator.__name__}"
    try:
        yield
    finally:
        config.CACHE_LOCATOR_CLASSES = theirs


def _numba_type(hint: Any) -> Any:
    import numba

    if get_origin(hint) is Annotated:
        array, axes = get_args(hint)
        return numba.types.Array(numba.from_dtype(np.dtype(get_args(get_args(array)[1])[0])), axes, "C")
    if issubclass(hint, tuple):
        fields = [_numba_type(one) for one in get_type_hints(hint, include_extras=True).values()]
        return numba.types.BaseTuple.from_types(fields, hint)
    return {int: numba.int64, float: numba.float64, bool: numba.boolean}[hint]
