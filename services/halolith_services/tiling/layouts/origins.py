"""The note in a mask file that says what made it."""

from __future__ import annotations

import hashlib
import json
import mmap
from pathlib import Path

from google.protobuf import json_format

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import node_message
from halolith_services.process.node import ProcessNodeConfig

FORMAT = 1

_MARK = b'{"halolith_mask":'
_MAX_BYTES = 30_000  # fits one GDSII record


def node_digest(node: ProcessNodeConfig) -> str:
    message = node_message(node)
    for name in ("name", "corners", "mask_rules", "pixel_size_nm"):
        message.ClearField(name)
    return hashlib.sha256(message.SerializeToString(deterministic=True)).hexdigest()[:16]


def note_of(origin: pb.MaskOrigin) -> bytes:
    fields = json_format.MessageToDict(origin, preserving_proto_field_name=True)
    note = _MARK + json.dumps(fields, sort_keys=True, separators=(",", ":")).encode() + b"}"
    require(len(note) <= _MAX_BYTES, "model.settings", f"the settings and names must fit {_MAX_BYTES:,} bytes")
    return note


def origin_in(path: Path) -> pb.MaskOrigin | None:
    """None for a file with no note, or with one that cannot be right."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.rfind(_MARK)
        text = data[start + len(_MARK) : start + _MAX_BYTES].decode("latin-1") if start >= 0 else ""
    try:
        origin = json_format.ParseDict(json.JSONDecoder().raw_decode(text)[0], pb.MaskOrigin(), True)
    except (ValueError, TypeError, RecursionError, json_format.ParseError):
        return None
    require(origin.format <= FORMAT, "layout", f"a later release ({origin.version}) wrote this mask: upgrade Halolith")
    return origin if all(1 <= scale <= 1000 for scale in (origin.scale_x, origin.scale_y)) else None
