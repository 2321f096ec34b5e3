"""The form in which a mask is handed over, and its blocks in that form."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import klayout.db as db

from halolith.errors import InputError, require
from halolith.options.correction import require_bounds
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.version import __version__
from halolith_services.geometry.boxes import box_from, box_message
from halolith_services.geometry.mosaic import Indexed, Mosaic
from halolith_services.geometry.polygons import Polygons
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cache import OnceCache
from halolith_services.tiling.layouts.origins import FORMAT, INVERTED_FORMAT, node_digest
from halolith_services.tiling.layouts.reticles import Scale
from halolith_services.tiling.maskfile.blocks import MAX_VERTICES, Block, split_head, with_head
from halolith_services.tiling.maskfile.formats import Format, Layer, format_of
from halolith_services.tiling.mrc.polygon_rules import MAX_UNITS
from halolith_services.tiling.tiles.grid import Grid

_HELD = 12  # blocks that were read back. Each lies under several tiles of the check


class BlockRecords(NamedTuple):
    """A block as a run of GDSII or OASIS records that stands alone, and what it adds to its job's counts."""

    counts: pb.Job
    zone: db.Box
    """The block's, where the records lie, in steps of the mask grid."""
    data: bytes

    def encode(self) -> bytes:
        """The counts and the zone, and then the records."""
        return with_head(*self)

    @classmethod
    def decode(cls, data: bytes) -> BlockRecords:
        """What `encode` was given."""
        return cls(*split_head(data))


@dataclass(frozen=True, repr=False)
class Placed:
    """Where a block's records lie. Only the offset from whoever reads them goes into a key."""

    by: db.Trans | None
    """How a block that is a cell is placed. Any other is written where it lies."""
    offset_nm: db.DVector

    def __repr__(self) -> str:
        return repr((self.by and self.by.rot, self.offset_nm.to_itype(0.01)))


