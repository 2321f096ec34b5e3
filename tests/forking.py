"""The command line in a process of its own, forked from one that has already imported what is slow to import."""

import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


class Forked:
    """As much of `subprocess.Popen` for `python -m halolith` as the tests use. Its stdout is a pipe of text."""

    def __init__(self, arguments, cwd=None, env=None, stderr=None):
        self.args, (reader, writer) = list(map(str, arguments)), _CONTEXT.Pipe(duplex=False)
        streams = [writer, Connection(os.dup(stderr.fileno() if stderr else 2))]
        given = (self.args, cwd or Path.cwd(), dict(env or os.environ), streams)
        self._process = _CONTEXT.Process(target=_main, args=given)
        self._process.start()
        self.pid, self.stdout = self._process.pid, os.fdopen(os.dup(reader.fileno()))
        for end in (reader, *streams):
            end.close()

    def __enter__(self):
        return self

    def __exit__(self, *raised):
        self.wait()
        self.stdout.close()

    @property
    def returncode(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def forked(arguments, timeout, **options):
    """Like `subprocess.run`, with the output captured."""
    with tempfile.TemporaryFile("w+") as stderr, ThreadPoolExecutor(1) as thread:
        with Forked(arguments, stderr=stderr, **options) as process:
            stdout = thread.submit(process.stdout.read)
            try:
                process.wait(timeout)
            finally:
                process.kill()
                printed = stdout.result()
        stderr.seek(0)
        return subprocess.CompletedProcess(process.args, process.returncode, printed, stderr.read())


def _main(arguments, cwd, env, streams):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for number, stream in enumerate(streams, start=1):
        os.dup2(stream.fileno(), number)
        stream.close()
    sys.stdout, sys.stderr = os.fdopen(1, "w", closefd=False), os.fdopen(2, "w", 1, errors="replace", closefd=False)
    sys.argv = ["halolith", *arguments]
    runpy.run_module("halolith", run_name="__main__")
