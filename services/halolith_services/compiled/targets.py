"""Which CPU the kernels are compiled for: this very one, or a level of its family that an image holds kernels for."""

from __future__ import annotations

import os
import platform
import sys

from halolith_services.runtime.cache_folder import prebuilt_folder

_AVX2 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
_AVX512 = (*_AVX2, "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl")


def levels() -> dict[str, tuple[str, ...]]:
    """LLVM's names for the levels of this machine's family, the best first, and the instructions that each needs."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return {"x86-64-v4": _AVX512, "x86-64-v3": _AVX2} if is_x86 else {"generic": ()}


def variables_for(level: str) -> dict[str, str]:
    """The environment in which Numba compiles for a level."""
    return {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ",".join(f"+{one}" for one in levels()[level])}


def choose_level() -> None:
    """Where kernels are prebuilt, have Numba take the best level that this CPU has, unless it has a target already."""
    if prebuilt_folder() and "numba" not in sys.modules and "NUMBA_CPU_NAME" not in os.environ:
        has = set(_host_features().split(","))
        if fitting := [level for level, needs in levels().items() if has >= {f"+{one}" for one in needs}]:
            os.environ.update(variables_for(fitting[0]))


def cpu_name() -> str:
    """LLVM's name for the CPU that kernels are compiled for."""
    import llvmlite.binding
    import numba

    return numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()


def cpu_features() -> str:
    """The instructions that kernels may use, as LLVM lists them: this machine's, or `NUMBA_CPU_FEATURES`."""
    import numba

    return _host_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES


def _host_features() -> str:
    import llvmlite.binding

    try:
        return llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:  # on some systems LLVM cannot tell
        return ""