@dataclass(frozen=True)
class OutputFormat:
    """The file format, grid, layers and scale of a mask."""

    file_format: int
    grid_nm: float
    layers: tuple[Layer, ...]
    """The mask's, and then that of its assist features if they are apart."""
    scale: Scale
    max_vertices: int = MAX_VERTICES
    frame: db.Box | None = None
    """Where set, all of this box but the mask is written. It is in steps of the grid."""

    @classmethod
    def of(cls, options: pb.MaskOptions, node: ProcessNodeConfig, grid_nm: float, drawn_on: Layer) -> OutputFormat:
        """The format that the options ask for. By default the mask goes on the layer that it was `drawn_on`."""
        require_bounds(pb.JobSpec(mask=options))
        layers = [layer_named(options.layer, "mask.layer") if options.layer else drawn_on]
        layers += [layer_named(options.assist_layer, "mask.assist_layer")] if options.assist_layer else []
        require(len(set(layers)) == len(layers), "mask.assist_layer", "the assists need a layer other than the mask's")
        scale = replace(
            Scale(node.reduction[0], node.reduction[1]) if options.reticle else Scale(), mirrored=options.mirror
        )
        most = options.max_vertices or MAX_VERTICES + 1
        # GDSII gives the first vertex again at the end, and some writers count that.
        output = cls(options.format, grid_nm, tuple(layers), scale, min(most - 1, MAX_VERTICES))
        output = replace(output, frame=_frame(options, output)) if options.HasField("invert") else output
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

    def origin(self, grid: Grid, cell: str) -> pb.MaskOrigin:
        """The note that says what made the mask on a grid, but for its model and its input."""
        node, reach_nm = grid.node, grid.clip_nm or grid.box_nm(grid.whole).enlarged(grid.node.resolution_nm)
        inverted = None if self.frame is None else db.DBox(reach_nm.to_itype(self.grid_nm) & self.frame) * self.grid_nm
        return pb.MaskOrigin(
            format=FORMAT if inverted is None else INVERTED_FORMAT,
            inverted_within=None if inverted is None else box_message(inverted),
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

    def records(self, block: Block | None, shift: db.Vector, frame: db.Box | None = None) -> BlockRecords | None:
        """A tile's block, if it has one, shifted by some steps of the mask grid and encoded.

        `frame` is this format's own, as far as it matters to the block, and from the block's origin.
        """
        if block is None or (frame is not None and not frame.overlaps(block.zone)):
            return None
        if frame is not None:
            zone = block.zone & frame
            block = replace(block, counts=_from_corner(block.counts, (zone.p1 - block.zone.p1).to_dtype(self.grid_nm)))
            block = self._cut_again(replace(block, layers=(db.Region(zone) - block.layers[0], db.Region()), zone=zone))
        elif self.max_vertices < MAX_VERTICES:
            block = self._cut_again(block)
        return self._encoded(block, shift)

    def field_round(self, zones: db.Region) -> BlockRecords | None:
        """In the other polarity, all of the frame that no block stands for."""
        if self.frame is None:
            return None
        field = (db.Region(self.frame) - zones).decompose_trapezoids_to_region()
        counts = pb.MaskSummary(polygons=field.count(), vertices=4 * field.count())
        return self._encoded(Block((field, db.Region()), pb.Job(mask=counts), self.frame), db.Vector())

    def _cut_again(self, block: Block) -> Block:
        merged = [one.merged() for one in block.layers]
        return Block.of(merged, block.zone, block.counts.mask.shots > 0, block.counts, self.max_vertices)

    def _encoded(self, block: Block, shift: db.Vector) -> BlockRecords:
        layers = zip(block.layers, self.layers, strict=False)
        parts = (self.format.polygons(self.scale.written(region.moved(shift)), layer) for region, layer in layers)
        return BlockRecords(block.counts, block.zone.moved(shift), b"".join(parts))

    def read_back(self, written: list[tuple[Placed, BlockRecords]]) -> Polygons:
        """The polygons of the very records that go into the file, as the mask that they stand for on the wafer."""
        parts = []
        for placed, records in written:
            by = self.scale.place(placed.by or db.Trans())
            key, read = (records.data, str(records.zone), by.rot), partial(self._read, records, db.Trans(-by.disp) * by)
            parts.append((self._lately_read.get(key, read), by.disp))
        return self.scale.undone(Mosaic(parts, self.format.unit_nm))

    def flattened(self, data: bytes, places: Iterable[db.Trans]) -> Iterator[bytes]:
        """A cell's records as they are when they lie at each of some places."""
        layers = self._layers_of(data)
        for by in map(self.scale.place, places):
            yield b"".join(self.format.polygons(region.transformed(by), layer) for layer, region in layers.items())

    @cached_property
    def _lately_read(self) -> OnceCache[Indexed]:
        return OnceCache("blocks", _HELD)

    def _read(self, records: BlockRecords, turn: db.Trans) -> Indexed:
        region = sum(self._layers_of(records.data).values(), db.Region())
        region = region if self.frame is None else self.scale.written(db.Region(records.zone)) - region
        return Indexed(region.transformed(turn) if turn.rot else region)

    def _layers_of(self, data: bytes) -> dict[Layer, db.Region]:
        layout, found = db.Layout(), dict[Layer, db.Region]()
        layout.read_bytes(self.format.whole(b"BLOCK", data))
        for index, info in zip(layout.layer_indexes(), layout.layer_infos(), strict=True):
            found.setdefault((info.layer, info.datatype), db.Region()).insert(layout.top_cell().shapes(index))
        return found


def _from_corner(counts: pb.Job, corner_nm: db.DVector) -> pb.Job:
    moved = pb.Job(mask=counts.mask, places_mended=counts.places_mended, places_refined=counts.places_refined)
    moved.changed_areas.extend(box_message(box_from(one).moved(-corner_nm)) for one in counts.changed_areas)
    return moved


def _frame(options: pb.MaskOptions, output: OutputFormat) -> db.Box:
    box, stretch = options.invert, max(output.scale.x, output.scale.y) / output.scale.of_unit
    most_nm = MAX_UNITS / 2 * output.grid_nm / stretch
    require(
        box.left_nm < box.right_nm and box.bottom_nm < box.top_nm,
        "mask.invert",
        "a frame runs from its lower left corner to its upper right: X0,Y0,X1,Y1",
    )
    require(
        max(-box.left_nm, -box.bottom_nm, box.right_nm, box.top_nm) < most_nm,
        "mask.invert",
        f"on this mask grid, the frame must lie within {most_nm / 1000:,.0f} µm of the origin: use a coarser grid",
    )
    require(not options.assist_layer, "mask.invert", "in the other polarity, assists are holes: they can have no layer")
    return box_from(box).to_itype(output.grid_nm)


def layer_named(text: str, field: str) -> Layer:
    """The layer and datatype in a text such as `11/0`."""
    if not (numbers := re.fullmatch(r"\s*([0-9]{1,9})(?:\s*[/:]\s*([0-9]{1,9}))?\s*", text)):
        raise InputError(f"write the layer like 11/0, and not {text!r}", field)
    return int(numbers[1]), int(numbers[2] or 0)
