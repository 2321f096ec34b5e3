"""What a server refuses to take on."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    upload_bytes: int = 1 << 30
    unpacked_bytes: int = 4 << 30
    reading_s: float = 30
    """The time to read the smallest file in. A larger one gets more."""
    reading_bytes: int = 1 << 30
    """Likewise, the memory."""
    window_px: int = 8192
    """The side of the largest square window; other shapes may have as many pixels."""
    iterations: int = 20_000
    tiles: int = 4_000_000
    shapes: int = 1_000_000_000
    """On the chosen layer, with the hierarchy flattened."""
    window_shapes: int = 1_000_000
    queued_jobs: int = 64
    queued_tiles: int = 16
    """For each of an inference server's workers."""
