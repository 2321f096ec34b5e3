"""The inference servers, as one pool: finding them, sharing work among them, and getting by without one."""

from __future__ import annotations

import logging
import random
import socket
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TypeVar

import grpc

from halolith.channel import is_local, split_address
from halolith.errors import BusyError, CancelledError, HalolithError, InputError, NotFoundError, UnavailableError
from halolith.status import typed_errors
from halolith.v1 import inference_pb2 as pb
from halolith.v1.inference_pb2_grpc import InferenceServiceStub
from halolith_services.runtime import metrics
from halolith_services.tiling.cancellation import Cancellation

log = logging.getLogger(__name__)

T = TypeVar("T")

_SURVEY_EVERY_S = 10.0
_SURVEY_TIMEOUT_S = 10.0
_MAX_FAILURES = 3
_MAX_LOSSES = 8  # a tile that takes this many servers down with it is the cause
_MAX_BACKOFF_S = 2.0

Connect = Callable[[str, str], grpc.Channel]
"""Opens a channel to an address, given the host name that it was found under."""


@dataclass(eq=False)
class _Replica:
    address: str
    channel: grpc.Channel
    stub: InferenceServiceStub
    models: dict[str, pb.ModelInfo] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    capacity: int = 0
    """Zero while it is lost."""
    in_flight: int = 0


class Replicas:
    """Each replica gets a new tile when it finishes one, so a slow replica gets fewer."""

    def __init__(self, addresses: Sequence[str], connect: Connect, patience_s: float) -> None:
        """A host name stands for all its addresses, as a headless Service does for its pods."""
        self._addresses, self._connect, self.patience_s = addresses, connect, patience_s
        self._replicas: dict[str, _Replica] = {}
        self._changed = threading.Condition()
        self._surveying = threading.Lock()
        self._surveyed_at = -_SURVEY_EVERY_S
        self._unanswered = ""

    def models(self) -> list[pb.ModelInfo]:
        self._survey(0)
        live = self._serving(None)
        if not live:
            raise self._absence(None)
        return list({name: info for replica in live for name, info in replica.models.items()}.values())

    def versions(self) -> dict[str, str]:
        found: dict[str, set[str]] = {}
        for replica in self._serving(None):
            for name, version in replica.versions.items():
                found.setdefault(name, set()).add(version)
        return {name: ", ".join(sorted(versions)) for name, versions in found.items()}

    def capacity(self, model: str | None) -> int:
        return sum(replica.capacity for replica in self._serving(model))

    def call(
        self,
        model: str | None,
        call: Callable[[InferenceServiceStub], T],
        cancellation: Cancellation,
        quick: bool = False,
    ) -> T:
        """Run `call` on a replica of `model` (of any model, for None), and on others if that one fails.

        A `quick` call takes no turn among the tiles, and does not wait long for a server to appear.
        """
        failures = losses = busy = 0
        last: _Replica | None = None
        while True:
            with nullcontext() if quick else metrics.tiles_waiting.labels(model or "any").track_inprogress():
                replica = self._acquire(model, cancellation, quick, avoid=last)
            try:
                with typed_errors(replica.address):
                    return call(replica.stub)
            except InputError:
                raise
            except HalolithError as error:
                cancellation.check()
                if isinstance(error, UnavailableError | CancelledError):
                    losses, replica.capacity = losses + 1, 0
                elif isinstance(error, BusyError):
                    busy += 1
                else:
                    failures += 1
                if failures >= _MAX_FAILURES or losses >= _MAX_LOSSES or busy * _MAX_BACKOFF_S > self.patience_s:
                    raise (UnavailableError(str(error)) if isinstance(error, CancelledError) else error) from None
                metrics.retries.labels(error.STATUS).inc()
                log.info("trying again after a failure on %s: %s", replica.address, error)
            finally:
                with self._changed:
                    replica.in_flight -= 1
                    self._changed.notify_all()
            last = replica
            cancellation.check(min(0.05 * 2 ** (failures + losses + busy), _MAX_BACKOFF_S) * random.uniform(0.5, 1))

    def close(self) -> None:
        for replica in self._replicas.values():
            replica.channel.close()

    def _acquire(self, model: str | None, cancellation: Cancellation, quick: bool, avoid: _Replica | None) -> _Replica:
        patience_s = min(self.patience_s, 3) if quick else self.patience_s
        seen_at = time.monotonic()
        while True:
            self._survey(_SURVEY_EVERY_S if self._serving(model) else 0.2)
            with self._changed:
                serving = self._serving(model)
                others = [replica for replica in serving if replica is not avoid] or serving
                if free := [replica for replica in others if quick or replica.in_flight < replica.capacity]:
                    chosen = min(free, key=lambda replica: replica.in_flight / (replica.capacity or 1))
                    chosen.in_flight += 1
                    return chosen
                if serving:
                    seen_at = time.monotonic()
                elif time.monotonic() - seen_at > patience_s or (quick and not self._unanswered):
                    raise self._absence(model)
                self._changed.wait(0.25)
            cancellation.check()

    def _serving(self, model: str | None) -> list[_Replica]:
        return [r for r in self._replicas.values() if r.capacity and (model is None or model in r.models)]

    def _absence(self, model: str | None) -> HalolithError:
        known = dict.fromkeys(name for replica in self._replicas.values() for name in replica.models)
        if self._unanswered or model is None or model in known:
            return UnavailableError(
                f"no inference server{f' for {model}' if model else ''} answers: {self._unanswered}"
            )
        return NotFoundError(f"there is no model {model!r} here: choose one of {', '.join(known)}", "model.name")

    def _survey(self, if_older_s: float) -> None:
        """Look the names up again, and ask every address what it serves. Work goes on meanwhile, where it can."""
        if not self._surveying.acquire(blocking=if_older_s < _SURVEY_EVERY_S):
            return
        try:
            if time.monotonic() - self._surveyed_at < if_older_s:
                return
            problems: list[str] = []
            found = {address: name for name in self._addresses for address in _resolved(name, problems)}
            # One that has left its name's list is draining: it gets no more, and is dropped once idle.
            replicas = {a: r for a, r in self._replicas.items() if a in found or r.in_flight}
            for address, replica in self._replicas.items():
                if address not in found:
                    replica.capacity = 0
                if address not in replicas:
                    replica.channel.close()
            for address in found.keys() - replicas.keys():
                channel = self._connect(address, found[address])
                replicas[address] = _Replica(address, channel, InferenceServiceStub(channel))
            self._replicas = replicas
            with ThreadPoolExecutor(16) as pool:
                problems += filter(None, pool.map(_ask, (replicas[address] for address in found)))
            self._unanswered, self._surveyed_at = "; ".join(problems[:3]), time.monotonic()
        finally:
            self._surveying.release()


def _resolved(address: str, problems: list[str]) -> list[str]:
    if is_local(address):
        return [address]
    host, port = split_address(address)
    try:
        hosts = {str(info[4][0]) for info in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)}
    except OSError as error:
        problems.append(f"cannot look up {host}: {error.strerror}")
        return []
    return [f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}" for ip in sorted(hosts)]


def _ask(replica: _Replica) -> str:
    """What went wrong, if anything."""
    try:
        with typed_errors(replica.address):
            answer = replica.stub.ListModels(pb.ListModelsRequest(), timeout=_SURVEY_TIMEOUT_S)
    except HalolithError as error:
        replica.capacity = 0
        return str(error)
    replica.models, replica.capacity = {info.name: info for info in answer.models}, answer.capacity_tiles
    replica.versions = dict(answer.versions)
    return ""
