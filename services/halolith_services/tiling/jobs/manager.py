"""The life of jobs: accepted, queued, run, watched, ended, expired."""

from __future__ import annotations

import contextvars
import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial

from halolith.contract.status import error_named
from halolith.contract.wire import file_chunks
from halolith.errors import (
    BusyError,
    CancelledError,
    HalolithError,
    NotFoundError,
    NotReadyError,
    UnavailableError,
    require,
)
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime import metrics
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.interceptors import explained
from halolith_services.runtime.logs import current_job, on_notice
from halolith_services.tiling.earlier_releases import require_sound
from halolith_services.tiling.flow.job_plan import JobPlan
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.jobs.batches import Batches
from halolith_services.tiling.jobs.records import Record, digest_of, id_for, is_job_id, job_folder
from halolith_services.tiling.jobs.runner import Runner
from halolith_services.tiling.jobs.suspects import Suspects
from halolith_services.tiling.running.executor import Outcome
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles import parallel

log = logging.getLogger(__name__)

_RUNNING_JOBS = 4
_MAX_NOTICES = 20
_NO_CLAIMS = (
    "the job folder cannot create a file only if it is absent, as S3 and NFS can: shards will do some work twice, "
    "and the mask will be the same"
)


@dataclass
class _Live:
    """A job that this server has in hand."""

    record: Record
    cancellation: Cancellation = field(default_factory=Cancellation)
    cancelled_by_caller: bool = False
    changes: int = 0


