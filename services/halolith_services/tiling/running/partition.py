"""Which shard has which tile. Every shard works it out for itself, from the plan alone."""

from __future__ import annotations

from collections import Counter
from functools import partial

import numpy as np

from halolith.contract.moves import Floats, Indices
from halolith_services.tiling.flow.graph import Task
from halolith_services.tiling.flow.planning import JobFlow
from halolith_services.tiling.tiles.grid import Grid

_LEAST_SHARE = 1e-3  # of a tile's cost, which a copy takes for being listed


class Partition:
    """The job's tiles and those of its check, cut into compact shares of equal cost that lie over one another.

    `owners` has the index of each tile's shard, as an array `[row, column]` for each grid.
    """

    def __init__(self, job: JobFlow, count: int) -> None:
        graph, plan = job.graph, job.plan
        new = plan.grid.marked(plan.occupied).astype(float)
        copies = Counter(keys := [graph.key(graph.products[0](tile)) for tile in plan.repeating])
        for tile, key in zip(plan.repeating, keys, strict=True):  # each costs its share of the one that is solved
            new[tile.row, tile.column] = max(1 / copies[key], _LEAST_SHARE)

        self._costs_s, self._places_nm, self.owners = dict[Grid, Floats](), dict[Grid, Floats](), dict[Grid, Indices]()
        for grid in dict.fromkeys(product.grid for product in graph.products):
            (ys, xs), under = grid.spans_nm(), partial(grid.summed_under, plan.grid)
            share = new if grid is plan.grid else under(new) / under(np.ones_like(new)).clip(1)
            rate = sum(product.cost_s_per_nm2 for product in graph.products if product.grid is grid)
            self._costs_s[grid] = (rate * np.outer(ys[3] - ys[2], xs[3] - xs[2]) * share).ravel()
            self._places_nm[grid] = np.reshape(np.meshgrid(xs[0], ys[0]), (2, -1))
            self.owners[grid] = np.zeros(share.shape, np.int64)
        self._halve({grid: np.arange(len(grid)) for grid in self.owners}, 0, count)
        self.mean_cost_s = sum(costs_s.sum() for costs_s in self._costs_s.values()) / count
        self.working = {
            int(one)
            for grid, costs_s in self._costs_s.items()
            for one in np.unique(self.owners[grid].ravel()[costs_s > 0])
        }
        """The shards that have anything to do."""

    def owner(self, task: Task) -> int:
        """The index of the shard that a task belongs to."""
        return int(self.owners[task.product.grid][task.tile.row, task.tile.column])

    def _halve(self, tiles: dict[Grid, Indices], first: int, count: int) -> None:
        """Share some tiles of each grid among the shards from `first` on, by cutting across their longer side."""
        if count == 1 or not any(map(len, tiles.values())):
            for grid, own in tiles.items():
                self.owners[grid].flat[own] = first
            return
        (grid, own), lower, upper = next(iter(tiles.items())), dict[Grid, Indices](), dict[Grid, Indices]()
        xs, ys = self._places_nm[grid][:, own[self._costs_s[grid][own] > 0]]
        order = -1 if len(xs) and np.ptp(xs) > np.ptp(ys) else 1
        for grid, own in tiles.items():
            own = own[np.lexsort(self._places_nm[grid][::order, own])]
            costs_s = self._costs_s[grid][own]
            cut = np.searchsorted(costs_s.cumsum() - costs_s / 2, costs_s.sum() * (count // 2) / count)
            lower[grid], upper[grid] = own[:cut], own[cut:]
        self._halve(lower, first, count // 2)
        self._halve(upper, first + count // 2, count - count // 2)
