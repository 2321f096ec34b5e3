"""Jobs that were running when a server died. Any may have killed it, so each goes on in a process of its own."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import grpc

from halolith.errors import HalolithError
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.tiling_pb2_grpc import TilingServiceStub
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.jobs.records import job_folder
from halolith_services.tiling.storage.store import Store

StartApart = Callable[[str], AbstractContextManager[grpc.Channel]]
"""Starts a tiler in a new process, which goes on with the stored job of this id. Gives a channel to it."""

_MOST_DEATHS = 3  # a container that runs out of memory loses all its processes, so being apart does not always help
_CURE = "its tiles are kept, so try it again with more memory or smaller tiles"


class Suspects:
    """Counts, in the job folder, how many servers have died while each job ran."""

    def __init__(self, store: Store, start_apart: StartApart) -> None:
        self._store, self._start_apart, self._one_at_a_time = store, start_apart, threading.Lock()

    @contextmanager
    def running(self, job_id: str, deaths: int) -> Iterator[None]:
        """One more death is on record while a job runs. It is taken back if this server lives to do so."""
        if deaths >= _MOST_DEATHS:
            raise HalolithError(f"{deaths} servers died while they ran this job, so it is given up: {_CURE}")
        self._store.write(name := f"{job_folder(job_id)}/deaths", b"%d" % (deaths + 1))
        try:
            yield
        finally:
            self._store.write(name, b"%d" % deaths) if deaths else self._store.remove(name)

    def deaths(self, job_id: str) -> int:
        """How many servers have died while a job ran."""
        count = self._store.read(f"{job_folder(job_id)}/deaths") or b""
        return int(count[:4]) if count.isdigit() else 0

    def run_apart(self, job_id: str, cancellation: Cancellation) -> Iterator[pb.Job]:
        """The job at each change, until it ends in a process of its own."""
        while not self._one_at_a_time.acquire(timeout=0.2):
            cancellation.check()
        try:
            with self._start_apart(job_id) as channel:
                call = TilingServiceStub(channel).WatchJob(pb.WatchJobRequest(job_id=job_id))
                with cancellation.calling(call.cancel):
                    yield from (response.job for response in call)
        except grpc.RpcError:
            cancellation.check()
            raise HalolithError(f"this job killed a server, and then a process of its own: {_CURE}") from None
        finally:
            self._one_at_a_time.release()
