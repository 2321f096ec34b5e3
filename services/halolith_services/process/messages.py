"""Process nodes to and from their messages."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any, cast

from google.protobuf.message import Message

from halolith.errors import require
from halolith.v1 import process_pb2 as pb
from halolith_services.process.catalogue import DEFAULT_NODE, get_node
from halolith_services.process.node import KernelTable, MaskRules, ProcessCorner, ProcessNodeConfig, Source, SourceShape


def chosen_node(choice: pb.NodeChoice) -> ProcessNodeConfig:
    return node_from(choice.custom) if choice.HasField("custom") else get_node(choice.name or DEFAULT_NODE)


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
    return ProcessNodeConfig(**fields)


def corner_from(message: pb.ProcessCorner) -> ProcessCorner:
    return ProcessCorner(**_set_fields(message))


def node_message(node: ProcessNodeConfig) -> pb.ProcessNode:
    fields = asdict(node)
    fields["source"]["shape"] = f"SOURCE_SHAPE_{node.source.shape.upper()}"
    fields["source"]["intensity"] = [value for row in node.source.intensity for value in row]
    return pb.ProcessNode(**fields)


def _source_from(message: pb.Source) -> Source:
    require(message.shape in pb.SourceShape.values(), "node.source", f"there is no source shape {message.shape}")
    name = pb.SourceShape.Name(message.shape or pb.SOURCE_SHAPE_ANNULAR).removeprefix("SOURCE_SHAPE_").lower()
    cells = tuple(message.intensity)
    side = max(math.isqrt(len(cells)), 1)
    rows = tuple(cells[start : start + side] for start in range(0, len(cells), side))
    return Source(**{**_set_fields(message), "shape": cast(SourceShape, name), "intensity": rows})


def _set_fields(message: Message) -> dict[str, Any]:
    """Messages and dataclasses share their field names, so a field left out keeps the dataclass's default."""
    return {field.name: value for field, value in message.ListFields()}
