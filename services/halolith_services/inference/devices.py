"""Choosing where tensors live, and setting a thread up to compute."""

from __future__ import annotations

import torch

from halolith.errors import require


def resolve_device(name: str) -> str:
    """The torch device to use: `name` itself, or for "auto" a GPU if there is one. "cuda" with no GPU is refused."""
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    require(
        name != "cuda" or torch.cuda.is_available(),
        "device",
        f"device cuda was asked for, but torch {torch.__version__} finds no GPU: use --device cpu, or --device auto",
    )
    return name


def prepare_thread() -> None:
    """Set torch in the calling thread to use one core, and to flush denormal numbers to zero.

    Each tile gets one core because tiles run in parallel better than Fourier transforms do, and so that the result
    cannot depend on the core count.
    """
    torch.get_num_threads()  # makes torch's lazy per-thread set-up happen now, and not over the next line
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
