"""Running tasks for another tiler."""

from __future__ import annotations

import contextvars

from halolith.errors import NotReadyError, require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import on_notice
from halolith_services.tiling.flow.evaluation_flows import evaluation_flow
from halolith_services.tiling.flow.job_flows import Sections
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.flow.print_planning import check_flow, contour_flow
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.storage.store import Store

_GRAPHS_HELD = 6


class Worker:
    """The far end of RunStep. It builds the graph again for itself, and keeps nothing that it could not make again."""

    def __init__(self, planning: Planning, store: Store, workers: Workers) -> None:
        self._planning, self._store, self._workers = planning, store, workers
        self._planned: OnceCache[Results] = OnceCache("plans", _GRAPHS_HELD)

    def run(self, request: pb.RunStepRequest, cancellation: Cancellation) -> pb.RunStepResponse:
        """Run one task, here or in a helper process."""
        results, notices = self._planned.get(request.run, lambda: self._plan(request)), list[str]()
        require(request.step < len(products := results.graph.products), "step", f"this work has {len(products)} stages")
        product = products[request.step]
        task = product(product.grid.tile_from(request.tile))
        self._workers.start(self._workers.size)
        context = contextvars.copy_context()
        context.run(on_notice.set, notices.append)
        key = context.run(self._workers.run, results, task, [one.key for one in request.inputs], cancellation)
        spent = self._store.pace.take_counts()
        return pb.RunStepResponse(
            key=key, notices=notices, storage_reads=spent["reads"], storage_writes=spent["writes"]
        )

    def _plan(self, request: pb.RunStepRequest) -> Results:
        planning = self._planning
        match request.WhichOneof("work"):
            case "job":
                plan = planning.job(request.job, Cancellation())
                graph = Sections(planning, plan, lambda *_: None, Cancellation()).flow().graph
            case "contours":
                graph = contour_flow(planning, request.contours).graph
            case "check":
                graph = check_flow(planning, request.check).graph
            case _:
                graph = evaluation_flow(planning, request.evaluation, lambda *_: None, Cancellation()).graph
        if graph.run != request.run:
            raise NotReadyError("this worker would give other results than its tiler: run the same release on both")
        return Results(graph, self._store)
