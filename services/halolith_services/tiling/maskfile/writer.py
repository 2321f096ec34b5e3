"""The one way to a mask file: the blocks' records end to end."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, product, starmap
from typing import TypeVar

import klayout.db as db

from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_from, box_message
from halolith_services.tiling.maskfile.blocks import in_pieces
from halolith_services.tiling.maskfile.formats import Layer, format_of
from halolith_services.tiling.maskfile.output_format import BlockRecords, OutputFormat

T = TypeVar("T")

_MOST_AREAS = 1000
_COUNTS = ("polygons", "vertices", "shots", "violations_left")


def mask_file(
    output: OutputFormat,
    cell: bytes,
    note: bytes,
    blocks: Iterable[tuple[T, Sequence[db.Trans] | None]],
    read: Callable[[Sequence[T]], Iterable[BlockRecords | None]],
    job: pb.Job,
    flat: bool = False,
) -> Iterator[bytes]:
    """A mask file's bytes. Each distinct block is `read` once, and its counts are added to `job` as it passes.

    A block that comes with placements is a cell. Cells that came out alike are written once. A `flat` file has each
    copy's polygons in its one cell, and places no cell for its note either.
    """
    file, copies, in_place = output.format, defaultdict[T, list[db.Trans]](list), list[T]()
    for block, places in blocks:
        in_place.append(block) if places is None else copies[block].extend(places)

    zones = db.Region()

    def counted(records: BlockRecords | None, places: Sequence[db.Trans] = (db.Trans(),)) -> bytes:
        if records is None:
            return b""
        job.places_mended += len(places) * records.counts.places_mended
        job.places_refined += len(places) * records.counts.places_refined
        for area, place in product(map(box_from, records.counts.changed_areas), places):
            _add_area(job, area.moved((place * records.zone.p1).to_dtype(output.grid_nm).to_v()))
        for count in _COUNTS:
            setattr(job.mask, count, getattr(job.mask, count) + len(places) * getattr(records.counts.mask, count))
        for place in places if output.frame is not None else ():
            zones.insert(place * records.zone)
        return records.data

    yield file.noted(note).head
    cells: dict[bytes, list[db.Trans]] = {}
    repeated = (
        (counted(records, places), places) for places, records in zip(copies.values(), read(list(copies)), strict=True)
    )
    for data, places in () if flat else repeated:
        if data:
            if (name := b"HL_" + hashlib.sha256(data).hexdigest()[:16].encode()) not in cells:
                yield file.opening(name) + data + file.closing()
            cells.setdefault(name, []).extend(places)
    yield file.opening(cell)
    first = b""
    for data in chain(map(counted, read(in_place)), chain.from_iterable(starmap(output.flattened, repeated))):
        first = first or data
        yield data
    yield (field := counted(output.field_round(zones)))
    noted = file.noted(note, (first or field) if flat else None)
    placed = [(name, output.scale.place(by)) for name, places in cells.items() for by in places]
    job.mask.grid_nm, job.mask.cells, job.mask.placements = output.grid_nm, len(cells), len(placed)
    yield file.placements(placed) + noted.records + file.closing() + noted.tail


def _add_area(job: pb.Job, area_nm: db.DBox) -> None:
    if len(job.changed_areas) == _MOST_AREAS:
        area_nm += box_from(job.changed_areas.pop())
    job.changed_areas.append(box_message(area_nm))


def measured(pieces: Iterable[bytes], summary: pb.MaskSummary) -> Iterator[bytes]:
    """The same bytes. Once they have passed, the summary has their size and digest."""
    digest, summary.size_bytes = hashlib.sha256(), 0
    for data in pieces:
        digest.update(data)
        summary.size_bytes += len(data)
        yield data
    summary.sha256 = digest.hexdigest()


def flat_file(file_format: int, unit_nm: float, cell: bytes, layers: Mapping[Layer, db.Region]) -> bytes:
    """A file of some merged polygons that are no mask, and so have no note."""
    file = format_of(file_format, unit_nm)
    records = (file.polygons(in_pieces(region, pb.MaskSummary(), False), layer) for layer, region in layers.items())
    return file.whole(file.allowed_name(cell), b"".join(records))
