"""Batch runs, as their shards leave them in the job folder. Each is listed as one job."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import islice

from halolith.contract.wire import file_chunks
from halolith.errors import HalolithError, NotFoundError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.earlier_releases import batch_outcome, mask_of_parts, tiles_marked
from halolith_services.tiling.jobs.records import Record, is_job_id
from halolith_services.tiling.running.executor import Outcome
from halolith_services.tiling.storage.store import Store

_MAX_MISSING = 1000


class Batches:
    """The batch runs in one job folder."""

    def __init__(self, store: Store) -> None:
        self._store, self._noted = store, ""

    def begin(self, run: str, shard: pb.Job, tiles: int) -> None:
        """List a run, unless it is listed. It continues any unfinished run of the same job under other code."""
        if self._begun(run) is None:
            job = pb.Job(job_id=run, batch_id=run, state=pb.JOB_STATE_RUNNING, tiles_total=tiles)
            job.MergeFrom(pb.Job(spec=shard.spec, plan=shard.plan, create_time=shard.create_time))
            job.spec.shard.index, excused = 0, set[int]()
            for other in set(self.ids()) - {run}:
                if (begun := self._begun(other)) and begun.spec == job.spec and not self._outcome(self._latest(other)):
                    self._store.put(f"shards/{other}/continued", run.encode())
                    excused |= self.ended(other)
            self._store.put(f"shards/{run}/excused", json.dumps(sorted(excused)).encode())
            self._store.write(f"shards/{run}/job.json", Record(job, "").encode())

    def excused(self, run: str) -> set[int]:
        """The shards that ended in a run which this one continues. None counts once any of them has begun again."""
        excused = set(json.loads(self._store.get(f"shards/{run}/excused") or "[]"))
        return excused if excused and excused.isdisjoint(map(int, self._store.names(f"runs/{run}/begun"))) else set()

    def ended(self, run: str) -> set[int]:
        """The shards that have ended, or are excused. This lists them all, so a shard's first run does not ask."""
        return {int(name) for name in self._store.names(f"shards/{run}") if name.isdecimal()} | self.excused(run)

    def note_tiles(self, run: str, index: int, counts: Mapping[Outcome, int]) -> None:
        """Note how a shard's tiles have come out so far. The counts are in a name, so one listing gives all."""
        name = f"runs/{run}/tiles/{index}.{counts['solved']}.{counts['reused']}.{counts['empty']}"
        self._store.write(name, durable=False)
        if self._noted not in ("", name):
            self._store.remove(self._noted)
        self._noted = name

    def note_end(self, run: str, index: int) -> None:
        """Note that a shard has ended."""
        self._store.write(f"shards/{run}/{index}", durable=False)

    def unfinished(self, run: str, count: int, ended: Collection[int]) -> pb.Job:
        """The fields that say which shards a run still lacks."""
        return pb.Job(
            batch_id=run, missing_shards=islice((one for one in range(count) if one not in ended), _MAX_MISSING)
        )

    def finish(self, run: str, outcome: pb.Job) -> pb.Job:
        """Store the counts and the verdict of a run whose mask is stored, and give them back."""
        outcome.batch_id, outcome.state = run, pb.JOB_STATE_SUCCEEDED
        outcome.end_time.GetCurrentTime()
        self._store.put(f"shards/{run}/outcome", Record(outcome, "").encode())
        return outcome

    def sound_outcome(self, run: str) -> pb.Job | None:
        """What `finish` stored, if that and the mask are whole."""
        outcome = self._outcome(run)
        return outcome if outcome and self._store.holds(self.mask_path(run), outcome.mask.sha256) else None

    def ids(self) -> list[str]:
        """The ids of all runs."""
        return list(filter(is_job_id, self._store.names("shards")))

    def record(self, run: str) -> Record | None:
        """A run as one job, or None if there is no such run."""
        if (data := self._store.read(f"shards/{run}/job.json")) is None:
            return None
        job, latest = (record := Record.decode(run, data)).job, self._latest(run)
        noted = sorted(([*map(int, name.split("."))] for name in self._store.names(f"runs/{run}/tiles")), key=sum)
        counts = {index: own for index, *own in noted}  # of a shard that ran twice, the run that got further
        job.tiles_solved, job.tiles_reused, job.tiles_empty = map(
            sum, zip((tiles_marked(self._store, run), 0, 0), *counts.values(), strict=True)
        )
        if not (outcome := self._outcome(latest)):
            outcome = self.unfinished(run, job.spec.shard.count, ended := self.ended(latest))
            outcome.progress.CopyFrom(pb.Progress(step="shards", done=len(ended), total=job.spec.shard.count))
        job.MergeFrom(outcome)
        job.batch_id = run
        return record

    def mask_path(self, run: str) -> str:
        """Where a run's mask lies in the job folder."""
        return f"shards/{run}/mask"

    def mask(self, run: str) -> Iterator[bytes]:
        """The mask file of a run that has finished."""
        if self._store.exists(f"shards/{run}/parts.json"):
            yield from mask_of_parts(self._store, run)
            return
        gone = NotFoundError(f"the mask of batch run {run} is gone: run any of its shards again", "job_id")
        with self._store.open(self.mask_path(self._latest(run)), gone) as file:
            yield from file_chunks(file)

    def delete(self, run: str) -> None:
        """Remove a run's record and its mask. The results of its tiles stay."""
        self._store.remove_folder(f"shards/{run}")

    def _latest(self, run: str) -> str:
        """The run that continues one that has not finished itself, or else that run."""
        later = None if self._outcome(run) else self._store.get(f"shards/{run}/continued")
        return later.decode() if later and self._begun(later.decode()) else run

    def _outcome(self, run: str) -> pb.Job | None:
        data = self._store.get(f"shards/{run}/outcome") or batch_outcome(self._store, run)
        return Record.decode(run, data).job if data else None

    def _begun(self, run: str) -> pb.Job | None:
        with suppress(HalolithError):
            return Record.decode(run, self._store.read(f"shards/{run}/job.json") or b"").job
        return None
