"""The working tree beside the last release, turn about."""

from __future__ import annotations

import io
import os
import subprocess
import tarfile
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

from benchmarks.bench import DEVICE, ROOT, SMALL_LAYOUT, VERIFIED, Bench, Run, Table, figure, verified

RELEASE = "385a0d6"

_ROUNDS = int(os.environ.get("ROUNDS") or 1)
_JOBS = {
    "all of `gcd_45nm`": "gcd_45nm.gds",
    "the same by `edge-opc`": "gcd_45nm.gds --model edge-opc",
    "the SRAM's decoder, 4 µm square": "srambank_32b.gds --layer 19/0 --node 3nm-euv --region 2.8,20,6.8,24",
    "`caravel_clocking`, li1, 50 µm square": "caravel_clocking.gds.gz --layer 67/20 --node krf --region 20,20,70,70",
}
_EXAMPLE = ("optimize", ROOT / "examples/contacts.gds", "--layer", "1/0", "--node", "arf-dry")
_WARM_CLIPS = """
import json, sys, halolith
device, kernels, mask, first, *clips = sys.argv[1:]
options = halolith.Options(kernels=kernels or None, periodic_nm=2048)
with halolith.Client(device=device) as client:
    client.optimize(first, mask, options)
    print(json.dumps({"each": sum(client.optimize(clip, mask, options).seconds for clip in clips) / len(clips)}))
"""


def speed(bench: Bench) -> Table:
    yield (
        "job",
        *(f"{what}: release / now" for what in ("seconds", "CPU seconds", "peak MB")),
        "times as fast: wall / CPU",
        *VERIFIED,
    )
    release = _checked_out(bench.scratch / "release")
    for name, words in _JOBS.items():
        layout, *flags = words.split()
        for tree in (release, ROOT):  # so that no run builds the node's kernels, or compiles
            bench.run("optimize", bench.layout(layout), "-o", bench.mask, *_small(flags), tree=tree)
        command = ("optimize", bench.layout(layout), "-o", bench.mask, *flags)
        old, new = _in_turn(lambda tree, command=command: bench.run(*command, tree=tree), release)
        pairs = [(getattr(old, field), getattr(new, field)) for field in ("seconds", "cpu_seconds", "peak_mb")]
        ratios = " / ".join(f"{before / now:.1f}" for before, now in pairs[:2])
        yield name, *(" / ".join(map(figure, pair)) for pair in pairs), ratios, *verified(new.fields["verification"])


def latency(bench: Bench) -> Table:
    yield "job", "release (s)", "now (s)", "times as fast"
    release, clips = _checked_out(bench.scratch / "release"), sorted(bench.data.glob("iccad13/M1_test[1-5].glp"))

    def warm(kernels: object) -> Callable[[Path], Run]:
        return lambda tree: bench.python(
            "-c", _WARM_CLIPS, DEVICE, kernels, bench.mask, SMALL_LAYOUT, *clips, tree=tree
        )

    def example(tree: Path) -> Run:
        return bench.run(*_EXAMPLE, "-o", bench.mask, "--report", bench.scratch / "report.html", tree=tree)

    def row(name: str, runs: list[Run]) -> tuple[str, ...]:
        before, now = (run.fields.get("each", run.seconds) for run in runs)
        return name, figure(before), figure(now), f"{before / now:.1f}"

    yield row("a warm clip at `45nm`", _in_turn(warm(""), release))
    yield row("a warm clip under `--kernels`", _in_turn(warm(bench.kernels), release))
    with patch.dict(os.environ, HALOLITH_CACHE_DIR=str(bench.scratch / "empty cache")):
        yield row("the README's example, with nothing cached", [example(release), example(ROOT)])
        yield row("the same again", _in_turn(example, release))


def _small(flags: list[str]) -> list[str]:
    """The same flags for a corner of the layout."""
    left, bottom = map(float, flags[-1].split(",")[:2]) if "--region" in flags else (10, 10)
    return [*(flags[:-2] if "--region" in flags else flags), "--region", f"{left},{bottom},{left + 1},{bottom + 1}"]


def _in_turn(job: Callable[[Path], Run], release: Path) -> list[Run]:
    """The release's fastest run, and the working tree's."""
    trees = zip(*((job(release), job(ROOT)) for _ in range(_ROUNDS)), strict=True)
    return [min(runs, key=lambda run: run.fields.get("each", run.seconds)) for runs in trees]


def _checked_out(folder: Path) -> Path:
    packed = subprocess.check_output(["git", "archive", RELEASE, "clients/python", "services"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    return folder
