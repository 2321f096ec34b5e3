"""Compiling a function with Numba, and keeping its machine code in the cache.

Numba runs whatever it finds in its own cache, unchecked. So it is only ever shown a scratch folder. Its files go from
there into one entry of Halolith's cache, and come back once that has passed its checksum.
"""

from __future__ import annotations

import atexit
import hashlib
import io
import logging
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from halolith_services.compiled.targets import cpu_features, cpu_name
from halolith_services.runtime.cache_folder import cached, entries_of, make_folder

log = logging.getLogger(__name__)

_KIND = "code"


def machine_code(function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Numba's dispatcher for one signature of a function. Only one thread may call this at a time."""
    import numba

    try:
        with _scratch_cache() as folder:
            dispatcher = numba.njit(cache=True, **options)(function)

            def make() -> bytes:
                _announce()
                dispatcher.compile(signature)
                return _packed(folder)

            name = f"{_digest()}.{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
            data = cached(_KIND, name, make, is_code=True)
            if not dispatcher.signatures:
                zipfile.ZipFile(io.BytesIO(data)).extractall(folder)
                _load_quickly(dispatcher, signature)
                if not dispatcher.signatures:
                    dispatcher.compile(signature)
    except Exception as error:  # a fault of the function's own comes again below
        log.info("%s is not cached: %s", function.__qualname__, error)
        (dispatcher := numba.njit(**options)(function)).compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _load_quickly(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    """Take a function's code from Numba's cache, if it can be had without Numba's compiler.

    The public way loads all of that first, and SciPy with it, which takes half a second. This way is private to Numba,
    so whatever goes wrong in it leaves the work to the public one.
    """
    with suppress(Exception):
        from numba.core.compiler_lock import global_compiler_lock

        with global_compiler_lock:
            if result := dispatcher._cache._load_overload(signature, dispatcher.targetctx):
                dispatcher.add_overload(result)
                dispatcher.stats.cache_hits[signature] += 1


def _packed(folder: Path) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for path in folder.iterdir():
            archive.writestr(zipfile.ZipInfo(path.name), path.read_bytes())
    return data.getvalue()


@cache
def _digest() -> str:
    """Of all that the machine code depends on. Numba itself would look only at a kernel's own file."""
    import llvmlite.binding
    import numba

    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    machine = llvmlite.binding.get_process_triple(), cpu_name(), cpu_features()
    versions = numba.__version__, llvmlite.__version__, sys.version
    return hashlib.sha256(repr((sources, machine, versions)).encode()).hexdigest()[:16]


@cache
def _announce() -> None:
    """Tell the user why this run is slow, and have another core compile the kernels that it will need later."""
    log.warning("compiling the CPU kernels for this machine: that takes up to a minute, and is done only once")
    with suppress(OSError):
        make_folder(folder := entries_of(_KIND, is_code=True), is_code=True)
        (folder / f"{_digest()}.begun").touch(exist_ok=False)  # so that of all processes, only the first gets help
        if (os.cpu_count() or 1) > 1:
            quiet, command = subprocess.DEVNULL, [sys.executable, "-P", "-m", __package__]
            scratch = tempfile.TemporaryDirectory(prefix="halolith-", ignore_cleanup_errors=True)
            own = os.environ | {"TMPDIR": scratch.name}
            atexit.register(_stop, subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=own), scratch)


def _stop(process: subprocess.Popen[bytes], scratch: tempfile.TemporaryDirectory[str]) -> None:
    process.kill()
    process.wait()
    scratch.cleanup()


class Locator:
    """Tells Numba to cache in the scratch folder, whatever the place where Halolith is installed."""

    folder: ClassVar[str] = ""

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> Locator:
        return cls()

    def ensure_cache_path(self) -> None:
        """The folder is there already."""

    def get_cache_path(self) -> str:
        return self.folder

    def get_source_stamp(self) -> str:
        return _digest()

    def get_disambiguator(self) -> str:
        return "kernel"


@contextmanager
def _scratch_cache() -> Iterator[Path]:
    """An empty folder as Numba's cache. It has one setting for the whole process, which is put back for other users."""
    from numba import config

    with tempfile.TemporaryDirectory(prefix="halolith-") as Locator.folder:
        theirs, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.{Locator.__name__}"
        try:
            yield Path(Locator.folder)
        finally:
            config.CACHE_LOCATOR_CLASSES = theirs
