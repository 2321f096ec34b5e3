"""What a tile asks of a GPU, counted on torch's CPU device."""

from __future__ import annotations

from collections import Counter

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.bench import Bench, Table
from halolith.contract.outline import Outline
from halolith_services.geometry.raster import filled
from halolith_services.inference.model import Tile
from halolith_services.inference.registry import create_model
from halolith_services.process.catalogue import NODES

_FREE = ("empty", "lift_fresh", "_unsafe_view", "detach", "scalar_tensor")  # these start nothing on a device


class Counting(TorchDispatchMode):
    """Counts torch's operations, but for views and allocations."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter[str]()

    def __torch_dispatch__(self, operation, types, arguments, keywords=None):
        if not (operation.is_view or operation.__name__.startswith(_FREE)):
            self.counts[operation.__name__] += 1
        return operation(*arguments, **keywords or {})


def operations(bench: Bench) -> Table:
    """The count does not depend on the tile's size, or on how many tiles are in a batch."""
    yield "model", "operations for a tile"
    wire = Outline.of([np.array([(400, 480), (400, 560), (1600, 560), (1600, 480)], float)])
    tile = Tile(filled(wire, 256, 256, 8), NODES["45nm"], 8, outline=wire)
    for name in ("multiscale-ilt", "edge-opc"):
        (model := create_model(name)).setup("cpu:0")
        with Counting() as counting:
            model.predict(tile, model.Settings())
        yield f"`{name}`", f"{counting.counts.total():,}"
