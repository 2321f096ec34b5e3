"""Where Halolith keeps what it can make again, but only slowly."""

from __future__ import annotations

import os
from pathlib import Path


def cache_folder() -> Path:
    """The folder of the disk cache: `HALOLITH_CACHE_DIR`, or else `halolith` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    return Path(os.environ.get("HALOLITH_CACHE_DIR") or Path(base, "halolith"))
