"""A forked process for each call, on Linux.

Starting Python for each call would be slow. So one small process imports the function, and forks for each,
one call ahead.
"""

from __future__ import annotations

import atexit
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NoReturn

from halolith_services.runtime.isolation.calls import WALL_OVER_CPU, Allow, Isolated, KilledError, lower_limit
from halolith_services.runtime.processes import start_apart

assert sys.platform == "linux"

_IDLE_S = 3.0  # after which the forking process ends, and gives its memory back
_IDLE_IN_USE_S = 600.0  # the same for a caller that has come back. Starting again takes longer than a small job
_SPARE_IDLE_S = 1.0
_TRIES = 4
_BEGUN = b"begun\n"
_IN_USE = b"+"


class Forking(Isolated):
    """The forking process is started again whenever it has gone."""

    def __init__(self, module: str) -> None:
        super().__init__(module, "forking")
        self._begin()
        os.register_at_fork(after_in_child=self._begin)  # two callers cannot share the spare process
        atexit.register(self._end)

    def _begin(self) -> None:
        self._lock, self._started = threading.RLock(), list[subprocess.Popen[bytes]]()
        self._control: socket.socket | None = None
        self._spare: socket.socket | None = None
        self._calls = 0

    def __call__(self, argument: object) -> Any:
        self._calls += 1
        for attempt in range(_TRIES):  # the spare process, and the forking one, may be ending just now
            with suppress(ConnectionError), self._take_line() as line, line.makefile("rb") as lines:
                line.sendall(json.dumps(argument).encode() + b"\n")
                if lines.readline() == _BEGUN:
                    answer = lines.readline()
                    self.prepare()
                    return _result(answer)
            if attempt > 1:
                self._end()
        raise self._cannot_start()

    def prepare(self) -> None:
        with self._lock, suppress(OSError):  # that call tries again, and tells
            self._spare = self._take_line()

    def _take_line(self) -> socket.socket:
        """The line to the spare process, or else to a new one."""
        with self._lock:
            line, self._spare = self._spare, None
            if line is None:
                line, theirs = socket.socketpair()
                with theirs, ExitStack() as on_failure:
                    on_failure.callback(line.close)
                    self._hand_over(theirs)
                    on_failure.pop_all()
            return line

    def _hand_over(self, line: socket.socket) -> None:
        word = _IN_USE if self._calls > 1 else b"."
        if self._control:
            with suppress(ConnectionError):
                socket.send_fds(self._control, [word], [line.fileno()])
                return
            self._control.close()
        self._control, theirs = socket.socketpair()
        with theirs:
            process = start_apart(self._command, theirs.fileno(), subprocess.DEVNULL, subprocess.DEVNULL)
        self._started = [process, *(one for one in self._started if one.poll() is None)]
        socket.send_fds(self._control, [word], [line.fileno()])

    def _end(self) -> None:
        with self._lock:
            for one in filter(None, (self._spare, self._control)):
                one.close()
            self._spare = self._control = None
            for process in self._started:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.5)


def _result(answer: bytes) -> Any:
    """What a line of answer holds. A signal that cuts a result short is told on the same line, after it."""
    fields = json.loads(answer.rpartition(b"\0")[2] if answer.endswith(b"\n") else b'{"signal": 0}')
    if "signal" not in fields:
        return fields["result"]
    if (number := fields["signal"]) in (signal.SIGPROF, signal.SIGALRM):
        raise KilledError("time")
    raise KilledError("crash", (number and signal.strsignal(number)) or "no answer")


def serve(function: Callable[[Any, Allow], object]) -> NoReturn:
    """Answer the calls of a `Forking`, which come as sockets over stdin, until it goes or falls silent."""
    lower_limit("RLIMIT_CORE", 0)
    with socket.socket(fileno=0) as control, suppress(TimeoutError):
        control.settimeout(_IDLE_S)
        while (received := socket.recv_fds(control, 1, 1))[1]:
            word, (line,), *_ = received
            control.settimeout(_IDLE_IN_USE_S if word == _IN_USE else _IDLE_S)
            if not os.fork():
                control.close()
                _watch(function, socket.socket(fileno=line))
            os.close(line)
            _reap(os.WNOHANG)
    _reap(0)
    os._exit(0)


def _allow(seconds: float, memory_bytes: int) -> None:
    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.setitimer(signal.ITIMER_REAL, WALL_OVER_CPU * seconds)
    lower_limit("RLIMIT_DATA", memory_bytes)


def _watch(function: Callable[[Any, Allow], object], line: socket.socket) -> NoReturn:
    """Run one call in a further process, and tell the caller if a signal ends that."""
    try:
        if child := os.fork():
            if os.WIFSIGNALED(status := os.waitpid(child, 0)[1]):
                line.sendall(b"\0" + json.dumps({"signal": os.WTERMSIG(status)}).encode() + b"\n")
        else:
            with suppress(OSError):  # if memory does run out, Linux then takes this process, and not the server
                Path("/proc/self/oom_score_adj").write_text("1000")
            line.settimeout(_SPARE_IDLE_S)
            argument = json.loads(line.makefile("rb").readline())
            line.settimeout(None)
            line.sendall(_BEGUN)
            line.sendall(json.dumps({"result": function(argument, _allow)}).encode() + b"\n")
    finally:
        os._exit(0)


def _reap(options: int) -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, options)[0]:
            pass
