"""The one function that makes keys, and the digest of the source that every key holds."""

from __future__ import annotations

import hashlib
from pathlib import Path

from google.protobuf.message import Message

import halolith.version


def digest_of_source(*folders: Path) -> str:
    """A digest of every Python file under some folders."""
    digest = hashlib.sha256()
    for folder in folders:
        for path in sorted(folder.rglob("*.py")):
            digest.update(f"{path.relative_to(folder).as_posix()}\0".encode() + path.read_bytes())
    return digest.hexdigest()


SOURCE_DIGEST = digest_of_source(Path(__file__).parents[1], Path(halolith.version.__file__).parent)
"""Stands for Halolith's code. It is taken on import, since an upgrade may replace the files under a running server."""


def key_of(*facts: object) -> str:
    """The key of whatever these facts and this source decide: 64 hexadecimal digits.

    Bytes and protobuf messages count by their content, and anything else by its `repr`.
    """
    digest = hashlib.sha256(SOURCE_DIGEST.encode())
    for fact in facts:
        fact = fact.SerializeToString(deterministic=True) if isinstance(fact, Message) else fact
        data = fact if isinstance(fact, bytes) else repr(fact).encode()
        digest.update(b"%d " % len(data) + data)
    return digest.hexdigest()
