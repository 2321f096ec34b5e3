"""Which shard has which tile. Every shard works it out for itself, from the plan alone."""

from __future__ import annotations

from collections import Counter
from functools import partial
from itertools import pairwise

import numpy as np

from halolith.contract.moves import Floats, Indices
from halolith_services.tiling.flow.graph import Graph, Task
from halolith_services.tiling.flow.sections import JobFlow, Section
from halolith_services.tiling.tiles.grid import Grid

_LEAST_SHARE = 1e-3  # of a tile's cost, which a copy takes for being listed
_SLIVER = 0.02  # of a shard's share: no part is split for less


class Partition:
    """The job's tiles and those of its check, cut into compact shares of equal cost that lie over one another.

    A section that spans the layout is spread over all shards. A die's parts are laid end to end by their cost, and
    that line is cut evenly, so that few parts are split. `owners` has the index of each tile's shard, as an array
    `[row, column]` for each grid.
    """

    def __init__(self, job: JobFlow, count: int) -> None:
        self._costs_s, self._places_nm, self.owners = dict[Grid, Floats](), dict[Grid, Floats](), dict[Grid, Indices]()
        parts = [self._weigh(one, job.graph) for one in job.sections if one.copies]
        for spanning in (one for one in job.sections if not one.copies):
            self._halve(self._weigh(spanning, job.graph), dict.fromkeys(range(count), 1.0))
        ends = np.cumsum([0, *(sum(self._costs_s[grid].sum() for grid in one) for one in parts)])
        for tiles, (start, stop) in zip(parts, pairwise(ends * (count / max(ends[-1], 1e-9))), strict=True):
            shares = {at: min(stop, at + 1) - max(start, at) for at in range(int(start), min(int(stop) + 1, count))}
            self._halve(
                tiles,
                {at: share for at, share in shares.items() if share > _SLIVER}
                or {min(int((start + stop) / 2), count - 1): 1},
            )
        self.mean_cost_s = sum(costs_s.sum() for costs_s in self._costs_s.values()) / count
        self.working = {
            int(one)
            for grid, costs_s in self._costs_s.items()
            for one in np.unique(self.owners[grid].ravel()[costs_s > 0])
        }
        """The shards that have anything to do."""

    def owner(self, task: Task) -> int | None:
        """The index of the shard that a task belongs to. A profile belongs to none."""
        owners = self.owners.get(task.product.grid)
        return None if owners is None else int(owners[task.tile.row, task.tile.column])

    def _weigh(self, section: Section, graph: Graph) -> dict[Grid, Indices]:
        """Note the cost of each tile of a section's grids, and give all those tiles."""
        plan, products = section.plan, section.products
        new = plan.grid.marked(plan.occupied).astype(float)
        copies = Counter(keys := [graph.key(products[0](tile)) for tile in plan.repeating])
        for tile, key in zip(plan.repeating, keys, strict=True):  # each costs its share of the one that is solved
            new[tile.row, tile.column] = max(1 / copies[key], _LEAST_SHARE)
        for grid in (grids := dict.fromkeys(product.grid for product in products)):
            (ys, xs), under = grid.spans_nm(), partial(grid.summed_under, plan.grid)
            share = new if grid is plan.grid else plan.checked(grid) * under(new) / under(np.ones_like(new)).clip(1)
            rate = sum(product.cost_s_per_nm2 for product in products if product.grid is grid)
            self._costs_s[grid] = (rate * np.outer(ys[3] - ys[2], xs[3] - xs[2]) * share).ravel()
            self._places_nm[grid] = np.reshape(np.meshgrid(xs[0], ys[0]), (2, -1))
            self.owners[grid] = np.zeros(share.shape, np.int64)
        return {grid: np.arange(len(grid)) for grid in grids}

    def _halve(self, tiles: dict[Grid, Indices], shares: dict[int, float]) -> None:
        """Share some tiles of each grid among some shards, by cutting across their longer side."""
        if len(shares) == 1 or not any(map(len, tiles.values())):
            for grid, own in tiles.items():
                self.owners[grid].flat[own] = min(shares)
            return
        (grid, own), lower, upper = next(iter(tiles.items())), dict[Grid, Indices](), dict[Grid, Indices]()
        xs, ys = self._places_nm[grid][:, own[self._costs_s[grid][own] > 0]]
        order, pairs = -1 if len(xs) and np.ptp(xs) > np.ptp(ys) else 1, list(shares.items())
        first, second = dict(pairs[: len(pairs) // 2]), dict(pairs[len(pairs) // 2 :])
        for grid, own in tiles.items():
            own = own[np.lexsort(self._places_nm[grid][::order, own])]
            costs_s = self._costs_s[grid][own]
            cut = np.searchsorted(
                costs_s.cumsum() - costs_s / 2, costs_s.sum() * sum(first.values()) / sum(shares.values())
            )
            lower[grid], upper[grid] = own[:cut], own[cut:]
        self._halve(lower, first)
        self._halve(upper, second)
