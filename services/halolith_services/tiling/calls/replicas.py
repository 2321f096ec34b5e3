"""A pool of servers of one kind: finding them, sharing calls among them, and carrying on when one fails."""

from __future__ import annotations

import random
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, wait
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import grpc

from halolith.contract.channel import is_local, split_address
from halolith.contract.status import typed_errors
from halolith.errors import (
    BusyError,
    CancelledError,
    HalolithError,
    InputError,
    LostError,
    NotFoundError,
    UnavailableError,
)
from halolith_services.runtime import metrics
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import current_job, notice

T = TypeVar("T")
Stub = TypeVar("Stub")

_SURVEY_EVERY_S = 10.0
_SURVEY_TIMEOUT_S = 10.0
_STRAGGLER_S = 1.0  # how long a survey waits for the rest, once one replica has answered
_MAX_FAILURES = 3
_MAX_LOSSES = 8  # a tile that takes this many servers down with it is the cause
_MAX_BACKOFF_S = 2.0
_STALL_S, _STALL_FACTOR = 5.0, 10  # a call is stuck after this long, plus this many times its job's longest so far
_SHUNNED_S = 60.0

Connect = Callable[[str, str], grpc.Channel]
"""A function that opens a channel to an address, given the host name that it was found under."""


@dataclass(frozen=True)
class Offer:
    """What a server says it can do: how many calls it takes at once and for which models, with its whole answer."""

    capacity: int = 0
    models: Collection[str] = ()
    answer: Any = None


@dataclass(frozen=True)
class ServerKind(Generic[Stub]):
    """A kind of server: its name in messages, how to make its stub, and how to ask it for its offer."""

    name: str
    stub: Callable[[grpc.Channel], Stub]
    ask: Callable[[Stub, float], Offer]
    """Asks a server for its offer, with a timeout in seconds."""
    silence_s: float
    """How long a server may go without answering before it is taken to hang."""


@dataclass(eq=False)
class _Replica(Generic[Stub]):
    address: str
    channel: grpc.Channel
    stub: Stub
    offer: Offer = field(default_factory=Offer)
    capacity: int = 0
    """How many calls it may have in flight. Zero while it is lost."""
    in_flight: Counter[bool] = field(default_factory=Counter)
    """How many it has: the short calls under True, and the others under False. Each kind has that capacity."""
    shunned_until: float = 0.0
    asked: Future[str] | None = None


