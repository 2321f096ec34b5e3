"""Process nodes to and from their messages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from google.protobuf.message import Message

from halolith.contract.wire import DEFAULT_REDUCTION, keywords
from halolith.errors import require
from halolith.v1 import process_pb2 as pb
from halolith_services.process.catalogue import DEFAULT_NODE, get_node, get_stack
from halolith_services.process.node import (
    KernelTable,
    MaskBlank,
    MaskRules,
    ProcessCorner,
    ProcessNodeConfig,
    Resist,
    Source,
)
from halolith_services.process.stack import Layer, MaskStack


def chosen_node(choice: pb.NodeChoice) -> ProcessNodeConfig:
    node = node_from(choice.custom) if choice.HasField("custom") else get_node(choice.name or DEFAULT_NODE)
    mask = replace(node.mask, drawn=_keyword(choice, "drawn", node.mask.drawn, "node.drawn"))
    if choice.HasField("stack") or choice.stack_name:
        mask = replace(
            mask, stack=get_stack(choice.stack_name, node) if choice.stack_name else _stack_from(choice.stack)
        )
    radius_nm = choice.custom.optical_radius_nm if choice.HasField("custom") else node.optical_radius_nm
    return node if mask == node.mask else replace(node, mask=mask, optical_radius_nm=radius_nm)


def chosen_pixel_nm(node: ProcessNodeConfig, pixel_nm: float | None) -> float:
    if pixel_nm is None:
        return node.pixel_size_nm
    require(0 < pixel_nm < math.inf, "pixel_nm", f"pixel_nm must be a positive number, not {pixel_nm:g}")
    return pixel_nm


def given(message: Message, field: str) -> Any:
    """The value of an optional field, or None."""
    return getattr(message, field) if message.HasField(field) else None


def node_from(message: pb.ProcessNode) -> ProcessNodeConfig:
    fields = {"name": "custom", "wavelength_nm": 0, "numerical_aperture": 0, **_set_fields(message)}
    if message.HasField("source"):
        fields["source"] = _source_from(message.source)
    fields["corners"] = tuple(map(corner_from, message.corners))
    fields["mask_rules"] = MaskRules(**_set_fields(message.mask_rules))
    fields["kernel_tables"] = tuple(
        KernelTable(table.defocus_nm, table.period_nm, table.size, tuple(table.weights), table.spectra)
        for table in message.kernel_tables
    )
    fields["mask"] = MaskBlank(
        _keyword(message.mask, "drawn", "clear", "node.mask"),
        message.mask.absorber_transmission,
        _stack_from(message.mask.stack) if message.mask.HasField("stack") else None,
        _pair(message.mask.bias_nm, 0.0),
    )
    fields["resist"] = Resist(**_set_fields(message.resist))
    fields["reduction"] = _pair(message.reduction, DEFAULT_REDUCTION)
    fields["zernike_waves"] = tuple(sorted(pair for pair in message.zernike_waves.items() if pair[1]))
    fields["given_print_rules"] = tuple(_set_fields(fields.pop("print_rules", pb.PrintRules())).items())
    return ProcessNodeConfig(**fields)


def corner_from(message: pb.ProcessCorner) -> ProcessCorner:
    return ProcessCorner(**_set_fields(message))


def node_message(node: ProcessNodeConfig) -> pb.ProcessNode:
    """Tile keys are digests of this. So an extension that the node does not use is left unset."""
    fields, used = asdict(node), node.extensions
    fields["source"]["shape"] = f"SOURCE_SHAPE_{node.source.shape.upper()}"
    fields["source"]["intensity"] = [value for row in node.source.intensity for value in row]
    fields["source"]["polarization"] = f"POLARIZATION_{node.source.polarization.upper()}"
    fields["mask"]["drawn"] = f"DRAWN_{node.mask.drawn.upper()}"
    fields["zernike_waves"] = dict(node.zernike_waves)
    for key in ("source.polarization", *(f"{table}.{name}" for table in ("mask", "resist") for name in fields[table])):
        table, name = key.split(".")
        if key not in used:
            del fields[table][name]
    fields["reduction"] = used.get("reduction")
    fields["print_rules"] = dict(fields.pop("given_print_rules")) or None
    return pb.ProcessNode(**fields | {table: fields[table] or None for table in ("mask", "resist")})


def _keyword(message: Message, field: str, default: str, blamed: str) -> Any:
    """The value of an enum field, as a node file spells it."""
    enum, number = message.DESCRIPTOR.fields_by_name[field].enum_type, getattr(message, field)
    words = {0: default} | {value: word for word, value in keywords(enum).items()}  # type: ignore[arg-type]
    require(number in words, blamed, f"there is no {field} {number}")
    return words[number]


def _source_from(message: pb.Source) -> Source:
    words = {
        field: _keyword(message, field, default, "node.source")
        for field, default in (("shape", "annular"), ("polarization", "scalar"))
    }
    cells = tuple(message.intensity)
    side = max(math.isqrt(len(cells)), 1)
    rows = tuple(cells[start : start + side] for start in range(0, len(cells), side))
    return Source(**{**_set_fields(message), **words, "intensity": rows})


def _stack_from(message: pb.MaskStack) -> MaskStack:
    films = {
        name: tuple(Layer(**_set_fields(one)) for one in getattr(message, name))
        for name in ("absorber", "cap", "mirror")
    }
    return MaskStack(**_set_fields(message) | films | {"substrate": Layer(**_set_fields(message.substrate))})


def _pair(values: Sequence[float], default: float) -> Any:
    """Values along x and y, where one stands for both."""
    return tuple(values or [default]) * (1 if len(values) > 1 else 2)


def _set_fields(message: Message) -> dict[str, Any]:
    """Messages and dataclasses share their field names, so a field left out keeps the dataclass's default."""
    return {field.name: value for field, value in message.ListFields()}
