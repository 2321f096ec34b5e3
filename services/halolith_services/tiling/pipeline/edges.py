"""The steps of a mask whose edges are moved."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import klayout.db as db
import numpy as np

from halolith.moves import read_moves
from halolith.outline import Outline
from halolith.v1 import geometry_pb2, inference_pb2
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.layouts.mosaic import Mosaic
from halolith_services.tiling.maskfile.blocks import Block, drawn_near
from halolith_services.tiling.pipeline.job_plan import Task
from halolith_services.tiling.pipeline.step import REVISION, Inputs, Made, Step, as_they_lie
from halolith_services.tiling.stitch.fragments import met
from halolith_services.tiling.storage.store import Store, digest
from halolith_services.tiling.tiles.grid import Area, Tile

_MAX_VERTICES = 1 << 26


class Move(Step):
    """Gives the moves in a tile's window: of the drawn edges, or of those of the source's blocks."""

    NAME = "moving"

    def __init__(self, task: Task, store: Store, peers: Peers, source: Step | None) -> None:
        super().__init__(task.grid, store, source, task.spec.model.name)
        self._task, self._peers = task, peers

    @cached_property
    def places(self) -> Sequence[Tile]:
        return self.source.places if self.source else self.grid.occupied(self._task.aim.any_within)

    def needs(self, tile: Tile) -> Sequence[Tile]:
        return self.grid.covering(self.grid.area_of(self._reach_nm(tile))) if self.source else []

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        tile = self._task.with_context(tile)
        clip_nm = self.source and _clip_near(self._task, tile.window)
        return digest(self._task.likeness(tile), as_they_lie(tile, inputs), clip_nm)

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        task, tile = self._task, self._task.with_context(tile)
        target = task.target(tile.window)
        start = self._start(tile, inputs) if self.source else None
        if not (len(start.ring_sizes) if start else target is not None):
            return Made(None)
        x_nm, y_nm = task.style.origin(self.grid, tile.window)[1]
        options = inference_pb2.MoveOptions(grid_nm=task.style.grid_nm, grid_phase_x_nm=x_nm, grid_phase_y_nm=y_nm)
        target = np.zeros(tile.window.shape, np.float32) if target is None else target
        order = task.order(tile.window, tile.core, target, tile).moving(options, start)
        with self._store.turn(key := order.key()):
            if not (reused := self.holds(key)):
                self._store.put_piece(key, self._peers.move(order, cancellation).SerializeToString())
        return Made(key, reused)

    def _reach_nm(self, tile: Tile) -> db.DBox:
        return self.grid.box_nm(self._task.with_context(tile).window).enlarged(
            self._task.beyond_nm, self._task.beyond_nm
        )

    def _start(self, tile: Tile, inputs: Inputs) -> Outline:
        task, grid_nm = self._task, self._task.style.grid_nm
        parts = [
            (Block.decode(self._store.piece(key)).layers[0], task.style.origin(self.grid, one.core)[0])
            for one, key in inputs.items()
        ]
        if self.grid.clip_nm and not self.grid.periodic:  # beyond a region, the drawn shapes stand in for the mask
            drawn = drawn_near(task.aim, self._reach_nm(tile).to_itype(grid_nm), db.Vector(), grid_nm)
            own = self.grid.clip_nm.enlarged(task.spill_px * self.grid.pixel_nm).to_itype(grid_nm)
            parts.append((drawn - db.Region(own), db.Vector()))
        return Mosaic(parts, grid_nm).outline(self.grid.box_nm(tile.window), task.beyond_nm)


class Meet(Step):
    """Gives a tile's block."""

    NAME = "joining"

    def __init__(self, task: Task, store: Store, source: Move) -> None:
        super().__init__(task.grid, store, source)
        self._task = task

    def needs(self, tile: Tile) -> Sequence[Tile]:
        return self.grid.covering(self.grid.area_of(self.grid.box_nm(tile.core).enlarged(self._task.beyond_nm)))

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        task, zone = self._task, self.grid.grown_core(tile, 0, 1).within(tile.core)
        handing = (task.style, bool(task.spec.mask.assist_layer), _clip_near(task, tile.window))
        return digest(REVISION, self.NAME, zone, handing, as_they_lie(tile, inputs))

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        if not (reused := self.holds(key := self.situation(tile, inputs))):
            chunks = {one: geometry_pb2.MovesChunk.FromString(self._store.piece(its)) for one, its in inputs.items()}
            moves = {
                self._task.with_context(one): read_moves([its], "moves", _MAX_VERTICES) for one, its in chunks.items()
            }
            drawn = self._task.shapes if self._task.spec.mask.assist_layer else None
            if not (block := met(self.grid, self._task.style, tile, moves, drawn)).counts.mask.polygons:
                return Made(None)
            self._store.put_piece(key, block.encode())
        return Made(key, reused)


def _clip_near(task: Task, window: Area) -> str:
    return task.grid.clip_within(task.grid.box_nm(window).enlarged(task.beyond_nm))