class Replicas(Generic[Stub]):
    """A pool of interchangeable servers, which shares calls among them and tries failed calls again.

    Each replica gets a new call when it finishes one, so a slow replica gets fewer.
    """

    def __init__(self, kind: ServerKind[Stub], addresses: Sequence[str], connect: Connect, patience_s: float) -> None:
        """Make a pool of the servers at `addresses`. A call waits up to `patience_s` for one to appear.

        A host name stands for all its addresses, as a headless Service does for its pods.
        """
        self._kind, self._addresses, self._connect, self.patience_s = kind, addresses, connect, patience_s
        self._replicas: dict[str, _Replica[Stub]] = {}
        self._changed = threading.Condition()
        self._surveying = threading.Lock()
        self._surveyed_at = -_SURVEY_EVERY_S
        self._unanswered = ""
        self._longest_s: dict[tuple[str, str | None], float] = {}

    def offers(self) -> list[Offer]:
        """The offer of each live replica, after asking them all again. Raises UnavailableError if there is none."""
        self._survey(0)
        if not (live := self._serving(None)):
            raise self._absence(None)
        return [replica.offer for replica in live]

    def capacity(self, model: str | None) -> int:
        """How many calls the live replicas of `model` (of any model, for None) can take at once, in all."""
        return sum(replica.capacity for replica in self._serving(model))

    def call(
        self,
        model: str | None,
        call: Callable[[Stub, Cancellation], T],
        cancellation: Cancellation,
        quick: bool = False,
        short: bool = False,
    ) -> T:
        """Run `call` on a replica of `model` (of any model, for None), and on others if that one fails or hangs.

        A `quick` call takes no turn among the tiles, and does not wait long for a server to appear. A `short`
        one takes its turn among its own kind, so that it never waits for a tile to be solved.
        """
        failures = losses = busy = 0
        last: _Replica[Stub] | None = None
        while True:
            with nullcontext() if quick else metrics.tiles_waiting.labels(model or "any").track_inprogress():
                replica = self._acquire(model, cancellation, quick, short, avoid=last)
            try:
                return self._watched(replica, model, call, cancellation, may_stall=not (quick or losses))
            except (InputError, LostError):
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
                if not isinstance(error, BusyError):
                    notice(f"work on the {self._kind.name} at {replica.address} is tried again: {error}")
            finally:
                with self._changed:
                    replica.in_flight[short] -= 1
                    self._changed.notify_all()
            last = replica
            cancellation.check(min(0.05 * 2 ** (failures + losses + busy), _MAX_BACKOFF_S) * random.uniform(0.5, 1))

    def close(self) -> None:
        """Close the channel to every replica."""
        for replica in self._replicas.values():
            replica.channel.close()

    def _watched(
        self,
        replica: _Replica[Stub],
        model: str | None,
        call: Callable[[Stub, Cancellation], T],
        cancellation: Cancellation,
        may_stall: bool,
    ) -> T:
        """Make one attempt at a call. If it hangs or stalls it is given up, but only where another could take it."""
        attempt, ended, causes = Cancellation(), threading.Event(), list[str]()
        started, alike = time.monotonic(), (current_job.get(), model)

        def watch() -> None:
            while not causes and not ended.wait(1):
                if not (others := [one for one in self._serving(model) if one is not replica]):
                    continue
                patience_s = _STALL_S + _STALL_FACTOR * self._longest_s.get(alike, float("inf"))
                if not wait([self._asking(replica)], self._kind.silence_s).done:
                    causes.append(f"it has not answered for {self._kind.silence_s:g} s")
                elif may_stall and time.monotonic() - started > patience_s and any(map(_has_room, others)):
                    causes.append(f"it has taken over {patience_s:.0f} s, far longer than the job's other tiles")
            if causes and not ended.is_set():
                replica.shunned_until = time.monotonic() + _SHUNNED_S
                attempt.cancel()

        if len(self._replicas) > 1:
            threading.Thread(target=watch, name="halolith-watch", daemon=True).start()
        try:
            with cancellation.calling(attempt.cancel), typed_errors(replica.address):
                result = call(replica.stub, attempt)
        except CancelledError as error:
            raise UnavailableError(causes[0]) if causes else error from None
        finally:
            ended.set()
        if may_stall and alike[0]:
            with self._changed:
                self._longest_s[alike] = max(self._longest_s.pop(alike, 0), time.monotonic() - started)
                self._longest_s = dict(list(self._longest_s.items())[-64:])
        return result

    def _acquire(
        self, model: str | None, cancellation: Cancellation, quick: bool, short: bool, avoid: _Replica[Stub] | None
    ) -> _Replica[Stub]:
        patience_s = min(self.patience_s, 3) if quick else self.patience_s
        seen_at = time.monotonic()
        while True:
            self._survey(_SURVEY_EVERY_S if self._serving(model) else 0.2)
            with self._changed:
                serving = self._serving(model)
                others = [
                    one for one in serving if one is not avoid and one.shunned_until < time.monotonic()
                ] or serving
                if free := [replica for replica in others if quick or _has_room(replica, short)]:
                    # Other tilers share these replicas, so ties must not all fall one way.
                    chosen = min(free, key=lambda one: (one.in_flight.total() / (one.capacity or 1), random.random()))
                    chosen.in_flight[short] += 1
                    return chosen
                if serving:
                    seen_at = time.monotonic()
                elif time.monotonic() - seen_at > patience_s or (quick and not self._unanswered):
                    raise self._absence(model)
                self._changed.wait(0.25)
            cancellation.check()

    def _serving(self, model: str | None) -> list[_Replica[Stub]]:
        return [r for r in self._replicas.values() if r.capacity and (model is None or model in r.offer.models)]

    def _absence(self, model: str | None) -> HalolithError:
        known = dict.fromkeys(name for replica in self._replicas.values() for name in replica.offer.models)
        if self._unanswered or model is None or model in known:
            return UnavailableError(
                f"no {self._kind.name}{f' for {model}' if model else ''} answers: {self._unanswered}"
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
            replicas = {a: r for a, r in self._replicas.items() if a in found or r.in_flight.total()}
            for address, replica in self._replicas.items():
                if address not in found:
                    replica.capacity = 0
                if address not in replicas:
                    replica.channel.close()
            for address in found.keys() - replicas.keys():
                channel = self._connect(address, found[address])
                replicas[address] = _Replica(address, channel, self._kind.stub(channel))
            self._replicas = replicas
            asked = {address: self._asking(replicas[address]) for address in found}
            while wait(asked.values(), _STRAGGLER_S).not_done and not self._serving(None):
                pass
            problems += (
                one.result() if one.done() else f"{address} is slow to answer" for address, one in asked.items()
            )
            self._unanswered, self._surveyed_at = "; ".join(list(filter(None, problems))[:3]), time.monotonic()
        finally:
            self._surveying.release()

    def _asking(self, replica: _Replica[Stub]) -> Future[str]:
        """Ask a replica for its offer in the background, and return a future of what went wrong, empty if nothing.

        A question that is still open is not asked again.
        """

        def ask(answer: Future[str]) -> None:
            try:
                with typed_errors(replica.address):
                    replica.offer = self._kind.ask(replica.stub, max(_SURVEY_TIMEOUT_S, 2 * self._kind.silence_s))
            except Exception as error:  # of any kind, as from a closed channel, or a survey would wait for ever
                replica.capacity = 0
                answer.set_result(str(error))
            else:
                replica.capacity = replica.offer.capacity
                answer.set_result("")

        with self._changed:
            if replica.asked is None or replica.asked.done():
                replica.asked = Future()
                threading.Thread(target=ask, args=[replica.asked], name="halolith-ask", daemon=True).start()
            return replica.asked


def answer_to(call: Any, cancellation: Cancellation) -> Any:
    """Wait for a unary call's future and return its response. The call is cancelled if `cancellation` is."""
    with cancellation.calling(call.cancel):
        try:
            return call.result()
        except grpc.FutureCancelledError:
            raise CancelledError("the call was cancelled") from None


def _has_room(replica: _Replica[Any], short: bool = False) -> bool:
    return replica.in_flight[short] < replica.capacity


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
