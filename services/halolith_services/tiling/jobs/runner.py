"""Running one job: its steps, and then the little that one process must do. That is to put blocks end to end."""

from __future__ import annotations

from collections import Counter, deque

from halolith.errors import LostError
from halolith.v1 import metrics_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.jobs.batches import Batches
from halolith_services.tiling.layouts.origins import note_of
from halolith_services.tiling.maskfile.blocks import split_counts
from halolith_services.tiling.maskfile.keep_layout import with_mask
from halolith_services.tiling.maskfile.writer import Part, laid_out, measured, streamed
from halolith_services.tiling.pipeline.checking import Verify
from halolith_services.tiling.pipeline.job_plan import Task
from halolith_services.tiling.pipeline.pixels import Trace
from halolith_services.tiling.pipeline.recipes import Recipes
from halolith_services.tiling.pipeline.schedule import OnTiles, Schedule, Shard
from halolith_services.tiling.pipeline.workers import Crew
from halolith_services.tiling.tiles.parallel import OnProgress

_PLACES_OF_A_KIND = 20  # a job is stored and listed whole, so it stays small


class Runner:
    def __init__(self, task: Task, recipes: Recipes, crew: Crew, batches: Batches) -> None:
        self._task, self._recipes, self._store, self._crew, self._batches = task, recipes, recipes.store, crew, batches
        self._work = recipes.of_job(task)
        self._shard = Shard(task.spec.shard.index, task.spec.shard.count or 1)
        self._schedule = Schedule(self._work, self._store, crew, self._shard)

    @property
    def tiles_total(self) -> int:
        return self._schedule.tiles_in_share

    def run(self, job: pb.Job, on_tiles: OnTiles, on_progress: OnProgress, cancellation: Cancellation) -> pb.Job:
        """The fields that `job` gains by succeeding."""

        def after_solving(step: str, done: int, total: int) -> None:
            if step != self._work.steps[0].NAME:  # the job's counts of tiles tell of that one
                on_progress(step, done, total)

        def attempt(on_tiles: OnTiles) -> pb.Job:
            whole = self._schedule.run(on_tiles, after_solving, cancellation)
            return self._end_shard(whole) if in_batch else self._end_job(job.job_id)

        if in_batch := self._task.spec.HasField("shard"):
            self._batches.begin(self._work.run, job, len(self._schedule.distinct))
        try:
            return attempt(on_tiles)
        except LostError:  # a schedule of one shard checks every result, and makes again what is lost
            self._schedule = Schedule(self._work, self._store, self._crew)
            return attempt(lambda outcome, tiles: None)

    def _end_job(self, job_id: str) -> pb.Job:
        parts, outcome = self._finished()
        self._store.put_mask(job_id, measured(streamed(parts, self._store.piece), outcome.mask))
        return outcome

    def _end_shard(self, whole: bool) -> pb.Job:
        """A batch run's mask is kept as its parts, and so goes to its file with no copy between."""
        run = self._work.run
        outcome = self._batches.outcome(run) if whole else pb.Job()
        if outcome is None:
            parts, outcome = self._finished()
            deque(measured(streamed(parts, self._store.piece), outcome.mask), 0)
            self._batches.finish(run, parts, outcome)
        missing = self._batches.end_shard(run, self._shard)
        outcome.MergeFrom(pb.Job(batch_id=run, missing_shards=() if whole else missing))
        return outcome

    def _finished(self) -> tuple[list[Part], pb.Job]:
        task, work, store = self._task, self._work, self._store
        cell = task.shapes.cell.name if task.cell == task.input_cell else task.cell.decode()
        origin = task.form.origin(task.grid.node, cell)
        origin.input_sha256, origin.model.name = task.spec.layout.layout_id, task.spec.model.name
        origin.model.settings.update(
            {key: text for key, text in task.model.settings.items() if key not in task.model.path_settings}
        )

        entries = [work.encode.entry(*one) for one in self._schedule.results(work.encode).items()]
        parts, outcome = laid_out(task.form, task.cell, note := note_of(origin), entries, store.piece)
        if task.spec.mask.keep_layout:
            mask = b"".join(streamed(parts, store.piece))
            parts = [with_mask(self._recipes.library.whole(task.spec.layout), mask, cell, task.form, note)]
        for step in (one for one in work.steps if isinstance(one, Trace) and task.moved):  # its blocks go unwritten
            tiles = Counter(self._schedule.results(step).values())
            outcome.places_mended += sum(split_counts(store.piece(key))[0].places_mended * tiles[key] for key in tiles)
        if work.verify:
            outcome.verification.CopyFrom(self._verification(work.verify))
        outcome.unverified_reason = work.unverified_reason
        return parts, outcome

    def _verification(self, step: Verify) -> metrics_pb2.Metrics:
        """What `evaluate` would find in the job's mask, with fewer of the places."""
        step.add_up(self._schedule.results(step), [tally := step.scorer.tally(self._task.extent_nm)])
        metrics = tally.metrics()
        del metrics.worst_sites[_PLACES_OF_A_KIND:]
        for hotspots in (metrics.hotspots, metrics.cut_edge.hotspots, metrics.waived.hotspots):
            seen = Counter(spot.kind for spot in hotspots)
            for index in reversed(range(len(hotspots))):
                del hotspots[index].copies[_PLACES_OF_A_KIND:]
                seen[hotspots[index].kind] -= 1
                if seen[hotspots[index].kind] >= _PLACES_OF_A_KIND:
                    del hotspots[index]
        return metrics
