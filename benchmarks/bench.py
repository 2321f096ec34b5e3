"""What every table needs: the public data, the judge, and the unit of time."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import klayout.db as db
import psutil

SMALL_LAYOUT = Path(__file__).parents[1] / "charts/halolith/files/layout.glp"
LIBRARY = "NangateOpenCellLibrary.gds"
VERIFIED = ("defects", "rule violations", "mean EPE (nm)", "worst EPE (nm)")

Table = Iterator[Sequence[str]]
"""The heads, then the rows."""


@dataclass(frozen=True)
class Run:
    """Of the command line, from start to exit. All three services run in its one process."""

    fields: dict[str, Any]
    seconds: float
    peak_mb: float


class Bench:
    def __init__(self, scratch: Path) -> None:
        self.scratch, self.mask = scratch, scratch / "mask.gds"
        self.data = Path(os.environ.get("HALOLITH_DATA", Path(__file__).parents[2] / "shared/data"))
        if not self.data.is_dir():
            sys.exit(f"the public data is not at {self.data}: set HALOLITH_DATA")
        self.kernels = self.data / "iccad13/kernels"
        self.dense_step_s = float(self._tool("baseline.py"))

    def layout(self, name: str) -> Path:
        return self.data / "layouts" / name

    def judge(self, target: Path, *flags: str) -> dict[str, int]:
        return json.loads(self._tool("score.py", target, self.mask, "--mrc", "20", *flags))

    def abbe(self, node: Path, target: Path, *flags: object) -> dict[str, float]:
        return json.loads(self._tool("abbe.py", node, target, self.mask, *flags))

    def time(self, seconds: float) -> tuple[str, str]:
        """In seconds, and in dense steps."""
        return figure(seconds), figure(seconds / self.dense_step_s)

    def run(self, *arguments: object) -> Run:
        started, command = time.perf_counter(), [sys.executable, "-m", "halolith", *map(str, arguments), "--json"]
        output, log, peak = self.scratch / "output", self.scratch / "log", 0
        with output.open("w") as stdout, log.open("w") as stderr:
            process = psutil.Popen(command, stdout=stdout, stderr=stderr)
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.05)
        if process.returncode:
            sys.exit(log.read_text())
        return Run(json.loads(output.read_text()), time.perf_counter() - started, peak / 1e6)

    def _tool(self, name: str, *arguments: object) -> str:
        return subprocess.check_output(
            [sys.executable, self.data.parent / "tools" / name, *map(str, arguments)], text=True
        )


def broken_rules(judged: dict[str, int]) -> int:
    return judged["width_violations"] + judged["space_violations"] + (judged["min_area_nm2"] < 400)


def verified(fields: dict[str, Any]) -> tuple[str, ...]:
    """The columns `VERIFIED`, from a run's `verification`. What lies at a region's cut edge is in brackets."""
    rules = sum(fields[f"{rule}_violations"] for rule in ("width", "space", "area"))
    at_cut = f" ({fields['cut_edge']['defects']:,})" if "cut_edge" in fields else ""
    errors = (
        f"{'≥' * bool(fields['epe']['capped_sites'])}{fields['epe'][key]:.2f}" for key in ("mean_abs_nm", "max_abs_nm")
    )
    return f"{fields['defects']:,}{at_cut}", f"{rules:,}", *errors


def abbe_defects(judged: dict[str, float]) -> float:
    return sum(judged[kind] for kind in ("opens", "shorts", "extras", "holes"))


def read_layout(path: Path) -> db.Layout:
    layout = db.Layout()
    layout.read(str(path))
    return layout


def figure(value: float) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
