"""How well polygon work overlaps the model's, with a stand-in model that sleeps."""

from __future__ import annotations

import time
from pathlib import Path
from unittest.mock import patch

from benchmarks.bench import Bench, Table, figure
from halolith import Client, Options
from halolith_services.inference.model import Footprint, Tile
from halolith_services.inference.models.dummies import Identity
from tests.support import scattered_boxes, write_layout

_WORKERS, _SIDE_NM = 2, 40_000
_OPTIONS = Options(node="7nm", model="dummy-identity", tile_size=320)


def overlap(bench: Bench) -> Table:
    yield "tiles", "the model alone (s)", "polygon work alone (s)", "the job (s)", "over the longer"
    square = scattered_boxes(12_000, _SIDE_NM)
    beside = [(x0 + _SIDE_NM, y0, x1 + _SIDE_NM, y1) for x0, y0, x1, y1 in scattered_boxes(12_000, _SIDE_NM, seed=1)]
    for boxes, shares in ((square, (0.5, 1, 2)), (square + beside, (1,))):
        layout = write_layout(bench.scratch / "wires.gds", boxes)
        alone_s, tiles = min(_timed(bench, layout, 0) for _ in range(2))
        for share in shares:
            both_s = _timed(bench, layout, share * alone_s * _WORKERS / tiles)[0]
            yield f"{tiles:,}", *map(figure, (share * alone_s, alone_s, both_s, both_s / alone_s / max(share, 1)))


def _timed(bench: Bench, layout: Path, sleep_s: float) -> tuple[float, int]:
    def predict(_: Identity, tile: Tile, settings: object) -> object:
        time.sleep(sleep_s)
        return tile.target

    with (
        patch.multiple(Identity, predict=predict, footprint=lambda *_: Footprint(0, can_mend=True)),
        Client(workers=_WORKERS) as client,
    ):
        result = client.optimize(layout, bench.mask, _OPTIONS)
    return result.seconds, result.job.tiles_solved
