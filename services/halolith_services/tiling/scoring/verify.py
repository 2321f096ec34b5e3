"""The check that ends every job."""

from __future__ import annotations

from collections import Counter

from halolith.v1 import metrics_pb2, process_pb2
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.library import work_area
from halolith_services.tiling.peers import Peers
from halolith_services.tiling.pipeline import OnProgress
from halolith_services.tiling.scoring.scorer import Scorer, plan_scoring
from halolith_services.tiling.task import Planner, Task

_PLACES_OF_A_KIND = 20  # a job is stored and listed whole, so it stays small


def verify(
    task: Task, mask: Polygons, planner: Planner, peers: Peers, on_progress: OnProgress, cancellation: Cancellation
) -> metrics_pb2.Metrics:
    """What `evaluate` would find in the job's mask."""
    spec, extent_nm = task.spec, work_area(task.shapes, task.spec.layout)
    node, tiling = process_pb2.NodeChoice(custom=task.grid.plan.node), spec.tiling if task.grid.periodic else None
    grid = plan_scoring(planner, node, tiling, spec.layout, extent_nm, mask)
    scorer = Scorer(grid, peers, task.shapes, [mask], extent_nm)
    for done, total in scorer.run(cancellation):
        on_progress("verifying", done, total)

    metrics = scorer.tallies[0].metrics()
    del metrics.worst_sites[_PLACES_OF_A_KIND:]
    for hotspots in (metrics.hotspots, metrics.cut_edge.hotspots):
        seen = Counter(spot.kind for spot in hotspots)
        for index in reversed(range(len(hotspots))):
            seen[hotspots[index].kind] -= 1
            if seen[hotspots[index].kind] >= _PLACES_OF_A_KIND:
                del hotspots[index]
    return metrics
