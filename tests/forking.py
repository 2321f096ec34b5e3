"""The command line in a process of its own, forked from one that has already imported what is slow to import."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *("halolith.cli", "halolith.batch.cluster", "halolith.report.page"),
        *(f"halolith_services.{name}" for name in ("launch", "tiling.service", "inference.solver.run")),
    ]
)


def forked(arguments, timeout, cwd=None, env=None):
    """Like `subprocess.run` of `python -m halolith`, with its output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_main, args=(arguments, cwd or Path.cwd(), dict(env or os.environ), streams))
        process.start()
        process.join(timeout)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(arguments, timeout)
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in streams))


def _main(arguments, cwd, env, streams):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for number, path in enumerate(streams, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["halolith", *arguments]
    runpy.run_module("halolith", run_name="__main__")
