"""How a flow's work hangs together: products, their tasks, what each task calls, and the key of each result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.tiles.grid import Grid, GridTile

T_co = TypeVar("T_co", covariant=True)

_RUN_DIGITS = 16  # a batch run is listed under these as its job id
_CALLS_HELD = 256  # a task's key and its inputs are asked for close together


@dataclass(frozen=True, eq=False)
class Product(Generic[T_co]):
    """What one stage makes: a result for each tile of a grid. Nothing runs until a result is wanted."""

    stage: str
    """The stage's name: one word, as progress shows it."""
    grid: Grid
    call: Callable[[GridTile], Call | None]
    """Says what gives a tile's result. None if the tile has none."""
    reads: Sequence[Product[Any]] = ()
    stored_as: type[Any] | None = None
    """The class that can `encode` and `decode` a result. Without one, whichever task reads a result makes it."""
    cost_s: float = 0
    """In core-seconds for each square λ/NA of a tile's window."""
    model: str | None = None
    """The model that it mostly waits for. Without one, it is polygon work."""

    def __call__(self, tile: GridTile) -> Task:
        return Task(self, tile)

    @property
    def cost_s_per_nm2(self) -> float:
        """Its cost for each nm² of a tile's window."""
        return self.cost_s / self.grid.node.resolution_nm**2


class Task(NamedTuple):
    """The making of one product for one tile."""

    product: Product[Any]
    tile: GridTile

    def call(self) -> Call | None:
        """What gives its result, if it has one."""
        return self.product.call(self.tile)

    @property
    def cost_s(self) -> float:
        """Roughly how many core-seconds it takes."""
        return self.product.cost_s_per_nm2 * self.product.grid.box_nm(self.tile.window).area()


class Inputs(list[tuple[Any, Task]]):
    """An argument that stands for the stored results of some tasks, each with a label that says where it lies.

    The function gets pairs of a label and a result, less those of tasks that made nothing.
    """


class Call:
    """A function and its arguments. The function may read nothing else, so these decide its result.

    A `Task` among them stands for its result, or for None if it made nothing. Any other argument's `repr` goes into
    the key. That must hold all that matters and leave out where the tile lies, so that equal tiles get equal keys.
    """

    def __init__(
        self, function: Callable[..., object], *arguments: object, always: bool = False, on_any: bool = False
    ) -> None:
        """Unless it runs `always`, it has nothing to do if its first argument that names results has none.

        One that runs `on_any` result has something to do if any such argument has one.
        """
        self._function, self._always, self._deciding = function, always, None if on_any else 1
        self._arguments = [
            one.call() if isinstance(one, Task) and not one.product.stored_as else one for one in arguments
        ]

    @property
    def inputs(self) -> list[Task]:
        """The tasks whose stored results it reads, in order."""
        return [task for one in self._arguments for task in (one.inputs if isinstance(one, Call) else _named_by(one))]

    def key(self, stage: str, key: Callable[[Task], str]) -> str:
        """The key of its result, given those of its inputs. Empty if there is nothing to do."""
        values = list(self._with(lambda task: key(task) or None, lambda call: call.key("", key)))
        found = [its for one, its in zip(self._arguments, values, strict=True) if isinstance(one, Task | Inputs | Call)]
        if found and not (self._always or any(found[: self._deciding])):
            return ""
        return key_of(stage, self._function.__name__, *values)

    def run(self, result: Callable[[Task], object]) -> Any:
        """Its result, given those of its inputs. None if there is nothing in the tile."""
        return self._function(*self._with(result, lambda call: call.run(result)))

    def _with(self, of_task: Callable[[Task], object], of_call: Callable[[Call], object]) -> Iterator[object]:
        for one in self._arguments:
            if isinstance(one, Inputs):
                yield [(label, found) for label, task in one if (found := of_task(task)) is not None]
            elif isinstance(one, Call):
                yield of_call(one)
            else:
                yield of_task(one) if isinstance(one, Task) else one


def _named_by(argument: object) -> list[Task]:
    if isinstance(argument, Inputs):
        return [task for _, task in argument]
    return [argument] if isinstance(argument, Task) else []


class Graph:
    """Some wanted products with all that they read, and the keys of their results."""

    def __init__(
        self, *wanted: Product[Any], work: pb.RunStepRequest | None = None, facts: Sequence[object] = ()
    ) -> None:
        """From the `work`, another process can build the same graph. With some `facts`, it decides all the results."""
        self._wanted, self.work = wanted, work or pb.RunStepRequest()
        self.run = key_of(self.work, *facts)[:_RUN_DIGITS]
        """Two graphs share this digest exactly when all their results are the same."""
        self.keys: dict[Task, str] = {}
        """Those that are known so far."""
        self._call = lru_cache(_CALLS_HELD)(Task.call)

    @cached_property
    def products(self) -> list[Product[Any]]:
        """Those that are stored, each after those that it reads."""
        found: dict[Product[Any], None] = {}

        def add(products: Sequence[Product[Any]]) -> None:
            for one in products:
                if one not in found:
                    add(one.reads)
                    found[one] = None

        add(self._wanted)
        return [one for one in found if one.stored_as]

    @cached_property
    def index(self) -> dict[Product[Any], int]:
        """Where each comes among those."""
        return {one: at for at, one in enumerate(self.products)}

    @cached_property
    def stages(self) -> list[str]:
        """The names of their stages, from the earliest. One that several have counts where it is wanted last."""
        return [*dict.fromkeys(one.stage for one in reversed(self.products))][::-1]

    def key(self, task: Task) -> str:
        """The key of a task's result, found without running or reading anything. Empty if it has nothing to do."""
        if task not in self.keys:
            call = self._call(task)
            self.keys[task] = call.key(task.product.stage, self.key) if call else ""
        return self.keys[task]

    def inputs(self, task: Task) -> Sequence[Task]:
        """The tasks whose stored results a task reads, in the order that it names them."""
        call = self._call(task)
        return call.inputs if call else ()
