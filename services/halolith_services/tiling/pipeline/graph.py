"""What a graph of stages is, and how each result in it gets its key."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.tiles.grid import Grid, Tile


class Task(NamedTuple):
    """One stage for one tile."""

    stage: Stage
    tile: Tile

    @property
    def cost_s(self) -> float:
        """Roughly how many core-seconds it takes."""
        return self.stage.cost_s_per_nm2 * self.stage.grid.box_nm(self.tile.window).area()


class Inputs(list[tuple[Any, Task]]):
    """An argument that stands for the results of earlier tasks, each with a label that says where it lies.

    The function gets pairs of a label and a result, less those of tasks that made nothing.
    """


class Call:
    """A function and its arguments. The function may read nothing else, so these decide its result.

    A `Task` among them stands for its result, or for None if it made nothing. Any other argument's `repr` goes into
    the key. That must hold all that matters and leave out where the tile lies, so that equal tiles get equal keys.
    """

    def __init__(self, function: Callable[..., object], *arguments: object, always: bool = False) -> None:
        """Unless it runs `always`, it has nothing to do if its first argument that names tasks has nothing."""
        self._function, self._arguments = function, arguments
        named = [
            [one] if isinstance(one, Task) else [task for _, task in one]
            for one in arguments
            if isinstance(one, Task | Inputs)
        ]
        self.inputs, self._essential = list(chain(*named)), named[0] if named and not always else None

    def key(self, stage: Stage, key: Callable[[Task], str]) -> str:
        """The key of its result, given those of its inputs. Empty if there is nothing to do."""
        if self._essential is not None and not any(map(key, self._essential)):
            return ""
        return key_of(stage.name, self._function.__name__, *self._with(lambda task: key(task) or None))

    def run(self, result: Callable[[Task], object]) -> Any:
        """Its result, given those of its inputs. None if there is nothing in the tile."""
        return self._function(*self._with(result))

    def _with(self, value: Callable[[Task], object]) -> Iterator[object]:
        for one in self._arguments:
            if isinstance(one, Inputs):
                yield [(label, found) for label, task in one if (found := value(task)) is not None]
            else:
                yield value(one) if isinstance(one, Task) else one


@dataclass(frozen=True, eq=False)
class Stage:
    """One thing that is done for each tile of a grid."""

    name: str
    """One word for people to read."""
    grid: Grid
    gives: Any
    """The type of its results, with `encode` and `decode` for storing them."""
    cost_s_per_nm2: float
    """Of a tile's window."""
    model: str | None
    """The model that it mostly waits for, if any."""
    call: Callable[[Tile], Call | None]

    def __call__(self, tile: Tile) -> Task:
        return Task(self, tile)


@dataclass
class Graph:
    """The stages of a job or an evaluation, each after those that it reads."""

    run: str = ""
    """A digest that two graphs share exactly when all their results are the same."""
    request: pb.JobSpec | pb.EvaluateMaskRequest | None = None
    """What another process needs to build the same graph."""
    stages: list[Stage] = field(default_factory=list)
    keys: dict[Task, str] = field(default_factory=dict)
    """Those that are known so far."""

    def stage(
        self, name: str, grid: Grid, gives: type, cost_s: float = 0, model: str | None = None
    ) -> Callable[[Callable[[Tile], Call | None]], Stage]:
        """A decorator that adds a stage, from a function that says what to call for a tile. See `costs`."""

        def add(call: Callable[[Tile], Call | None]) -> Stage:
            self.stages.append(Stage(name, grid, gives, cost_s / grid.node.resolution_nm**2, model, call))
            return self.stages[-1]

        return add

    def key(self, task: Task) -> str:
        """The key of a task's result, found without running or reading anything. Empty if it has nothing to do."""
        if task not in self.keys:
            call = task.stage.call(task.tile)
            self.keys[task] = call.key(task.stage, self.key) if call else ""
        return self.keys[task]

    def inputs(self, task: Task) -> Sequence[Task]:
        """The tasks whose results a task reads, in the order that it declares them."""
        call = task.stage.call(task.tile)
        return call.inputs if call else ()
