"""Libraries that a client-only install may lack."""

from __future__ import annotations

from importlib.util import find_spec

from halolith.errors import require


def require_extra(extra: str, module: str) -> None:
    require(find_spec(module), "", f"this needs {module}: install the Halolith client with its [{extra}] extra")
