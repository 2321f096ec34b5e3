"""Running one job: its graph, and then the last pass, which puts the blocks end to end and adds up the findings."""

from __future__ import annotations

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from halolith.v1 import metrics_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.hotspots import describe_hairlines
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.machine import usable_cores
from halolith_services.runtime.pace import share_of
from halolith_services.runtime.storage import Opener
from halolith_services.tiling.flow.graph import Product, Task
from halolith_services.tiling.flow.job_flows import Sections
from halolith_services.tiling.flow.job_plan import JobPlan
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.jobs.batches import Batches
from halolith_services.tiling.jobs.evaluation import add_up
from halolith_services.tiling.jobs.records import job_folder
from halolith_services.tiling.layouts.origins import EXPOSURES_FORMAT, note_of
from halolith_services.tiling.maskfile.keep_layout import with_mask
from halolith_services.tiling.maskfile.writer import mask_file, measured
from halolith_services.tiling.running.claims import Claims
from halolith_services.tiling.running.executor import Executor, OnTiles, Outcome
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.running.shard import Shard, solve
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.parallel import OnProgress

_NOTE_EVERY_S = 30
_PLACES_OF_A_KIND = 20  # a job is stored and listed whole, so it stays small


class Runner:
    """One run of a job, or of one shard of it."""

    def __init__(
        self,
        plan: JobPlan,
        planning: Planning,
        store: Store,
        workers: Workers,
        on_progress: OnProgress,
        cancellation: Cancellation,
    ) -> None:
        self._plan, self._library, self._store = plan, planning.library, store
        planning.peers.solve_stack(plan.grid.node, on_progress, cancellation)
        agree = Claims(store, "colours", plan.spec.shard.index).agree_on if plan.spec.HasField("shard") else None
        self._job = Sections(planning, plan, on_progress, cancellation, agree).flow()
        self._executor = Executor(Results(self._job.graph, store), workers, on_progress, cancellation)

    def run(self, job: pb.Job, on_total: Callable[[int], None], on_tiles: OnTiles) -> pb.Job:
        """Run to the end, and give the fields that `job` gains by succeeding."""
        plan, executor = self._plan, self._executor
        if plan.spec.HasField("shard"):
            with self._store.pace.limited(share_of(job.spec.shard.count, usable_cores())):
                return self._run_shard(job, on_total, on_tiles)
        on_total(self._job.tile_count())
        solve(self._job, executor, on_tiles, self._job.finals())
        return self._last_pass(f"{job_folder(job.job_id)}/mask")

    def _run_shard(self, job: pb.Job, on_total: Callable[[int], None], on_tiles: OnTiles) -> pb.Job:
        executor, run, index, count = self._executor, self._job.graph.run, job.spec.shard.index, job.spec.shard.count
        batches, counts = Batches(self._store), Counter[Outcome]()
        lock, due_s = threading.Lock(), time.monotonic() + _NOTE_EVERY_S
        executor.claims = Claims(self._store, run, index)
        batches.begin(run, job, self._job.tile_count())

        def count_tiles(outcome: Outcome, tiles: int) -> None:
            nonlocal due_s
            on_tiles(outcome, tiles)
            with lock:
                counts[outcome] += tiles
                if counts.total() == shard.tiles_total or time.monotonic() > due_s:
                    batches.note_tiles(run, index, counts)
                    due_s = time.monotonic() + _NOTE_EVERY_S

        on_total((shard := Shard(self._job, executor, index, count)).tiles_total)
        shard.solve(count_tiles)
        outcome = batches.sound_outcome(run) or self._finish(shard, batches, count)
        batches.note_end(run, index)
        return outcome

    def _finish(self, shard: Shard, batches: Batches, count: int) -> pb.Job:
        """Finish a shard's share. If all others have ended, make the last pass too, unless one of them is at it."""
        executor, run, again = self._executor, self._job.graph.run, shard.finish()
        ended = shard.roll_call() | (batches.ended(run) if again else batches.excused(run))
        if not shard.working <= ended:
            return batches.unfinished(run, count, ended)
        with self._store.pace.limited(None), executor.claims.holding("mask", executor.cancellation, wait=False) as held:
            if not held:
                return pb.Job(batch_id=run)
            return batches.sound_outcome(run) or batches.finish(run, self._last_pass(batches.mask_path(run), shard))

    def _last_pass(self, path: str, shard: Shard | None = None) -> pb.Job:
        """Store the mask at `path`, and give its counts and verdict. It makes any final that no shard has listed."""
        job, executor = self._job, self._executor
        listed, findings = shard.gather() if shard else ({}, {})
        job.graph.keys.update(listed)
        finals = list(filter(job.graph.key, job.finals()))
        executor.make(executor.missing(task for task in finals if task not in listed))

        made = defaultdict[Product[Any], list[Task]](list)
        for task in finals:
            made[task.product].append(task)

        def write_mask(opener: Opener) -> pb.Job:
            counts = pb.Job(
                unverified_reason=job.unverified_reason, divided=job.is_divided, decomposition=job.decomposition
            )
            with opener() as file:
                for data in measured(self._mask(made, counts), counts.mask):
                    file.write(data)
            return counts

        outcome = self._store.write_with(path, write_mask)
        if check := job.sections[-1].check:
            tally = check.tally(self._plan.extent_nm)
            for one in job.sections:
                places_nm = [place.to_dtype(one.plan.output.grid_nm) for place in one.places]
                add_up([tally], made[one.findings] if one.findings else [], executor, findings, places_nm)
            outcome.verification.CopyFrom(
                _shortened(tally.metrics(self._plan.spec.layout.epe_limits_nm, self._plan.spec.model))
            )
            if outcome.verification.hairlines.count:
                outcome.notices.append(describe_hairlines(outcome.verification.hairlines))
        return outcome

    def _mask(self, made: dict[Product[Any], list[Task]], outcome: pb.Job) -> Iterator[bytes]:
        plan, key = self._plan, self._job.graph.key
        cell = plan.source.cell.name if plan.cell == plan.input_cell else plan.cell.decode()
        origin = plan.output.origin(plan.grid, cell)
        if self._job.decomposition:
            by_exposure = zip(*(one.plan.output.layers for one in self._job.sections), strict=True)
            origin.layers[:] = [f"{layer}/{datatype}" for layer, datatype in chain(*by_exposure)]
            origin.format, origin.exposures = EXPOSURES_FORMAT, len(self._job.sections)
        origin.input_sha256, origin.model.name = plan.spec.layout.layout_id, plan.spec.model.name
        origin.model.settings.update(
            {name: text for name, text in plan.model.settings.items() if name not in plan.model.path_settings}
        )
        distinct = dict[str, Task]()
        blocks = (
            (distinct.setdefault(key(task), task), section.placed(task.tile))
            for section in self._job.sections
            for task in made[section.records]
        )
        note, keeping, flat = note_of(origin), plan.spec.mask.keep_layout, plan.spec.mask.flat
        pieces = mask_file(plan.output, plan.cell, b"" if keeping else note, blocks, self._executor.read, outcome, flat)
        if keeping:
            yield with_mask(self._library.whole(plan.spec.layout), b"".join(pieces), cell, plan.output, note)
        yield from pieces


def _shortened(metrics: metrics_pb2.Metrics) -> metrics_pb2.Metrics:
    """The same figures, with only the worst few places of each kind."""
    del metrics.worst_sites[_PLACES_OF_A_KIND:]
    for hotspots in (metrics.hotspots, metrics.cut_edge.hotspots, metrics.waived.hotspots):
        seen = Counter(spot.kind for spot in hotspots)
        for index in reversed(range(len(hotspots))):
            del hotspots[index].copies[_PLACES_OF_A_KIND:]
            seen[hotspots[index].kind] -= 1
            if seen[hotspots[index].kind] >= _PLACES_OF_A_KIND:
                del hotspots[index]
    return metrics
