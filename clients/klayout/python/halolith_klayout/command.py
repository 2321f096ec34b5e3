"""One run of the `halolith` command, which is polled so that the window stays alive."""

from __future__ import annotations

import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

_PROGRESS = re.compile(r"^(\w+) (\d+)/(\d+)$", re.MULTILINE)
_VERDICT = re.compile(r"^(?:warning: )?((?:PASSED|FAILED): .*)$", re.MULTILINE)
_OF_KLAYOUTS_PYTHON = ("PYTHONHOME", "PYTHONPATH")


class Command:
    def __init__(self, program: str, arguments: Sequence[object], folder: Path) -> None:
        self._output, self._log = folder / "output", folder / "log"
        environment = {name: value for name, value in os.environ.items() if name not in _OF_KLAYOUTS_PYTHON}
        with self._output.open("w") as output, self._log.open("w") as log:
            self._process = subprocess.Popen(
                [Path(program).expanduser(), *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                env=environment | {"PYTHONIOENCODING": "utf-8"},
            )

    @property
    def status(self) -> int | None:
        """None while it runs."""
        return self._process.poll()

    @property
    def output(self) -> str:
        return self._output.read_text("utf-8", "replace")

    @property
    def remarks(self) -> str:
        """Its warnings and errors."""
        return "".join(re.findall(r"^(?:warning|error|note|Usage):.*\n(?:\W.*\n)*", self._said, re.MULTILINE))

    @property
    def verdict(self) -> str:
        """The line that says whether a mask PASSED or FAILED. Empty for a command that judges none."""
        found = _VERDICT.search(f"{self.output}\n{self._said}")
        return found[1] if found else ""

    @property
    def progress(self) -> tuple[str, int, int] | None:
        """A step, its parts that are done, and its parts in all."""
        found = _PROGRESS.findall(self._said)
        return (found[-1][0], int(found[-1][1]), int(found[-1][2])) if found else None

    def cancel(self) -> None:
        """The command takes this as Ctrl-C, and so cancels its job on a server too."""
        self._process.terminate()

    @property
    def _said(self) -> str:
        return self._log.read_text("utf-8", "replace")
