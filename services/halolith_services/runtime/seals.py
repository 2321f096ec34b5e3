"""The checksum on each file that can be made again, in the job folder and in the cache."""

from __future__ import annotations

import hashlib

_HEAD_BYTES = 44


def sealed(name: str, data: bytes) -> bytes:
    """The content of a file of this name that holds `data`."""
    return _head(name, data) + data


def unsealed(name: str, content: bytes) -> bytes | None:
    """What `sealed` was given. None if the content is damaged, or is that of another file."""
    head, data = content[:_HEAD_BYTES], content[_HEAD_BYTES:]
    return data if head == _head(name, data) else None


def _head(name: str, data: bytes) -> bytes:
    """A mark, the SHA-256 of the name's last part and the data, and eight bytes that are not in use."""
    return b"HLT1" + hashlib.sha256(f"{name.rpartition('/')[2]} 0 0 ".encode() + data).digest() + bytes(8)
