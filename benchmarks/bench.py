"""What every table needs: the public data, the judges, and a timed run of the command line."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import mean
from typing import Any

import klayout.db as db
import psutil

from halolith.verdicts.hotspots import KINDS

ROOT = Path(__file__).parents[1]
DEVICE = os.environ.get("DEVICE") or "cpu"
SMALL_LAYOUT = ROOT / "charts/halolith/files/layout.glp"
LIBRARY = "NangateOpenCellLibrary.gds"
VERIFIED = ("verdict", "mean EPE (nm)", "worst EPE (nm)", "worst at any corner (nm)", "latitude")

Table = Iterator[Sequence[str]]
"""The heads, then the rows."""


@dataclass(frozen=True)
class Run:
    """Of the command line, from start to exit. Memory and CPU time include its helper processes."""

    fields: dict[str, Any]
    seconds: float
    cpu_seconds: float
    peak_mb: float


class Bench:
    def __init__(self, scratch: Path) -> None:
        self.scratch, self.mask = scratch, scratch / "mask.gds"
        self.data = Path(os.environ.get("HALOLITH_DATA", Path(__file__).parents[2] / "shared/data"))
        if not self.data.is_dir():
            sys.exit(f"the public data is not at {self.data}: set HALOLITH_DATA")
        self.kernels = self.data / "iccad13/kernels"

    @cached_property
    def dense_step_s(self) -> float:
        return float(subprocess.check_output([sys.executable, self.data.parent / "tools/baseline.py"]))

    @cached_property
    def block(self) -> Run:
        """All of `gcd_45nm` with the defaults. Its job folder is `block`."""
        return self.run("optimize", self.layout("gcd_45nm.gds"), "-o", self.mask, "--job-dir", self.scratch / "block")

    @cached_property
    def block_by_opc(self) -> Run:
        return self.run("optimize", self.layout("gcd_45nm.gds"), "-o", self.mask, "--model", "edge-opc")

    def layout(self, name: str) -> Path:
        return self.data / "layouts" / name

    def judge(self, target: Path, *flags: str) -> dict[str, int]:
        return json.loads(self.tool("score", target, self.mask, "--mrc", "20", *flags))

    def abbe(self, node: Path, target: Path, *flags: object) -> dict[str, float]:
        return json.loads(self.tool("abbe", node, target, self.mask, *flags))

    def run(self, *arguments: object, tree: Path = ROOT) -> Run:
        """`tree` is the checkout whose code runs."""
        flags = ("--device", DEVICE) + ("--json",) * (arguments[0] != "shard")
        return self.python("-m", "halolith", *arguments, *flags, tree=tree)

    def python(self, *arguments: object, tree: Path = ROOT) -> Run:
        output, log, peak = self.scratch / "output", self.scratch / "log", 0
        environment = os.environ | {"PYTHONPATH": f"{tree / 'clients/python'}{os.pathsep}{tree / 'services'}"}
        started, cpu_s = time.perf_counter(), children_cpu_s()
        with output.open("w") as stdout, log.open("w") as stderr:
            process = psutil.Popen(
                [sys.executable, *map(str, arguments)], stdout=stdout, stderr=stderr, env=environment
            )
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(True))))
                time.sleep(0.1)
        if process.returncode:
            sys.exit(log.read_text())
        fields = json.loads(text) if (text := output.read_text()).startswith("{") else {}
        return Run(fields, time.perf_counter() - started, children_cpu_s() - cpu_s, peak / 1e6)

    def tool(self, name: str, *arguments: object) -> str:
        return subprocess.check_output(
            [sys.executable, "-m", f"benchmarks.judges.{name}", *map(str, arguments)], text=True, cwd=ROOT
        )


def print_table(name: str, rows: Table) -> None:
    heads = next(rows)
    print(f"\n{name}\n\n| {' | '.join(heads)} |\n{'|---' * len(heads)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def children_cpu_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def broken_rules(judged: dict[str, int]) -> int:
    return judged["width_violations"] + judged["space_violations"] + (judged["min_area_nm2"] < 400)


def verified(*checks: dict[str, Any]) -> tuple[str, ...]:
    """The columns `VERIFIED`, from the `verification` of one run, or the worst of several."""
    counts = {
        known.field.replace("_", " "): sum(one.get(known.field) or 0 for one in checks) for known in KINDS.values()
    }
    faults = ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count)

    def error(field: str, key: str, of_all: Callable[[list[float]], float]) -> str:
        capped = any(one[field]["capped_sites"] for one in checks)
        return f"{'≥' * capped}{of_all([one[field][key] for one in checks]):.2f}"

    return (
        "passed" if all(one["passed"] for one in checks) else f"failed ({faults})",
        error("epe", "mean_abs_nm", mean),
        error("epe", "max_abs_nm", max),
        error("epe_over_corners", "max_abs_nm", max),
        f"{min(one['window']['latitude_pct'] for one in checks):.1f}%",
    )


def abbe_defects(judged: dict[str, float]) -> float:
    return sum(judged[kind] for kind in ("opens", "shorts", "extras", "holes", "loops", "strays"))


def read_layout(path: Path) -> db.Layout:
    layout = db.Layout()
    layout.read(str(path))
    return layout


def figure(value: float) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
