"""The steps that score a mask: a job's own, or any that is uploaded."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.pipeline.step import REVISION, Inputs, Made, Step
from halolith_services.tiling.pipeline.writing import Encode
from halolith_services.tiling.storage.store import Store, digest
from halolith_services.tiling.tiles.grid import Tile
from halolith_services.tiling.verify.findings import decoded, encoded
from halolith_services.tiling.verify.scorer import Scorer
from halolith_services.tiling.verify.tally import Tally


class _Score(Step):
    """Gives the findings on each mask in a tile."""

    def __init__(self, scorer: Scorer, store: Store, source: Step | None = None) -> None:
        super().__init__(scorer.grid, store, source)
        self.scorer = scorer

    @abstractmethod
    def _masks(self, inputs: Inputs) -> Sequence[Polygons]: ...

    @abstractmethod
    def _likeness(self, tile: Tile, inputs: Inputs) -> object:
        """Equal where the masks are, within the window."""

    def situation(self, tile: Tile, inputs: Inputs) -> str:
        if not self.scorer.repeated(tile):
            return digest(self.NAME, tile.row, tile.column)
        return digest(self.scorer.likeness(tile), self._likeness(tile, inputs))

    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        if (scene := self.scorer.scene(tile, self._masks(inputs))) is None:
            return Made(None)
        with self._store.turn(key := digest(REVISION, scene.digest)):
            if not (reused := self.holds(key)):
                self._store.put_piece(key, encoded(self.scorer.score(scene, cancellation)))
        return Made(key, reused)

    def add_up(self, results: Mapping[Tile, str], tallies: Sequence[Tally]) -> None:
        corners_nm = defaultdict(list)
        for tile, key in sorted(results.items()):
            corner = self.grid.box_nm(tile.core).p1
            corners_nm[key].append((corner.x, corner.y))
        for key, places in corners_nm.items():
            for tally, findings in zip(tallies, decoded(self._store.piece(key)), strict=True):
                tally.add(findings, np.array(places))


class Verify(_Score):
    NAME, NEEDS_NO_INPUT = "verifying", True

    def __init__(self, scorer: Scorer, store: Store, source: Encode) -> None:
        super().__init__(scorer, store, source)
        self._written = source

    @cached_property
    def places(self) -> Sequence[Tile]:
        boxes_nm = (self._written.grid.box_nm(tile.core) for tile in self._written.places)
        under_mask = {tile for box_nm in boxes_nm for tile in self.grid.covering(self.grid.area_of(box_nm))}
        return sorted(under_mask.union(self.grid.occupied(self.scorer.drawn.any_within)))

    def needs(self, tile: Tile) -> Sequence[Tile]:
        grid = self._written.grid
        return grid.covering(grid.area_of(self.grid.box_nm(tile.window)).grown(1))

    def _masks(self, inputs: Inputs) -> Sequence[Polygons]:
        return [self._written.read_back(inputs)]

    def _likeness(self, tile: Tile, inputs: Inputs) -> object:
        corner, grid = self.grid.box_nm(tile.core).p1, self._written.grid
        apart = ((grid.box_nm(one.core).p1 - corner, key) for one, key in sorted(inputs.items()))
        return [(round(by.x, 3), round(by.y, 3), key) for by, key in apart]


class Evaluate(_Score):
    """Scores a mask, and its target as drawn."""

    NAME = "scoring"

    def __init__(self, scorer: Scorer, store: Store, mask: Polygons, target: Polygons) -> None:
        super().__init__(scorer, store)
        self._both = (mask, target)

    @cached_property
    def places(self) -> Sequence[Tile]:
        return self.grid.occupied(lambda box: any(one.any_within(box) for one in (self.scorer.aim, *self._both)))

    def _masks(self, inputs: Inputs) -> Sequence[Polygons]:
        return self._both

    def _likeness(self, tile: Tile, inputs: Inputs) -> object:
        return self._both[0].signature(self.grid.box_nm(tile.window))
