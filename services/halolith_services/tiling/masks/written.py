"""Reading a mask back from the file that it was written to, without holding all of it in memory."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import klayout.db as db

from halolith_services.runtime.cache import OnceCache
from halolith_services.tiling.layouts.polygons import Polygons

_BATCHES_HELD = 16


@dataclass(frozen=True)
class Batch:
    """A run of records in a mask file, and the box round their polygons."""

    offset: int
    size: int
    box: db.Box


class WrittenMask(Polygons):
    """Each batch, between the file's `head` and `tail`, is a file of its own."""

    def __init__(self, file: IO[bytes], head: bytes, tail: bytes, batches: list[Batch], grid_nm: float) -> None:
        self._file, self._head, self._tail, self._batches, self._grid_nm = file, head, tail, batches, grid_nm
        self._extent = sum((batch.box for batch in batches), db.Box())
        self._decoded: OnceCache[db.Layout] = OnceCache("mask batches", _BATCHES_HELD)

    @property
    def unit_nm(self) -> float:
        return self._grid_nm

    @property
    def extent_nm(self) -> db.DBox:
        return db.DBox(self._extent) * self._grid_nm

    def touching(self, window_nm: db.DBox) -> db.Region:
        found = db.Region()
        for shapes in self._within(window_nm):
            found.insert(shapes)
        return found

    def any_within(self, window_nm: db.DBox) -> bool:
        return any(not shapes.at_end() for shapes in self._within(window_nm))

    def _within(self, window_nm: db.DBox) -> Iterator[db.RecursiveShapeIterator]:
        box = self.box(window_nm)
        for batch in self._batches:
            if batch.box.touches(box):
                layout = self._layout(batch)  # held until the next is asked for, since the iterator does not hold it
                yield layout.top_cell().begin_shapes_rec_overlapping(0, box)

    def _layout(self, batch: Batch) -> db.Layout:
        def decode() -> db.Layout:
            layout = db.Layout(False)
            layout.read_bytes(self._head + os.pread(self._file.fileno(), batch.size, batch.offset) + self._tail)
            return layout

        return self._decoded.get(batch.offset, decode)
