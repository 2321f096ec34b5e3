"""torch, loaded only when something of it is first wanted."""

from __future__ import annotations

import importlib.util
import sys
import threading
from functools import cache
from typing import TYPE_CHECKING, Any

__all__ = ["Tensor", "torch"]


class _Thread(threading.local):
    unprepared = False


_thread = _Thread()


class _Torch:
    """Stands for the module, which is imported when something of it is first wanted."""

    def __getattr__(self, name: str) -> Any:
        module = importlib.import_module("torch")
        if _thread.unprepared:
            _thread.unprepared = False
            module.get_num_threads()  # makes torch's lazy per-thread set-up happen now, and not over the next line
            module.set_num_threads(1)
            module.set_flush_denormal(True)
        return getattr(module, name)


if TYPE_CHECKING:
    import torch
    from torch import Tensor
else:
    torch, Tensor = _Torch(), Any


@cache
def has_torch() -> bool:
    """Whether torch is installed. The light install does without it."""
    return sys.modules.get("torch") is not None or importlib.util.find_spec("torch") is not None


def prepare_thread(now: bool = True) -> None:
    """Set torch in the calling thread to use one core, and to flush denormal numbers to zero: `now`, or at first use.

    With more cores, its results would depend on their number.
    """
    _thread.unprepared = True
    if now and has_torch():
        torch.get_num_threads()
