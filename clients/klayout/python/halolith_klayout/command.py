"""One run of the `halolith` command, which is polled so that the window stays alive."""

import math
import os
import re
import subprocess
import time
from pathlib import Path
from typing import Optional, Sequence, Tuple

_PROGRESS = re.compile(r"^(\w+) (\d+)/(\d+)$", re.MULTILINE)
_VERDICT = re.compile(r"^(?:warning: )?((?:PASSED|FAILED): .*)$", re.MULTILINE)
_OF_KLAYOUTS_PYTHON = ("PYTHONHOME", "PYTHONPATH")
_STOPS_WITHIN_S = 15


class Command:
    def __init__(self, program: str, arguments: Sequence[object], folder: Path) -> None:
        self._output, self._log = folder / "output", folder / "log"
        self._stop, self._give_up_s = folder / "stop", math.inf
        if self._stop.exists():
            self._stop.unlink()
        environment = {name: value for name, value in os.environ.items() if name not in _OF_KLAYOUTS_PYTHON}
        with self._output.open("w") as output, self._log.open("w") as log:
            self._process = subprocess.Popen(
                [str(Path(program).expanduser()), *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                env=dict(environment, PYTHONIOENCODING="utf-8", HALOLITH_STOP_FILE=str(self._stop)),
            )

    @property
    def status(self) -> Optional[int]:
        """None while it runs."""
        if time.monotonic() > self._give_up_s:
            self._process.terminate()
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
    def progress(self) -> Optional[Tuple[str, int, int]]:
        """A step, its parts that are done, and its parts in all."""
        found = _PROGRESS.findall(self._said)
        return (found[-1][0], int(found[-1][1]), int(found[-1][2])) if found else None

    def cancel(self) -> None:
        """The command takes this as Ctrl-C, and so cancels its job on a server too. Windows has no signal for that."""
        self._stop.touch()
        self._give_up_s = time.monotonic() + _STOPS_WITHIN_S

    @property
    def _said(self) -> str:
        return self._log.read_text("utf-8", "replace")
