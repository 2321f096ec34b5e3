"""Which shard has which tile. Every shard works it out for itself, from the plan alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from halolith_services.tiling.pipeline.graph import Task
from halolith_services.tiling.pipeline.stages import JobStages
from halolith_services.tiling.tiles.grid import Grid

Indices = NDArray[np.int64]

_LEAST_SHARE = 1e-3  # of a tile's cost, which a copy takes for being listed


class Partition:
    """The job's tiles and those of its check, cut into compact shares of equal cost that lie over one another."""

    def __init__(self, job: JobStages, count: int) -> None:
        graph, plan = job.graph, job.plan
        self._grids = list(dict.fromkeys(stage.grid for stage in graph.stages))
        middles = [
            [np.array([sum(span[:2]) / 2 * grid.pixel_nm for span in spans]) for spans in (grid.rows, grid.columns)]
            for grid in self._grids
        ]

        # A tile that has copies costs only its share of the one that is solved.
        keys = {tile: graph.key(graph.stages[0](tile)) for tile in plan.repeating}
        copies, new = Counter(keys.values()), np.zeros((len(plan.grid.rows), len(plan.grid.columns)))
        for tile in plan.occupied:
            new[tile.row, tile.column] = max(1 / copies[keys[tile]], _LEAST_SHARE) if tile in keys else 1

        self._costs_s, self._places = [], []
        for grid, (ys, xs) in zip(self._grids, middles, strict=True):
            under = np.ix_(
                *(
                    np.searchsorted((main[:-1] + main[1:]) / 2, own)
                    for own, main in zip((ys, xs), middles[0], strict=True)
                )
            )
            rate = sum(stage.cost_s_per_nm2 for stage in graph.stages if stage.grid is grid)
            self._costs_s.append((rate * _window_areas_nm2(grid) * new[under]).ravel())
            self._places.append(np.stack(np.meshgrid(xs, ys)).reshape(2, -1))
        self._owners = [np.zeros(len(grid), np.int64) for grid in self._grids]
        self._halve([np.arange(len(grid)) for grid in self._grids], 0, count)
        self.mean_cost_s = sum(costs.sum() for costs in self._costs_s) / count

    def owner(self, task: Task) -> int:
        """The index of the shard that a task belongs to."""
        grid = task.stage.grid
        return int(self._owners[self._grids.index(grid)][task.tile.row * len(grid.columns) + task.tile.column])

    def tiles_of(self, index: int) -> int:
        """How many of the job's tiles a shard has, empty ones included."""
        return int((self._owners[0] == index).sum())

    def _halve(self, tiles: Sequence[Indices], first: int, count: int) -> None:
        """Share some tiles of each grid among the shards from `first` on, by cutting across their longer side."""
        for owners, own in zip(self._owners, tiles, strict=True):
            owners[own] = first
        if count == 1 or not any(map(len, tiles)):
            return
        places = self._places[0][:, tiles[0][self._costs_s[0][tiles[0]] > 0]]
        order = slice(None, None, -1 if places.size and np.ptp(places[0]) > np.ptp(places[1]) else 1)
        halves = []
        for own, places, costs_s in zip(tiles, self._places, self._costs_s, strict=True):
            own = own[np.lexsort(places[order][:, own])]
            costs_s = costs_s[own]
            halves.append(
                np.split(own, [np.searchsorted(costs_s.cumsum() - costs_s / 2, costs_s.sum() * (count // 2) / count)])
            )
        self._halve([lower for lower, _ in halves], first, count // 2)
        self._halve([upper for _, upper in halves], first + count // 2, count - count // 2)


def _window_areas_nm2(grid: Grid) -> NDArray[np.floating]:
    heights, widths = (
        [span.window_stop_px - span.window_start_px for span in spans] for spans in (grid.rows, grid.columns)
    )
    return np.outer(heights, widths) * grid.pixel_nm**2
