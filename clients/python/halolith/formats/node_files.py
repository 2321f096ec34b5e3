"""Node files: TOML whose keys are the fields of the `ProcessNode` message."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import tomli_w
from google.protobuf import json_format
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message

from halolith.contract.wire import keywords
from halolith.errors import InputError, require
from halolith.files import StrPath, atomic_write, read_toml
from halolith.v1 import process_pb2 as pb

VERSION = 1


def read_node_file(path: StrPath) -> pb.ProcessNode:
    return _read(path, {"name": Path(path).stem, **read_toml(path)})


def read_stack_file(path: StrPath) -> pb.MaskStack:
    """A mask stack from a file that holds its keys alone, or a table `[stack]`, or a node with `[mask.stack]`."""
    fields = read_toml(path)
    version, mask = fields.pop("version", VERSION), fields.get("mask", fields)
    require(isinstance(mask, dict) and (mask is fields or "stack" in mask), "node", f"{path} has no [mask.stack] table")
    return _read(path, {"version": version, "mask": {"stack": mask.get("stack", fields)}}).mask.stack


def _read(path: StrPath, fields: dict[str, Any]) -> pb.ProcessNode:
    version = fields.pop("version", VERSION)
    require(str(version) == str(VERSION), "node", f"{path} has version {version!r}: upgrade Halolith to read it")
    try:
        _fill(node := pb.ProcessNode(), fields, "")
    except InputError as error:
        raise InputError(f"{path}: {error}", "node") from None
    return node


def node_toml(node: pb.ProcessNode, remark: str = "") -> str:
    require(not node.kernel_tables, "node", "a node of kernel tables cannot be written as TOML")
    comments = "".join(f"# {line}\n" for line in remark.splitlines())
    table = _table_of(node)
    rows = table.get("source", {}).get("intensity", [])
    if rows:  # tomli_w would give each cell a line of its own
        table["source"]["intensity"] = []
    written = "".join(f"    [{', '.join(repr(cell).removesuffix('.0') for cell in row)}],\n" for row in rows)
    text = tomli_w.dumps({"version": VERSION, **table})
    return comments + text.replace("\nintensity = []\n", f"\nintensity = [\n{written}]\n")


def write_node_file(path: StrPath, node: pb.ProcessNode, remark: str = "") -> None:
    text = node_toml(node, remark)
    with atomic_write(path) as file:
        file.write(text.encode())


def _fill(message: Message, table: object, prefix: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{prefix.rstrip('.')} must be a table, like {{ {message.DESCRIPTOR.fields[0].name} = ... }}")
    descriptor = cast(Descriptor, message.DESCRIPTOR)
    known = {name: field for field in descriptor.fields for name in (field.json_name, field.name)}
    for name, value in table.items():
        if name not in known:
            raise InputError(f"there is no key {prefix}{name}: {_advice(prefix, name, descriptor)}")
        field, key = known[name], prefix + known[name].name
        if field.message_type is None or field.name == "zernike_waves":
            _set(message, field, value, key)
        elif field.is_repeated:
            require(isinstance(value, list), "", f"{key} must be a list of tables, like [{{ ... }}, {{ ... }}]")
            for item in value:
                _fill(getattr(message, field.name).add(), item, f"{key}.")
        else:
            getattr(message, field.name).SetInParent()
            _fill(getattr(message, field.name), value, f"{key}.")


def _set(message: Message, field: FieldDescriptor, value: Any, key: str) -> None:
    wanted = {field.TYPE_STRING: "text in quotes", field.TYPE_DOUBLE: "a number"}.get(field.type, "a whole number")
    given = value
    if field.enum_type:
        choices = keywords(field.enum_type)
        require(str(value).lower() in choices, "", f"{key} must be one of {', '.join(choices)}, not {value!r}")
        value = choices[str(value).lower()]
    elif key == "source.intensity":
        square = isinstance(value, list) and all(isinstance(row, list) and len(row) == len(value) for row in value)
        require(square, "", f"{key} must be a square list of lists")
        value, wanted, given = [cell for row in value for cell in row], "lists of numbers", "this"
    elif key in ("reduction", "mask.bias_nm"):
        value, wanted = value if isinstance(value, list) else [value], "a number, or [x, y]"
    elif key == "zernike_waves":
        wanted = "a table of terms and waves, like { 9 = 0.02 }"
    try:
        if isinstance(value, bool):
            raise TypeError
        json_format.ParseDict({field.name: value}, message)
    except (json_format.ParseError, TypeError, OverflowError):
        raise InputError(f"{key} must be {wanted}, not {str(given)[:60]}") from None


def _advice(prefix: str, name: str, table: Descriptor) -> str:
    """A key that is in the wrong table is as likely as one that is misspelt."""
    everywhere = list(_keys(pb.ProcessNode.DESCRIPTOR, ""))

    def likeness(key: str) -> float:
        ratios = (
            difflib.SequenceMatcher(None, one, other).ratio()
            for one, other in ((name.lower(), key.rpartition(".")[2]), (prefix + name.lower(), key))
        )
        return max(ratios) + 0.2 * (name.lower() in key) + 0.01 * key.startswith(prefix)

    nearest = {"na": "numerical_aperture"}.get(name.lower()) or max(everywhere, key=likeness)
    if nearest == "numerical_aperture" or likeness(nearest) > 0.6:
        above = ", which must stand above the first [table]" if prefix and "." not in nearest else ""
        return f"did you mean {nearest}{above}?"
    return f"the keys here are {', '.join(field.name for field in table.fields)}"


def _keys(table: Descriptor, prefix: str) -> Iterator[str]:
    for field in table.fields:
        if field.name != "kernel_tables":
            yield prefix + field.name
            if field.message_type and field.name != "zernike_waves":
                yield from _keys(field.message_type, f"{prefix}{field.name}.")


def _table_of(message: Message) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for field, value in message.ListFields():
        if field.enum_type:
            table[field.name] = next(word for word, number in keywords(field.enum_type).items() if number == value)
        elif field.name == "zernike_waves":
            table[field.name] = {str(term): value[term] for term in sorted(value)}
        elif field.name == "intensity":
            side = math.isqrt(len(value))
            table[field.name] = [list(value[start : start + side]) for start in range(0, len(value), side)]
        elif field.message_type:
            table[field.name] = list(map(_table_of, value)) if field.is_repeated else _table_of(value)
        else:
            table[field.name] = list(value) if field.is_repeated else value
    return {key: value for key, value in table.items() if value != {}}
