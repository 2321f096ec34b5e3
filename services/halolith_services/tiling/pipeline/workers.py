"""Who runs a step: this process, helper processes on this machine, or tilers elsewhere that share the job folder."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass

from halolith.channel import open_channel
from halolith.errors import HalolithError, UnavailableError
from halolith.status import typed_errors
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.tiling_pb2_grpc import TilingServiceStub
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import job_metadata, notice
from halolith_services.runtime.machine import usable_cores, usable_memory_bytes
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.calls.replicas import Connect, Kind, Offer, Replicas, answer_to
from halolith_services.tiling.pipeline.step import Inputs, Made, Step, Work
from halolith_services.tiling.tiles.grid import Tile

log = logging.getLogger(__name__)

StartHelper = Callable[[], AbstractContextManager[str]]
"""Runs a tiler in a process of its own, and gives its address."""

_PIXELS_FOR_A_HELPER = 6_000_000  # of windows: less is done before a new process is ready
_FED_BY_ONE = 4
_BYTES_FOR_A_HELPER = 3 << 29  # with the inference worker that runs beside it

# A call into KLayout keeps a tiler from answering for as long as it lasts.
_WORKERS: Kind[TilingServiceStub] = Kind(
    "tiler worker",
    TilingServiceStub,
    lambda stub, timeout_s: Offer(stub.DescribeWorker(pb.DescribeWorkerRequest(), timeout=timeout_s).capacity),
    silence_s=60,
)


@dataclass(eq=False)
class _Hand:
    address: str = ""
    stub: TilingServiceStub | None = None
    """None for this process."""
    busy: int = 0


class Crew:
    """Python runs one thread at a time, so each further core takes a process."""

    def __init__(
        self, peers: Peers, workers: Sequence[str], connect: Connect, start_helper: StartHelper | None, size: int
    ) -> None:
        self._peers, self._start_helper = peers, start_helper
        self._workers = Replicas(_WORKERS, workers, connect, peers.replicas.patience_s) if workers else None
        self._hands, self._helpers, self._lock, self._stack = (
            [_Hand()],
            list[threading.Thread](),
            threading.Lock(),
            ExitStack(),
        )
        self._by_machine = size or max(min(usable_cores(), usable_memory_bytes() // _BYTES_FOR_A_HELPER), 1)
        self.size = self._by_machine if start_helper else 1

    def at_once(self, step: Step) -> int:
        """For a model, one more than it can take, so that the next is ready."""
        if self._workers:
            return self._workers.capacity(None)
        return (
            self._peers.replicas.capacity(step.model) + 1
            if step.model
            else max(len(self._hands), min(self._by_machine, 2))
        )

    def expect(self, step: Step, tiles: Sequence[Tile]) -> None:
        """Start as many helpers as these are worth. One process can keep a few of a model's workers fed."""
        if not self._workers and not (step.model and self.at_once(step) <= _FED_BY_ONE):
            self.staff(min(len(tiles), sum(math.prod(tile.window.shape) for tile in tiles) // _PIXELS_FOR_A_HELPER))

    def staff(self, hands: int) -> None:
        with self._lock:
            while len(self._helpers) < min(hands, self.size) - 1:
                self._helpers.append(threading.Thread(target=self._hire, name="halolith-hire", daemon=True))
                self._helpers[-1].start()

    def run(self, work: Work, step: Step, tile: Tile, inputs: Inputs, cancellation: Cancellation) -> Made:
        def call(stub: TilingServiceStub, attempt: Cancellation) -> Made:
            return _ask(stub, work, step, tile, inputs, attempt)

        if self._workers:
            return self._workers.call(None, call, cancellation)
        with self._lock:
            hand = min(reversed(self._hands), key=lambda one: one.busy)  # this process has the other services too
            hand.busy += 1
        try:
            if hand.stub is None:
                return step.run(tile, inputs, cancellation)
            with typed_errors(hand.address):
                return call(hand.stub, cancellation)
        except UnavailableError:
            if hand.stub is None:
                raise
            with self._lock:
                self._hands = [one for one in self._hands if one is not hand]
            return step.run(tile, inputs, cancellation)
        finally:
            with self._lock:
                hand.busy -= 1

    def close(self) -> None:
        for thread in self._helpers:
            thread.join()
        self._stack.close()
        if self._workers:
            self._workers.close()

    def _hire(self) -> None:
        assert self._start_helper
        try:
            address = self._stack.enter_context(self._start_helper())
        except (OSError, HalolithError) as error:
            log.info("going on without a helper process: %s", error)
        else:
            with self._lock:
                self._hands = [
                    *self._hands,
                    _Hand(address, TilingServiceStub(self._stack.enter_context(open_channel(address)))),
                ]


def _ask(stub: TilingServiceStub, work: Work, step: Step, tile: Tile, inputs: Inputs, attempt: Cancellation) -> Made:
    request = pb.RunStepRequest(
        job=work.request if isinstance(work.request, pb.JobSpec) else None,
        evaluation=work.request if isinstance(work.request, pb.EvaluateMaskRequest) else None,
        run=work.run,
        step=work.steps.index(step),
        tile=pb.TileIndex(row=tile.row, column=tile.column),
        inputs=[
            pb.StepResult(tile=pb.TileIndex(row=one.row, column=one.column), key=key) for one, key in inputs.items()
        ],
    )
    response: pb.RunStepResponse = answer_to(stub.RunStep.future(request, metadata=job_metadata()), attempt)
    for text in response.notices:
        notice(text)
    return Made(response.key or None, response.reused)
