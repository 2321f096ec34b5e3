"""Writing and reading the JSON note in a mask file that says what made the mask."""

from __future__ import annotations

import hashlib
import json
import mmap
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import node_message
from halolith_services.process.node import ProcessNodeConfig

FORMAT = 1

MARK = b'{"halolith_mask":'
_MAX_BYTES = 30_000  # fits one GDSII record


def node_digest(node: ProcessNodeConfig) -> str:
    """A short digest of a process node, which tells whether a mask was made for the same process.

    It leaves out the node's name, corners, mask and print rules, and pixel size.
    """
    message = node_message(node)
    for name in ("name", "corners", "mask_rules", "print_rules", "pixel_size_nm"):
        message.ClearField(name)
    return hashlib.sha256(message.SerializeToString(deterministic=True)).hexdigest()[:16]


def note_of(origin: pb.MaskOrigin) -> bytes:
    """The note that records a mask's origin in its file: compact JSON that begins with `MARK`."""
    fields = json_format.MessageToDict(origin, preserving_proto_field_name=True)
    note = MARK + json.dumps(fields, sort_keys=True, separators=(",", ":")).encode() + b"}"
    require(len(note) <= _MAX_BYTES, "model.settings", f"the settings and names must fit {_MAX_BYTES:,} bytes")
    return note


def note_in(path: Path, mark: bytes) -> Any:
    """The JSON value that follows the last `mark` anywhere in a file. None if there is none."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.rfind(mark)
        text = data[start + len(mark) : start + _MAX_BYTES].decode("latin-1") if start >= 0 else ""
    with suppress(ValueError, RecursionError):
        return json.JSONDecoder().raw_decode(text)[0]
    return None


def origin_in(path: Path) -> pb.MaskOrigin | None:
    """The origin that a mask file's note records. None for a file with no note, or with one that cannot be right."""
    try:
        origin = json_format.ParseDict(note_in(path, MARK), pb.MaskOrigin(), ignore_unknown_fields=True)
    except (TypeError, json_format.ParseError):
        return None
    require(origin.format <= FORMAT, "layout", f"a later release ({origin.version}) wrote this mask: upgrade Halolith")
    return origin if all(1 <= scale <= 1000 for scale in (origin.scale_x, origin.scale_y)) else None
