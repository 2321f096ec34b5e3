"""Who runs a task: this process, helper processes on this machine, or tilers elsewhere that share the job folder."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import grpc

from halolith.contract.status import typed_errors
from halolith.errors import HalolithError, UnavailableError
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.tiling_pb2_grpc import TilingServiceStub
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import job_metadata, notice
from halolith_services.runtime.machine import usable_cores, usable_memory_bytes
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.calls.replicas import Connect, Offer, Replicas, ServerKind, answer_to
from halolith_services.tiling.flow.graph import Product, Task
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.tiles.grid import GridTile

log = logging.getLogger(__name__)

StartHelper = Callable[[], AbstractContextManager[grpc.Channel]]
"""Runs a tiler in a process of its own, and gives a channel to it."""

_PIXELS_FOR_A_HELPER = 12_000_000  # of windows: less is done before a new process is ready
_FED_BY_ONE = 4
_BYTES_FOR_A_HELPER = 3 << 29  # with the inference worker that runs beside it

# A call into KLayout keeps a tiler from answering for as long as it lasts.
_WORKERS: ServerKind[TilingServiceStub] = ServerKind(
    "tiler worker",
    TilingServiceStub,
    lambda stub, timeout_s: Offer(stub.DescribeWorker(pb.DescribeWorkerRequest(), timeout=timeout_s).capacity),
    silence_s=60,
)


@dataclass(eq=False)
class _Process:
    stub: TilingServiceStub | None = None
    """None for this process."""
    busy: int = 0


class Workers:
    """The processes that run a tiler's tasks. Python runs one thread at a time, so more cores take more processes."""

    def __init__(
        self, peers: Peers, workers: Sequence[str], connect: Connect, start_helper: StartHelper | None, size: int
    ) -> None:
        self._peers, self._start_helper = peers, start_helper
        self._remote = Replicas(_WORKERS, workers, connect, peers.replicas.patience_s) if workers else None
        self._processes, self._helpers = [_Process()], list[threading.Thread]()
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._by_machine = size or max(min(usable_cores(), usable_memory_bytes() // _BYTES_FOR_A_HELPER), 1)
        # The kernels release the GIL, so two processes keep three cores busy.
        self.size = (size or max(2 * self._by_machine // 3, 1)) if start_helper else 1

    def at_once(self, model: str | None) -> int:
        """How many tasks to keep in flight that wait for a model, or with None how many of polygon work.

        A model gets more than it has room for, so that it never waits.
        """
        if self._remote:
            room = self._remote.capacity(None)
            return min(2 * self._peers.replicas.capacity(model), room) if model else room
        if model:
            return self._peers.replicas.capacity(model) + 1
        return max(len(self._processes), min(self._by_machine, 2 * len(self._processes)))

    def expect(self, product: Product[Any], tiles: Sequence[GridTile]) -> None:
        """Start as many helpers as some tiles are worth. One process can keep a few of a model's workers fed."""
        if not self._remote and not (product.model and self.at_once(product.model) <= _FED_BY_ONE):
            self.start(min(len(tiles), sum(math.prod(tile.window.shape) for tile in tiles) // _PIXELS_FOR_A_HELPER))

    def start(self, processes: int) -> None:
        """Start helpers until there are so many processes, as far as the machine goes."""
        with self._lock:
            while len(self._helpers) < min(processes, self.size) - 1:
                self._helpers.append(
                    threading.Thread(target=self._start_helper_process, name="halolith-helper", daemon=True)
                )
                self._helpers[-1].start()

    def run(self, results: Results, task: Task, input_keys: Sequence[str], cancellation: Cancellation) -> str:
        """Run a task wherever there is room. Gives the key of its result."""
        call = partial(_ask, results, task, input_keys)
        if self._remote:
            return self._remote.call(None, call, cancellation)
        with self._lock:
            process = min(reversed(self._processes), key=lambda one: one.busy)  # this one has the other services too
            process.busy += 1
        try:
            if process.stub:
                with suppress(UnavailableError), typed_errors("a helper process"):
                    return call(process.stub, cancellation)
                with self._lock, suppress(ValueError):
                    self._processes.remove(process)
            return results.make(task, input_keys, cancellation)
        finally:
            with self._lock:
                process.busy -= 1

    def close(self) -> None:
        """Stop the helpers, and close the channels to remote workers."""
        for thread in self._helpers:
            thread.join()
        self._stack.close()
        if self._remote:
            self._remote.close()

    def _start_helper_process(self) -> None:
        assert self._start_helper
        try:
            channel = self._stack.enter_context(self._start_helper())
        except (OSError, HalolithError) as error:
            log.info("going on without a helper process: %s", error)
        else:
            self._processes.append(_Process(TilingServiceStub(channel)))


def _ask(
    results: Results, task: Task, input_keys: Sequence[str], stub: TilingServiceStub, attempt: Cancellation
) -> str:
    graph = results.graph
    request = pb.RunStepRequest(
        run=graph.run,
        step=graph.index[task.product],
        tile=pb.TileIndex(row=task.tile.row, column=task.tile.column),
        inputs=[pb.StepResult(key=key) for key in input_keys],
    )
    request.MergeFrom(graph.work)
    response: pb.RunStepResponse = answer_to(stub.RunStep.future(request, metadata=job_metadata()), attempt)
    for text in response.notices:
        notice(text)
    results.store.pace.spend({"reads": response.storage_reads, "writes": response.storage_writes})
    return response.key
