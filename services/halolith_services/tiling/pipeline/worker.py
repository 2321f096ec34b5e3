"""Running steps for another tiler."""

from __future__ import annotations

import contextvars

from halolith.errors import NotReadyError, require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import on_notice
from halolith_services.tiling.pipeline.recipes import Recipes
from halolith_services.tiling.pipeline.step import Work
from halolith_services.tiling.pipeline.workers import Crew
from halolith_services.tiling.tiles.grid import Grid, Tile

_WORK_HELD = 6


class Worker:
    """It plans the work again for itself, and keeps nothing that it could not make again."""

    def __init__(self, recipes: Recipes, crew: Crew) -> None:
        self._recipes, self._crew = recipes, crew
        self._planned: OnceCache[Work] = OnceCache("plans", _WORK_HELD)

    def run(self, request: pb.RunStepRequest, cancellation: Cancellation) -> pb.RunStepResponse:
        work, notices = self._planned.get(request.run, lambda: self._plan(request)), list[str]()
        require(request.step < len(work.steps), "step", f"this work has {len(work.steps)} steps")
        step = work.steps[request.step]
        inputs = {_tile((step.source or step).grid, one.tile): one.key for one in request.inputs}
        self._crew.staff(self._crew.size)
        context = contextvars.copy_context()
        context.run(on_notice.set, notices.append)
        made = context.run(self._crew.run, work, step, _tile(step.grid, request.tile), inputs, cancellation)
        return pb.RunStepResponse(key=made.key or "", reused=made.reused, notices=notices)

    def _plan(self, request: pb.RunStepRequest) -> Work:
        if request.HasField("job"):
            work: Work = self._recipes.of_job(self._recipes.planning.task(request.job, Cancellation()))
        else:
            work = self._recipes.of_evaluation(request.evaluation)[0]
        if work.run != request.run:
            raise NotReadyError("this worker would give other results than its tiler: run the same release on both")
        return work


def _tile(grid: Grid, index: pb.TileIndex) -> Tile:
    require(index.row < len(grid.rows) and index.column < len(grid.columns), "tile", "the grid has no such tile")
    return grid.at(index.row, index.column)