class Jobs:
    """The jobs of one tiler, and those that others have left in its job folder."""

    def __init__(
        self, planning: Planning, store: Store, workers: Workers, max_waiting: int, suspects: Suspects | None
    ) -> None:
        """Only a server that picks up its jobs has `suspects`. On any other, a killed shard leaves no job behind."""
        self._planning, self._store, self._workers = planning, store, workers
        self._max_waiting, self._suspects, self._batches = max_waiting, suspects, Batches(store)
        self._live: dict[str, _Live] = {}
        self._changed = threading.Condition()
        self._pool = ThreadPoolExecutor(_RUNNING_JOBS, "halolith-job")
        self._stopping = Cancellation()

    def start(self, spec: pb.JobSpec, request_id: str, cancellation: Cancellation) -> pb.Job:
        """Plan a job and queue it, or give the job that this request has made already."""
        job_id, digest = id_for(request_id) if request_id else secrets.token_hex(8), digest_of(spec)
        current_job.set(job_id)
        if earlier := self._earlier(job_id, digest):
            return earlier
        context, notices = contextvars.copy_context(), list[str]()
        context.run(on_notice.set, notices.append)
        if spec.HasField("shard") and not self._store.try_for_shards() and spec.shard.count > 1:
            notices.append(_NO_CLAIMS)
        plan = context.run(self._planning.job, spec, cancellation)
        job = pb.Job(job_id=job_id, state=pb.JOB_STATE_QUEUED, spec=plan.spec, notices=notices)
        job.create_time.GetCurrentTime()
        _show_plan(job, plan)
        with self._changed:
            if earlier := self._earlier(job_id, digest):
                return earlier
            record = Record(job, digest)
            if self._suspects or not spec.HasField("shard"):
                self._keep(record)
            self._enqueue(record, plan)
            return record.shown()

    @contextmanager
    def for_a_while(self, spec: pb.JobSpec, cancellation: Cancellation) -> Iterator[pb.Job]:
        """A job once it has succeeded, which is deleted after the block. Its failure is raised."""
        job = self.start(spec, "", cancellation)
        try:
            job = deque(self.watch(job.job_id, cancellation), 1)[0]
            if job.state == pb.JOB_STATE_FAILED:
                raise error_named(job.error.status, job.error.message, job.error.field)
            if job.state != pb.JOB_STATE_SUCCEEDED:
                raise CancelledError("a job that this call needs was stopped")
            yield job
        finally:
            self.delete(job.job_id)

    def pick_up(self, job_id: str = "") -> None:
        """Go on with the jobs that an earlier server left unfinished, or with one of them."""
        with self._changed:
            for record in [self._record(job_id)] if job_id else reversed(self._records()):
                if not record.ended and not record.is_batch:
                    record.job.state = pb.JOB_STATE_QUEUED
                    self._enqueue(record, None)

    def get(self, job_id: str) -> pb.Job:
        """A job as it stands."""
        with self._changed:
            return self._record(job_id).shown()

    def page(self, size: int, token: str) -> tuple[list[pb.Job], str]:
        """A page of jobs, newest first, and the next one's token: the last job's time, which no change shifts."""
        require(not token or token.isdecimal(), "page_token", "the page token must come from the page before")
        older = [r for r in self._records() if not token or r.job.create_time.ToNanoseconds() < int(token[:20])]
        with self._changed:
            jobs = [record.shown() for record in older[:size]]
        for job in jobs:
            job.ClearField("plan")
            if job.HasField("decomposition"):
                job.decomposition.ClearField("worst_conflicts")
            for name in ("hotspots", "worst_sites", "cut_edge") if job.HasField("verification") else ():
                job.verification.ClearField(name)
            if job.verification.HasField("waived"):
                job.verification.waived.ClearField("hotspots")
        return jobs, str(jobs[-1].create_time.ToNanoseconds()) if len(older) > size else ""

    def watch(self, job_id: str, cancellation: Cancellation) -> Iterator[pb.Job]:
        """A job now, and again at each change until it ends."""
        live, seen = self._live.get(job_id), -1
        while live is None:  # a batch run goes on elsewhere
            record = self._record(job_id)
            yield record.shown()
            if record.ended or not record.is_batch:
                return
            self._require_serving()
            cancellation.check(after_s=2)
        while True:
            with self._changed:
                beat_at = time.monotonic() + parallel.HEARTBEAT_S
                while live.changes == seen and time.monotonic() < beat_at:
                    self._require_serving()
                    cancellation.check()
                    self._changed.wait(min(1, parallel.HEARTBEAT_S))
                seen, job, ended = live.changes, live.record.shown(), live.record.ended
            yield job
            if ended:
                return

    def cancel(self, job_id: str) -> pb.Job:
        """Stop a job, and give it once it has stopped."""
        with self._changed:
            live = self._live.get(job_id) or _Live(self._record(job_id))
            running_batch = live.record.is_batch and not live.record.ended
            require(not running_batch, "job_id", f"{job_id} is a batch run: stop it where its shards were started")
            live.cancelled_by_caller = True
            live.cancellation.cancel()
            if not live.record.ended and (live.record.job.state == pb.JOB_STATE_QUEUED or job_id not in self._live):
                self._end(live, pb.JOB_STATE_CANCELLED)
            while not live.record.ended:
                self._require_serving()
                self._changed.wait(1)
            return live.record.shown()

    def delete(self, job_id: str) -> None:
        """Stop a job, and remove its record and its mask."""
        if job_id in self._batches.ids():
            self._batches.delete(job_id)
        elif job_id in self._live or self._store.read(f"{job_folder(job_id)}/job.json") is None:
            self.cancel(job_id)
        with self._changed:
            self._live.pop(job_id, None)
            self._store.remove_folder(job_folder(job_id))

    def mask(self, job_id: str) -> Iterator[bytes]:
        """The mask file of a job that has succeeded."""
        job = self.get(job_id)
        if job.state != pb.JOB_STATE_SUCCEEDED:
            raise NotReadyError(f"job {job_id} has no mask: its state is {_named(job.state)}", "job_id")
        if not job.HasField("mask"):
            raise NotReadyError(f"job {job_id} is a shard, and only the last shard to finish has the mask", "job_id")
        if job.batch_id:
            yield from self._batches.mask(job.batch_id)
        else:
            gone = NotFoundError(f"the mask of job {job_id} is gone: run the job again", "job_id")
            with self._store.open(f"{job_folder(job_id)}/mask", gone) as file:
                require_sound(job, file)
                yield from file_chunks(file)

    def expire(self, lifetime: timedelta) -> None:
        """Remove the jobs that ended, and the tiles and layouts that were stored, longer ago than `lifetime`."""
        before, in_use = datetime.now(UTC) - lifetime, set[str]()
        for record in self._records():
            if record.ended and record.job.end_time.ToDatetime(UTC) < before:
                self.delete(record.job.job_id)
            else:
                spec = record.job.spec
                in_use.update(one.layout_id for one in (spec.layout, spec.base.mask, spec.base.layout))
        self._store.sweep(before, in_use)

    def interrupt(self) -> None:
        """Stop working. Unfinished jobs stay so in the store, for the next server to pick up."""
        self._stopping.cancel()
        with self._changed:
            self._changed.notify_all()

    def close(self) -> None:
        """Stop working, and wait for the jobs' threads."""
        self.interrupt()
        self._pool.shutdown(cancel_futures=True)

    def _earlier(self, job_id: str, digest: str) -> pb.Job | None:
        """The job that this request has made already. If there is none, there must be room for one."""
        with self._changed:
            self._require_serving()
            with suppress(NotFoundError):
                record = self._record(job_id)
                require(record.request_digest == digest, "request_id", "this request id was used for another spec")
                return record.shown()
            if sum(not live.record.ended for live in self._live.values()) >= _RUNNING_JOBS + self._max_waiting:
                raise BusyError("the server is busy: its job queue is full, so try again later")
            return None

    def _enqueue(self, record: Record, plan: JobPlan | None) -> None:
        live = self._live[record.job.job_id] = _Live(record)
        metrics.jobs_in_hand.set(len(self._live))
        # A job that must wait plans again when its turn comes, so that a queue holds no layouts in memory.
        self._pool.submit(self._run, live, plan if len(self._live) <= _RUNNING_JOBS else None)

    def _run(self, live: _Live, plan: JobPlan | None) -> None:
        job = live.record.job
        current_job.set(job.job_id)

        def count(outcome: Outcome, tiles: int) -> None:
            metrics.tiles.labels(outcome).inc(tiles)
            with self._changed:
                job.ClearField("progress")
                setattr(job, f"tiles_{outcome}", getattr(job, f"tiles_{outcome}") + tiles)
                self._announce(live)

        def tell(text: str) -> None:
            with self._changed:
                if text not in job.notices and len(job.notices) < _MAX_NOTICES:
                    job.notices.append(text)
                    self._announce(live)

        def show(step: str, done: int, total: int) -> None:
            with self._changed:
                job.progress.CopyFrom(pb.Progress(step=step, done=done, total=total))
                self._announce(live)

        with self._changed:
            if live.record.ended:
                return
            job.state, job.tiles_solved, job.tiles_reused, job.tiles_empty = pb.JOB_STATE_RUNNING, 0, 0, 0
            self._announce(live)
        try:
            suspects, state = self._suspects, pb.JOB_STATE_SUCCEEDED
            deaths = suspects.deaths(job.job_id) if suspects and not plan else 0
            with (
                self._stopping.calling(live.cancellation.cancel),
                suspects.running(job.job_id, deaths) if suspects else nullcontext(),
            ):
                on_notice.set(tell)
                if suspects and deaths:
                    state, outcome = self._follow(live, suspects.run_apart(job.job_id, live.cancellation)), pb.Job()
                else:
                    plan = plan or self._plan_again(live)
                    runner = Runner(plan, self._planning, self._store, self._workers, show, live.cancellation)
                    outcome = runner.run(job, partial(setattr, job, "tiles_total"), count)
        except CancelledError:
            if live.cancelled_by_caller:
                self._end(live, pb.JOB_STATE_CANCELLED)
        except Exception as error:
            known = explained(error)
            failure = pb.JobError(status=known.STATUS, message=str(known), field=known.field)
            self._end(live, pb.JOB_STATE_FAILED, pb.Job(error=failure))
        else:
            self._end(live, state, outcome)

    def _follow(self, live: _Live, changes: Iterator[pb.Job]) -> pb.JobState.ValueType:
        """Show what becomes of a job that runs elsewhere, and give the state that it ends in."""
        for job in changes:
            with self._changed:
                live.record.job.CopyFrom(job)
                live.record.job.state = pb.JOB_STATE_RUNNING
                self._announce(live)
        return job.state

    def _plan_again(self, live: _Live) -> JobPlan:
        """After a restart, the other services may still be on their way up."""
        give_up = datetime.now(UTC) + timedelta(seconds=self._planning.peers.replicas.patience_s)
        while True:
            try:
                plan = self._planning.job(live.record.job.spec, live.cancellation)
            except UnavailableError:
                if datetime.now(UTC) > give_up:
                    raise
                live.cancellation.check(after_s=1)
            else:
                with self._changed:
                    _show_plan(live.record.job, plan)
                return plan

    def _end(self, live: _Live, state: pb.JobState.ValueType, outcome: pb.Job | None = None) -> None:
        job = live.record.job
        with self._changed:
            job.MergeFrom(outcome or pb.Job())
            job.ClearField("progress")
            job.state = state
            job.end_time.GetCurrentTime()
            try:
                self._keep(live.record)
                self._live.pop(job.job_id, None)
            except Exception as error:  # it stays in memory, so that callers still learn how it ended
                log.error("cannot store the end of job %s: %s", job.job_id, error)
            self._announce(live)
        metrics.jobs_in_hand.set(len(self._live))
        metrics.jobs_ended.labels(_named(state)).inc()
        log.info("job %s %s%s", job.job_id, _named(state), job.error.message and f": {job.error.message}")

    def _keep(self, record: Record) -> None:
        self._store.write(f"{job_folder(record.job.job_id)}/job.json", record.encode())

    def _announce(self, live: _Live) -> None:
        live.changes += 1
        self._changed.notify_all()

    def _require_serving(self) -> None:
        try:
            self._stopping.check()
        except CancelledError:
            raise UnavailableError("the server is stopping; its jobs go on when it is back") from None

    def _record(self, job_id: str) -> Record:
        if live := self._live.get(job_id):
            return live.record
        if (data := self._store.read(f"{job_folder(job_id)}/job.json")) is not None:
            return Record.decode(job_id, data)
        if record := self._batches.record(job_id):
            return record
        raise NotFoundError(f"there is no job {job_id}: it may have been deleted, or have expired", "job_id")

    def _records(self) -> list[Record]:
        """All jobs, newest first. One damaged record does not hide the rest."""
        records = []
        for job_id in {*filter(is_job_id, self._store.names("jobs")), *self._batches.ids(), *self._live}:
            try:
                records.append(self._record(job_id))
            except NotFoundError:  # it has gone since it was listed
                pass
            except HalolithError as error:
                log.warning("%s", error)
        return sorted(records, key=lambda record: record.job.create_time.ToNanoseconds(), reverse=True)


def _named(state: pb.JobState.ValueType) -> str:
    return pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()


def _show_plan(job: pb.Job, plan: JobPlan) -> None:
    job.tiles_total = len(range(plan.spec.shard.index, len(plan.grid), plan.spec.shard.count or 1))
    job.plan.CopyFrom(plan.grid.plan)
    for table in job.plan.node.kernel_tables:
        table.ClearField("spectra")
