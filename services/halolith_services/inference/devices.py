"""Choosing where tensors live, and setting a thread up to compute."""

from __future__ import annotations

import torch

from halolith.errors import require


def resolve_device(name: str) -> str:
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    require(
        name != "cuda" or torch.cuda.is_available(),
        "device",
        f"device cuda was asked for, but torch {torch.__version__} finds no GPU: use --device cpu, or --device auto",
    )
    return name


def prepare_thread() -> None:
    """One core for each tile: tiles scale better than transforms, and the result cannot depend on the core count."""
    torch.get_num_threads()  # makes torch's lazy per-thread set-up happen now, and not over the next line
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
