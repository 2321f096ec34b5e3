"""How a server is set up."""

from __future__ import annotations

from dataclasses import dataclass, field

from halolith_services.runtime.limits import Limits
from halolith_services.runtime.security import Security


@dataclass(frozen=True)
class Config:
    """The settings of every kind of server. Each reads the fields that concern it."""

    limits: Limits = field(default_factory=Limits)
    grace_s: float = 30.0
    security: Security = field(default_factory=Security)
    health_listen: str = ""

    models: tuple[str, ...] = ()
    """Empty for all of them."""
    device: str = "auto"
    workers: int = 0
    """Tiles solved at once. Zero for one on each core, as far as memory goes, or two for a GPU."""
    batch_size: int = 0
    """Tiles that one worker may take together. Zero for one on a CPU, and four on a GPU."""

    data_dir: str = ""
    halo: str = ""
    inference: tuple[str, ...] = ()
    keep_days: float = 7.0
    patience_s: float = 300.0
    """How long a job waits for a lost or busy inference server."""
    tiling_workers: tuple[str, ...] = ()
    """Tilers that share `data_dir`, and run every task in this one's place."""
    own_backends: bool = False
    """Whether `halo` and `inference` are servers of the tiler's own process."""
