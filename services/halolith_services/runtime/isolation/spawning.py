"""A new Python for each call, which needs nothing of the system but pipes.

The process answers in lines of JSON: its id, then each allowance that it sets, and last its result.
"""

from __future__ import annotations

import atexit
import faulthandler
import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, NoReturn

import psutil

from halolith_services.runtime.isolation.calls import WALL_OVER_CPU, Allow, Isolated, KilledError, lower_limit
from halolith_services.runtime.processes import start_apart

_IDLE_S = 600.0  # after which a spare process ends, and gives its memory back
_LOOK_EVERY_S = 0.02
_TRIES = 2  # the spare process may be ending just now

_Process = subprocess.Popen[bytes]


class Spawning(Isolated):
    """A caller that has come back gets a process started one call ahead."""

    def __init__(self, module: str) -> None:
        super().__init__(module, "spawning")
        self._spares = list[_Process]()
        self._calls = 0
        atexit.register(self._end)

    def __call__(self, argument: object) -> Any:
        self._calls += 1
        for _ in range(_TRIES):
            process = self._take()
            assert process.stdin and process.stdout
            try:
                with suppress(OSError):
                    process.stdin.write(json.dumps(argument).encode() + b"\n")
                    process.stdin.flush()
                if pid := process.stdout.readline():
                    return _Watch(process, int(pid)).result()
            finally:
                _stop(process)  # Windows cannot remove the call's files until it has gone
                if self._calls > 1:
                    self.prepare()
        raise self._cannot_start()

    def prepare(self) -> None:
        with suppress(OSError):  # the next call tries again, and tells
            if not self._spares:
                self._spares.append(self._take())

    def _take(self) -> _Process:
        with suppress(IndexError):
            return self._spares.pop()
        return start_apart(self._command, subprocess.PIPE, subprocess.PIPE, subprocess.DEVNULL)

    def _end(self) -> None:
        while self._spares:
            _stop(self._spares.pop())


class _Watch:
    """Holds one call to its allowances. On Windows, `started` may be only a launcher of the Python that has `pid`."""

    def __init__(self, started: _Process, pid: int) -> None:
        self._started, self._pid, self._ended = started, pid, threading.Event()
        self._until_cpu_s = self._until_s = self._memory_bytes = math.inf
        self._overran: Literal["time", "memory", None] = None

    def result(self) -> Any:
        assert self._started.stdout
        threading.Thread(target=self._watch, name="halolith-watch", daemon=True).start()
        try:
            for fields in (json.loads(line) for line in self._started.stdout if line.endswith(b"\n")):
                if "result" in fields:
                    self._started.wait()
                    return fields["result"]
                self._until_cpu_s, self._memory_bytes = fields["until_cpu_s"], fields["memory_bytes"]
                self._until_s = time.monotonic() + WALL_OVER_CPU * fields["seconds"]
        finally:
            self._ended.set()
        status = self._started.wait()
        name = signal.strsignal(-status) if status < 0 else f"status {status:#x}"
        raise KilledError(self._overran or "crash", name or "")

    def _watch(self) -> None:
        with suppress(psutil.Error):
            process = psutil.Process(self._pid)
            while not self._ended.wait(_LOOK_EVERY_S):
                memory = process.memory_info()
                if max(memory.rss, getattr(memory, "private", 0)) > self._memory_bytes:
                    self._overran = "memory"
                elif sum(process.cpu_times()[:2]) > self._until_cpu_s or time.monotonic() > self._until_s:
                    self._overran = "time"
                if self._overran:
                    process.kill()
                    return


def _stop(process: _Process) -> None:
    with suppress(OSError), process:  # which closes its pipes, and waits
        process.kill()


def serve(function: Callable[[Any, Allow], object]) -> NoReturn:
    """Answer the one call of a `Spawning`, which comes over stdin."""
    lower_limit("RLIMIT_CORE", 0)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer

    def say(value: object) -> None:
        answers.write(json.dumps(value).encode() + b"\n")
        answers.flush()

    def allow(seconds: float, memory_bytes: int) -> None:
        say({"seconds": seconds, "until_cpu_s": time.process_time() + seconds, "memory_bytes": memory_bytes})
        faulthandler.dump_traceback_later(2 * WALL_OVER_CPU * seconds, exit=True)  # should the caller have died

    faulthandler.dump_traceback_later(_IDLE_S, exit=True)  # a timer that needs neither a signal nor the interpreter
    try:
        argument = json.loads(sys.stdin.buffer.readline())
        faulthandler.cancel_dump_traceback_later()
        say(os.getpid())
        say({"result": function(argument, allow)})
    finally:
        os._exit(0)
