"""The form in which a mask is handed over, and its blocks in that form."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import klayout.db as db

from halolith.errors import InputError, require
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.version import __version__
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.mosaic import Mosaic
from halolith_services.tiling.layouts.origins import FORMAT, node_digest
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.layouts.reticles import Scale
from halolith_services.tiling.maskfile.blocks import Block, split_counts, with_counts
from halolith_services.tiling.maskfile.formats import Format, Layer, format_of


class Records(NamedTuple):
    """A block as a run of GDSII or OASIS records that stands alone, and what it adds to its job's counts."""

    counts: pb.Job
    data: bytes

    def encode(self) -> bytes:
        """The counts, and then the records."""
        return with_counts(*self)

    @classmethod
    def decode(cls, data: bytes) -> Records:
        """What `encode` was given."""
        return cls(*split_counts(data))


@dataclass(frozen=True, repr=False)
class Placed:
    """Where a block's records lie. Only the offset from whoever reads them goes into a key."""

    origin: db.Vector | None
    """Where a block that is a cell is placed. Any other is written where it lies."""
    offset_nm: db.DVector

    def __repr__(self) -> str:
        return repr((self.origin is None, self.offset_nm.to_itype(0.01)))


@dataclass(frozen=True)
class OutputFormat:
    """The file format, grid, layers and scale of a mask."""

    file_format: int
    grid_nm: float
    layers: tuple[Layer, ...]
    """The mask's, and then that of its assist features if they are apart."""
    scale: Scale

    @classmethod
    def of(cls, options: pb.MaskOptions, node: ProcessNodeConfig, grid_nm: float, drawn_on: Layer) -> OutputFormat:
        """The format that the options ask for. By default the mask goes on the layer that it was `drawn_on`."""
        layers = [layer_named(options.layer, "mask.layer") if options.layer else drawn_on]
        layers += [layer_named(options.assist_layer, "mask.assist_layer")] if options.assist_layer else []
        require(len(set(layers)) == len(layers), "mask.assist_layer", "the assists need a layer other than the mask's")
        scale = replace(
            Scale(node.reduction[0], node.reduction[1]) if options.reticle else Scale(), mirrored=options.mirror
        )
        output = cls(options.format, grid_nm, tuple(layers), scale)
        file = output.format
        for layer, field in zip(layers, ("mask.layer", "mask.assist_layer"), strict=False):
            require(
                max(layer) <= file.MAX_LAYER,
                field,
                f"{file.NAME} cannot hold the layer {layer[0]}/{layer[1]}: write OASIS, or choose another layer",
            )
        return output

    @cached_property
    def format(self) -> Format:
        """The encoder of the file's records."""
        return format_of(self.file_format, self.grid_nm * self.scale.of_unit)

    def origin(self, node: ProcessNodeConfig, cell: str) -> pb.MaskOrigin:
        """The note that says what made the mask, but for its model and its input."""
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

    def records(self, block: Block | None, shift: db.Vector) -> Records | None:
        """A tile's block, if it has one, shifted by some steps of the mask grid and encoded."""
        if block is None:
            return None
        layers = zip(block.layers, self.layers, strict=False)
        parts = (self.format.polygons(self.scale.written(region.moved(shift)), layer) for region, layer in layers)
        return Records(block.counts, b"".join(parts))

    def read_back(self, written: list[tuple[Placed, Records]]) -> Polygons:
        """The polygons of the very records that go into the file, at wafer scale and with all layers together."""
        parts = []
        for placed, records in written:
            layout, region = db.Layout(), db.Region()
            layout.read_bytes(self.format.whole(b"BLOCK", records.data))
            for layer in layout.layer_indexes():
                region.insert(layout.top_cell().shapes(layer))
            parts.append((region, db.Vector(*self.scale.place(placed.origin or db.Vector()))))
        return self.scale.undone(Mosaic(parts, self.format.unit_nm))


def layer_named(text: str, field: str) -> Layer:
    """The layer and datatype in a text such as `11/0`."""
    if not (numbers := re.fullmatch(r"\s*([0-9]{1,9})(?:\s*[/:]\s*([0-9]{1,9}))?\s*", text)):
        raise InputError(f"write the layer like 11/0, and not {text!r}", field)
    return int(numbers[1]), int(numbers[2] or 0)
