"""A job's flow as sections: one for a layout, for each of its exposures, or for each part of a die and the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.types import Placement
from halolith_services.tiling.flow.graph import Graph, Product, Task
from halolith_services.tiling.flow.job_plan import JobPlan, OutskirtsPlan
from halolith_services.tiling.flow.products import Findings, Records
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.verify.check import Check

Marks = Mapping[Grid, NDArray[np.bool_]]
"""Some tiles of each of some grids, as arrays `[row, column]`."""


@dataclass(frozen=True, eq=False)
class Section:
    """The flow that follows one plan, from its target to its records and findings."""

    plan: JobPlan
    records: Records
    findings: Findings | None
    check: Check | None
    copies: Sequence[Placement] | None = None
    """Of a part: where it lies in the layout, in steps of the mask grid. Any other section lies in place."""

    @cached_property
    def products(self) -> list[Product[Any]]:
        """The stored ones that are made for its own tiles. The first solves them."""
        grids = self.plan.grid, self.check and self.check.grid
        return [one for one in Graph(*filter(None, (self.records, self.findings))).products if one.grid in grids]

    @property
    def places(self) -> Sequence[Placement]:
        """Where it lies, once for each copy."""
        return self.copies or [Placement()]

    def placed(self, tile: GridTile) -> Sequence[Placement] | None:
        """Where a tile's block is placed as a cell. None if its records lie in the mask's own cell."""
        origin = self.plan.cell_origin(tile)
        if origin is None:
            return self.copies
        return [one * Placement(origin) for one in self.places]

    def finals(self, among: Marks | None = None) -> list[Task]:
        """The tasks whose results make up its records and findings, or those `among` some tiles."""
        return [
            product(tile)
            for product, marks in self._wanted.items()
            for tile in product.grid.where(marks & among[product.grid] if among else marks)
        ]

    @cached_property
    def _wanted(self) -> dict[Product[Any], NDArray[np.bool_]]:
        found: dict[Product[Any], NDArray[np.bool_]] = {self.records: self.plan.grid.marked(self.plan.reached)}
        return found | ({self.findings: self.plan.checked(self.findings.grid)} if self.findings else {})


@dataclass(frozen=True)
class JobFlow:
    """A job's sections, with their graph. The last is the one that spans the layout."""

    plan: JobPlan
    graph: Graph
    sections: Sequence[Section]
    unverified_reason: str
    decomposition: pb.Decomposition | None
    """With several exposures, there is a section for each, and the last also has the check of them all."""

    @property
    def is_divided(self) -> bool:
        """Whether its layout is divided into parts and outskirts."""
        return isinstance(self.sections[-1].plan, OutskirtsPlan)

    def finals(self, among: Marks | None = None) -> list[Task]:
        """The tasks whose results make up the mask file and the verdict, or those `among` some tiles."""
        return [task for one in self.sections for task in one.finals(among)]

    def tile_count(self, among: Marks | None = None) -> int:
        """How many tiles it has, or has `among` some. A part's count once for each of its copies."""
        grids = ((one.plan.grid, len(one.places)) for one in self.sections)
        return sum(copies * (int(among[grid].sum()) if among else len(grid)) for grid, copies in grids)

    def section_of(self, task: Task) -> Section | None:
        """The section whose tile a task is for. A profile belongs to none."""
        return self._by_product.get(task.product)

    def is_solving(self, task: Task) -> bool:
        """Whether a task is the first for its tile."""
        return (section := self.section_of(task)) is not None and task.product is section.products[0]

    @cached_property
    def _by_product(self) -> dict[Product[Any], Section]:
        return {product: one for one in self.sections for product in one.products}
