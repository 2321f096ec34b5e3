"""A mask file, as finished blocks end to end."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import klayout.db as db

from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.maskfile.blocks import split_counts
from halolith_services.tiling.maskfile.output_format import OutputFormat

Part = bytes | str
"""Some bytes of a file, or the key of the stored records that go there."""

_COUNTS = ("polygons", "vertices", "shots", "violations_left")


@dataclass(frozen=True)
class Entry:
    key: str
    origin: db.Vector | None
    """Where a block that is a cell is placed. Any other is written where it lies."""


def laid_out(
    form: OutputFormat, cell: bytes, note: bytes, entries: Sequence[Entry], load: Callable[[str], bytes]
) -> tuple[list[Part], pb.Job]:
    """The file's parts, and the job's counts. Blocks that came out alike share one cell."""

    @cache
    def described(key: str) -> tuple[pb.Job, bytes]:
        counts, records = split_counts(load(key))
        return counts, b"HL_" + hashlib.sha256(records).hexdigest()[:16].encode()

    job, written = pb.Job(mask=pb.MaskSummary(grid_nm=form.grid_nm)), form.format
    for key, times in Counter(entry.key for entry in entries).items():
        counts = described(key)[0]
        job.places_mended += times * counts.places_mended
        for count in _COUNTS:
            setattr(job.mask, count, getattr(job.mask, count) + times * getattr(counts.mask, count))

    filled = [entry for entry in entries if described(entry.key)[0].mask.polygons]
    cells = {described(entry.key)[1]: entry.key for entry in filled if entry.origin is not None}
    placed = [(described(one.key)[1], *form.scale.place(one.origin)) for one in filled if one.origin is not None]
    job.mask.cells, job.mask.placements = len(cells), len(placed)
    parts: list[Part] = [written.head(note)]
    for name, key in cells.items():
        parts += [written.opening(name), key, written.closing()]
    parts += [written.opening(cell), *(entry.key for entry in filled if entry.origin is None)]
    return [*parts, written.placements(placed), written.closing(), written.tail(note)], job


def streamed(parts: Iterable[Part], load: Callable[[str], bytes]) -> Iterator[bytes]:
    return (part if isinstance(part, bytes) else split_counts(load(part))[1] for part in parts)


def measured(pieces: Iterable[bytes], summary: pb.MaskSummary) -> Iterator[bytes]:
    """The same bytes. Once they have passed, the summary has their size and digest."""
    digest, summary.size_bytes = hashlib.sha256(), 0
    for data in pieces:
        digest.update(data)
        summary.size_bytes += len(data)
        yield data
    summary.sha256 = digest.hexdigest()
