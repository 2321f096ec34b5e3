"""Batch runs, as their shards leave them in the job folder. Each is listed as one job."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator, Sequence

from halolith.errors import NotFoundError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.jobs.records import Record
from halolith_services.tiling.maskfile.writer import Part, streamed
from halolith_services.tiling.pipeline.schedule import Shard, marks_folder
from halolith_services.tiling.storage.store import Store, is_job_id

_BEGUN, _OUTCOME, _PARTS = "job.json", "outcome.json", "parts.json"
_MAX_MISSING = 1000


class Batches:
    def __init__(self, store: Store) -> None:
        self._store = store

    def begin(self, run: str, shard: pb.Job, distinct_tiles: int) -> None:
        if self._store.marked(_folder(run), _BEGUN) is None:
            job = pb.Job(job_id=run, batch_id=run, state=pb.JOB_STATE_RUNNING, tiles_total=distinct_tiles)
            job.MergeFrom(pb.Job(spec=shard.spec, plan=shard.plan, create_time=shard.create_time))
            job.spec.shard.index = 0
            self._store.mark(_folder(run), _BEGUN, Record(job, "").encode())

    def end_shard(self, run: str, shard: Shard) -> list[int]:
        """Gives those that have not ended."""
        self._store.mark(_folder(run), str(shard.index))
        return self._missing(run, shard.count)[:_MAX_MISSING]

    def finish(self, run: str, parts: Sequence[Part], outcome: pb.Job) -> None:
        listed = [
            {"key": part} if isinstance(part, str) else {"base64": base64.b64encode(part).decode()} for part in parts
        ]
        self._store.mark(_folder(run), _PARTS, json.dumps(listed).encode())
        ended = pb.Job(state=pb.JOB_STATE_SUCCEEDED)
        ended.MergeFrom(outcome)
        ended.end_time.GetCurrentTime()
        self._store.mark(_folder(run), _OUTCOME, Record(ended, "").encode())

    def outcome(self, run: str) -> pb.Job | None:
        data = self._store.marked(_folder(run), _OUTCOME)
        return None if data is None else Record.decode(run, data).job

    def ids(self) -> list[str]:
        return list(filter(is_job_id, self._store.marks("shards")))

    def record(self, run: str) -> Record | None:
        """Its tiles are the distinct ones."""
        if (data := self._store.marked(_folder(run), _BEGUN)) is None:
            return None
        job = (record := Record.decode(run, data)).job
        job.tiles_solved = len(self._store.marks(marks_folder(run, 0)))
        if outcome := self.outcome(run):
            job.MergeFrom(outcome)
        else:
            missing = self._missing(run, count := job.spec.shard.count)
            job.missing_shards.extend(missing[:_MAX_MISSING])
            job.progress.CopyFrom(pb.Progress(step="shards", done=count - len(missing), total=count))
        return record

    def mask(self, run: str) -> Iterator[bytes]:
        if (data := self._store.marked(_folder(run), _PARTS)) is None:
            raise NotFoundError(f"the mask of batch run {run} is gone: run its shards again", "job_id")
        return streamed(
            (one.get("key") or base64.b64decode(one["base64"]) for one in json.loads(data)), self._store.piece
        )

    def delete(self, run: str) -> None:
        self._store.unmark(_folder(run))

    def _missing(self, run: str, count: int) -> list[int]:
        ended = set(self._store.marks(_folder(run)))
        return [index for index in range(count) if str(index) not in ended]


def _folder(run: str) -> str:
    return f"shards/{run}"
