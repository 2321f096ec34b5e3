"""Starting another Python, on any system."""

from __future__ import annotations

import subprocess
import sys


def python_module(module: str, *arguments: str) -> list[str]:
    """The command that runs a module, with no file of the current folder in its way."""
    return [sys.executable, "-P", "-m", module, *arguments]


def start_apart(command: list[str], stdin: int, stdout: int, stderr: int | None = None) -> subprocess.Popen[bytes]:
    """A process that Ctrl-C does not reach, so that its parent decides when it ends."""
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        return subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=stderr, creationflags=flags)
    return subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True)
