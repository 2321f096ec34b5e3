"""Writing and reading the JSON note in a mask file that says what made the mask."""

from __future__ import annotations

import hashlib
import json
import mmap
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from halolith.contract.wire import MAX_EXPOSURES
from halolith.errors import require
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import node_message
from halolith_services.process.node import ProcessNodeConfig

FORMAT, INVERTED_FORMAT, EXPOSURES_FORMAT = 1, 2, 3  # a release that knew only the earlier ones would misread the later

MARK = b'{"halolith_mask":'
_MAX_BYTES = 30_000
_GDSII_HEAD = re.compile(b"\0\6\0\2..\0\x1c\1\2(.{24})", re.DOTALL)  # as far as the library's dates
_PROPATTR, _ENDLIB = b"\0\6\x2b\2", b"\0\4\4\0"


def node_digest(node: ProcessNodeConfig) -> str:
    """A short digest of a process node, which tells whether a mask was made for the same process.

    It leaves out the node's name, corners, mask and print rules, and pixel size.
    """
    message = node_message(node)
    for name in ("name", "corners", "mask_rules", "print_rules", "pixel_size_nm"):
        message.ClearField(name)
    return hashlib.sha256(message.SerializeToString(deterministic=True)).hexdigest()[:16]


def other_process(origin: pb.MaskOrigin, node: ProcessNodeConfig) -> str:
    """The process that a mask was made for, in words. Empty if it is this node's."""
    if origin.node_digest == node_digest(node):
        return ""
    tone = "absorber" if origin.drawn == process_pb2.DRAWN_ABSORBER else "clear"
    version = "another version of " * ((origin.node, tone) == (node.name, node.mask.drawn))
    return f"{version}{origin.node} with drawn shapes {tone}"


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
    return _first_value(text)


def origin_in(path: Path) -> pb.MaskOrigin | None:
    """The origin that a mask file's note records. None for a file with no note, or with one that cannot be right."""
    try:
        origin = json_format.ParseDict(_note_of_mask(path), pb.MaskOrigin(), ignore_unknown_fields=True)
    except (TypeError, AttributeError, json_format.ParseError):
        return None
    require(
        origin.format <= EXPOSURES_FORMAT,
        "layout",
        f"a later release ({origin.version}) wrote this mask: upgrade Halolith",
    )
    is_sound = origin.exposures <= MAX_EXPOSURES and all(1 <= one <= 1000 for one in (origin.scale_x, origin.scale_y))
    return origin if is_sound else None


def _note_of_mask(path: Path) -> Any:
    """The note's JSON value: from the properties of a GDSII file's placements or texts, or else in one piece.

    It is in one piece in OASIS, in the name of a flat GDSII library of release 48f4c86, and after the end of one of
    385a0d6. A GDSII file with dates has been saved by another program, which may have changed its scale, so a note
    within it does not count.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if (start := data.rfind(MARK)) < 0:
            return None
        head, at = _GDSII_HEAD.match(data[:64]), start - 10  # where the record before the mark's would begin
        if head and any(head[1]) and data[at + 2 : at + 6] != _ENDLIB:
            return None
        if not head or at < 0 or data[at : at + 4] != _PROPATTR:
            return _first_value(data[start + len(MARK) : start + _MAX_BYTES].decode("latin-1"))
        note, parts = b"", 0
        while data[at : at + 6] == _PROPATTR + (parts + 1).to_bytes(2) and len(note) < _MAX_BYTES:
            end = at + 6 + max(int.from_bytes(data[at + 6 : at + 8]), 4)
            note, parts = note + data[at + 10 : end], parts + 1
            at = _next_record(data, end, _PROPATTR)
    return _first_value(note[len(MARK) :].decode("latin-1"))


def _next_record(data: mmap.mmap, at: int, head: bytes) -> int:
    """Where the next GDSII record that begins with `head` lies, if it is in this element or the next."""
    for _ in range(10):
        if data[at : at + 4] == head:
            break
        at += int.from_bytes(data[at : at + 2])
    return at


def _first_value(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.JSONDecoder().raw_decode(text)[0]
    return None
