"""The form in which a mask is handed over: its format, cell, layers and scale."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import klayout.db as db

from halolith.errors import InputError, require
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.version import __version__
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.origins import FORMAT, node_digest
from halolith_services.tiling.layouts.reticles import Scale
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.maskfile.formats import Format, Layer, format_of


@dataclass(frozen=True)
class OutputFormat:
    file_format: int
    grid_nm: float
    layers: tuple[Layer, ...]
    """The mask's, and then that of its assist features if they are apart."""
    scale: Scale

    @classmethod
    def of(cls, options: pb.MaskOptions, node: ProcessNodeConfig, grid_nm: float, drawn_on: Layer) -> OutputFormat:
        layers = [layer_named(options.layer, "mask.layer") if options.layer else drawn_on]
        layers += [layer_named(options.assist_layer, "mask.assist_layer")] if options.assist_layer else []
        require(len(set(layers)) == len(layers), "mask.assist_layer", "the assists need a layer other than the mask's")
        scale = replace(
            Scale(node.reduction[0], node.reduction[1]) if options.reticle else Scale(), mirrored=options.mirror
        )
        form = cls(options.format, grid_nm, tuple(layers), scale)
        for layer, field in zip(layers, ("mask.layer", "mask.assist_layer"), strict=False):
            require(
                max(layer) <= form.format.MAX_LAYER,
                field,
                f"{form.format.NAME} cannot hold the layer {layer[0]}/{layer[1]}: write OASIS, or choose another layer",
            )
        return form

    @cached_property
    def format(self) -> Format:
        return format_of(self.file_format, self.grid_nm * self.scale.of_unit)

    def origin(self, node: ProcessNodeConfig, cell: str) -> pb.MaskOrigin:
        return pb.MaskOrigin(
            format=FORMAT,
            version=__version__,
            node=node.name,
            node_digest=node_digest(node),
            drawn=process_pb2.Drawn.Value(f"DRAWN_{node.mask.drawn.upper()}"),
            cell=cell,
            layers=[f"{layer}/{datatype}" for layer, datatype in self.layers],
            scale_x=self.scale.x,
            scale_y=self.scale.y,
            mirrored=self.scale.mirrored,
        )

    def records(self, block: Block, origin: db.Vector) -> bytes:
        return b"".join(
            self.format.polygons(self.scale.written(region.moved(origin)), layer)
            for region, layer in zip(block.layers, self.layers, strict=False)
        )

    def read_back(self, records: bytes) -> db.Region:
        """All layers together, in the file's unit."""
        layout, region = db.Layout(), db.Region()
        layout.read_bytes(self.format.whole(b"BLOCK", records))
        for layer in layout.layer_indexes():
            region.insert(layout.top_cell().shapes(layer))
        return region


def layer_named(text: str, field: str) -> Layer:
    if not (numbers := re.fullmatch(r"\s*([0-9]{1,9})(?:\s*[/:]\s*([0-9]{1,9}))?\s*", text)):
        raise InputError(f"write the layer like 11/0, and not {text!r}", field)
    return int(numbers[1]), int(numbers[2] or 0)
