"""Choosing the device to compute on."""

from __future__ import annotations

import logging
import os
import sys
from functools import cache
from pathlib import Path

from halolith.errors import require
from halolith_services.backends.lazy_torch import has_torch, torch

log = logging.getLogger(__name__)

_DRIVER_FILES = ("/dev/nvidiactl", "/dev/dxg", "/dev/kfd")  # NVIDIA's, that of Linux on Windows, and AMD's

NO_TORCH = "this needs torch, which is not installed: run `pip install torch`"


def resolve_device(name: str) -> str:
    """The device to use: `name` itself, or for "auto" a GPU if one works. "cuda" is refused if none does.

    "torch-cpu" takes a GPU's path on a CPU, which is only of use for trying that path.
    """
    if name == "torch-cpu":
        require(has_torch(), "device", NO_TORCH)
        return "cpu:0"
    if name == "cpu" or (name == "auto" and not _has_driver()):
        return "cpu"
    if not (fault := _gpu_fault()):
        return "cuda"
    require(name == "auto", "device", f"device cuda was asked for, but {fault}: use --device cpu, or --device auto")
    log.warning("this machine has a GPU driver, but %s: all CPU cores are used instead", fault)
    return "cpu"


def _has_driver() -> bool:
    """Whether there may be a GPU. Asking torch would take seconds."""
    if sys.platform == "win32":
        return Path(os.environ.get("SYSTEMROOT", "C:/Windows"), "System32", "nvcuda.dll").exists()
    return any(map(os.path.exists, _DRIVER_FILES))


@cache
def _gpu_fault() -> str:
    """Why the GPU cannot be used, if so. A card that is too old for torch's build fails only when it first computes."""
    if not has_torch():
        return "torch is not installed (`pip install torch`)"
    try:
        if not torch.cuda.is_available():
            return f"torch {torch.__version__} finds no GPU"
        if torch.fft.rfft2(torch.ones(8, 8, device="cuda")).abs().sum().item() != 64:
            return "the GPU computes wrongly"
    except Exception as error:  # which may be that of its import
        return f"torch cannot compute on the GPU ({str(error).partition(chr(10))[0]})"
    return ""
