"""The steps of a mask that is solved as pixels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from halolith.wire import Raster
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.pipeline.healing import Healer
from halolith_services.tiling.pipeline.job_plan import Task
from halolith_services.tiling.pipeline.step import REVISION, Inputs, Made, Step, as_they_lie
from halolith_services.tiling.stitch.blend import core_of
from halolith_services.tiling.stitch.joining import Joiner
from halolith_services.tiling.stitch.neighbourhood import Site
from halolith_services.tiling.storage.store import Store, digest
from halolith_services.tiling.tiles.grid import Tile

_TILES_HELD = 10


class Solve(Step):
    """Gives a tile's core with a rim, or for blending its window."""

    NAME = "solving"

    def __init__(self, task: Task, store: Store, peers: Peers) -> None:
        super().__init__(task.grid, store, model=task.spec.model.name)
        self._task, self._peers = task, peers

    @cached_property
    def places(self) -> Sequence[Tile]:
        return self.grid.occupied(self._task.aim.any_within)

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        return digest(self._task.likeness(tile))

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        if (target := self._task.target(tile.window)) is None:
            return Made(None)
        order = self._task.order(tile.window, self.grid.kept(tile), target, tile, self._task.rim_px)
        with self._store.turn(key := order.key()):
            if not (reused := self.holds(key)):
                self._store.put_tile(key, self._peers.correct(order, cancellation))
        return Made(key, reused)

    def holds(self, key: str) -> bool:
        return self._store.has_tile(key)


class Blend(Step):
    """Gives a tile's core, from the windows that overlap it."""

    NAME = "blending"

    @cached_property
    def places(self) -> Sequence[Tile]:
        assert self.source
        return sorted({near for tile in self.source.places for near in self.grid.covering(tile.window)})

    def needs(self, tile: Tile) -> Sequence[Tile]:
        reaching = self.grid.covering(tile.core.grown(self.grid.plan.tile_size_px))
        return [one for one in reaching if one.window.overlaps(tile.core)]

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        grid, windows = self.grid, [(one, one.window) for one in self.needs(tile)]
        return digest(REVISION, self.NAME, tile, windows, grid.whole, grid.plan.halo_px, as_they_lie(tile, inputs))

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        core = core_of(self.grid, tile, lambda one: self._store.tile(inputs[one]) if one in inputs else None)
        if core is None or not np.any(core):
            return Made(None)
        self._store.put_tile(key := self.situation(tile, inputs), core)
        return Made(key)

    def holds(self, key: str) -> bool:
        return self._store.has_tile(key)


class Joining:
    """What the three rounds of joining share."""

    def __init__(self, task: Task, store: Store, peers: Peers, source: Step) -> None:
        self.task, self.store, self.source, self._peers = task, store, source, peers
        self._held: OnceCache[Raster] = OnceCache("tiles", _TILES_HELD)

    @cached_property
    def places(self) -> Sequence[Tile]:
        return sorted({near for tile in self.source.places for near in self.task.grid.around(tile)})

    def joiner(self, cancellation: Cancellation) -> Joiner:
        task = self.task
        model_at = partial(Healer, task, self._peers, cancellation) if task.mendable else None
        rim_px = min(task.rim_px, task.grid.plan.halo_px)
        return Joiner(
            task.grid, task.style, self._load, self._once, rim_px, task.model.alignment_px, model_at, task.spill_px
        )

    def key(self, site: Site) -> str:
        """The keys of a site's tiles stand for the drawing, the process and the model."""
        return digest(
            REVISION, site, self.task.grid.periodic, self.task.grid.plan.halo_px, self.task.grid.node.resolution_nm
        )

    def _load(self, key: str) -> Raster:
        return self._held.get(key, lambda: self.store.tile(key))

    def _once(self, site: Site, make: Callable[[], bytes]) -> bytes:
        with self.store.turn(key := self.key(site)):
            if not self.store.has_piece(key):
                self.store.put_piece(key, make())
        return self.store.piece(key)


class _Round(Step):
    REACH: tuple[int, int, int]
    """As `Joiner.site` takes it."""

    def __init__(self, joining: Joining) -> None:
        super().__init__(joining.task.grid, joining.store, joining.source)
        self._joining, self._geometry = joining, joining.joiner(Cancellation())

    @cached_property
    def places(self) -> Sequence[Tile]:
        return self._joining.places

    def needs(self, tile: Tile) -> Sequence[Tile]:
        beyond = self.REACH[2]
        return [
            one for one in self.grid.around(tile) if one.row <= tile.row + beyond and one.column <= tile.column + beyond
        ]

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        return digest(self.NAME, self._joining.key(self._geometry.site(tile, inputs, *self.REACH)))


class Seams(_Round):
    """Mends the seams to a tile's left and below it. Whoever needs one would do so too, but not only once."""

    NAME, REACH = "seams", (1, 1, 0)

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        for upright in (True, False):
            self._joining.joiner(cancellation).seam(tile, inputs, upright)
        return Made(None)


class Corners(_Round):
    """Likewise, for the corner at a tile's lower left."""

    NAME, REACH = "corners", (1, 1, 0)

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        self._joining.joiner(cancellation).corner(tile, inputs)
        return Made(None)


class Trace(_Round):
    """Gives a tile's block."""

    NAME, REACH = "tracing", (1, 1, 1)

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        return digest(super().situation(tile, inputs), self._parts_assists)

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        if not (reused := self.holds(key := self.situation(tile, inputs))):
            drawn = self._joining.task.shapes if self._parts_assists else None
            block = self._joining.joiner(cancellation).block(tile, inputs, drawn)
            if not (block.counts.mask.polygons or block.counts.places_mended):
                return Made(None)
            self._store.put_piece(key, block.encode())
        return Made(key, reused)

    @property
    def _parts_assists(self) -> bool:
        return bool(self._joining.task.spec.mask.assist_layer) and not self._joining.task.moved
