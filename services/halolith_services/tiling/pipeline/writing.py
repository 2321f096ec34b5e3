"""The step that encodes blocks for the mask file."""

from __future__ import annotations

import klayout.db as db

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.layouts.mosaic import Mosaic
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.maskfile.blocks import Block, split_counts, with_counts
from halolith_services.tiling.maskfile.writer import Entry
from halolith_services.tiling.pipeline.job_plan import Task
from halolith_services.tiling.pipeline.step import REVISION, Inputs, Made, Step
from halolith_services.tiling.storage.store import Store, digest
from halolith_services.tiling.tiles.grid import Tile


class Encode(Step):
    """Gives a block's records. Those of a tile that repeats are a cell's, and the rest lie in place."""

    NAME = "writing"

    def __init__(self, task: Task, store: Store, source: Step) -> None:
        super().__init__(task.grid, store, source)
        self._task, self._is_cell = task, dict[Tile, bool]()

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        return digest(REVISION, self.NAME, self._task.form, str(self._shift(tile)), inputs[tile])

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        if not (reused := self.holds(key := self.situation(tile, inputs))):
            block = Block.decode(self._store.piece(inputs[tile]))
            self._store.put_piece(key, with_counts(block.counts, self._task.form.records(block, self._shift(tile))))
        return Made(key, reused)

    def entry(self, tile: Tile, key: str) -> Entry:
        return Entry(key, self._origin(tile) if self._as_cell(tile) else None)

    def read_back(self, results: Inputs) -> Polygons:
        """From the very records that go into the file, at wafer scale."""
        form, parts = self._task.form, []
        for entry in (self.entry(*one) for one in results.items()):
            place = db.Vector() if entry.origin is None else db.Vector(*form.scale.place(entry.origin))
            parts.append((form.read_back(split_counts(self._store.piece(entry.key))[1]), place))
        return form.scale.undone(Mosaic(parts, form.format.unit_nm))

    def _as_cell(self, tile: Tile) -> bool:
        if tile not in self._is_cell:
            self._is_cell[tile] = not self._task.spec.mask.flat and self._task.repeated(tile)
        return self._is_cell[tile]

    def _shift(self, tile: Tile) -> db.Vector:
        return db.Vector() if self._as_cell(tile) else self._origin(tile)

    def _origin(self, tile: Tile) -> db.Vector:
        return self._task.style.origin(self.grid, tile.core)[0]
