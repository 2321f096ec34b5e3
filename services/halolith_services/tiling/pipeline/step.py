"""What a step is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.grid import Grid, Tile

REVISION = 2
"""In the key of every piece. Raise it when equal inputs come to give other pieces."""

Inputs = Mapping[Tile, str]
"""The keys of an earlier step's results. A tile for which it made nothing is left out."""


@dataclass(frozen=True)
class Made:
    key: str | None
    """Of the result in the job folder. None where there is nothing in the tile."""
    reused: bool = False


class Step(ABC):
    """It reads from the job folder and writes to it, and its results do not depend on who runs it."""

    NAME: ClassVar[str]
    """One word for people to read."""
    NEEDS_NO_INPUT: ClassVar[bool] = False
    """Whether it has work where its source made nothing."""

    def __init__(self, grid: Grid, store: Store, source: Step | None = None, model: str | None = None) -> None:
        """It takes the results of `source`. Given a `model`, it mostly waits for that."""
        self.grid, self.source, self.model, self._store = grid, source, model, store

    @cached_property
    def places(self) -> Sequence[Tile]:
        """The tiles where it may have work, in order."""
        assert self.source
        return self.source.places

    def needs(self, tile: Tile) -> Sequence[Tile]:
        """The tiles of the source whose results it takes."""
        return [tile] if self.source else []

    @abstractmethod
    def situation(self, tile: Tile, inputs: Inputs) -> str:
        """A digest that is quick to find. Of the tiles of one job that share it, only one is run."""

    @abstractmethod
    def run(self, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made: ...

    def holds(self, key: str) -> bool:
        """Whether a result is there, and sound."""
        return self._store.has_piece(key)


@dataclass(frozen=True)
class Work:
    """The steps of a job or an evaluation, and what it takes for another process to make the same."""

    run: str
    """Equal for work whose every result is."""
    request: pb.JobSpec | pb.EvaluateMaskRequest
    steps: Sequence[Step]


def as_they_lie(tile: Tile, inputs: Inputs) -> list[tuple[int, int, str]]:
    """The inputs by their places from a tile of the same grid."""
    return [(one.core.x0 - tile.core.x0, one.core.y0 - tile.core.y0, key) for one, key in sorted(inputs.items())]
