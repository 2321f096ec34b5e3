"""Whole jobs and small ones. `BESIDE` names a commit to run in turn with the working tree."""

from __future__ import annotations

import io
import os
import subprocess
import tarfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

from benchmarks.bench import DEVICE, ROOT, SMALL_LAYOUT, VERIFIED, Bench, Run, Table, figure, verified

_BESIDE = os.environ.get("BESIDE")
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
    yield "job", *VERIFIED, "seconds", "CPU seconds", "peak MB"
    trees = _trees(bench)
    for name, words in _JOBS.items():
        layout, *flags = words.split()
        command = ("optimize", bench.layout(layout), "-o", bench.mask)
        for tree in trees.values():  # so that no run builds the node's kernels, or compiles
            bench.run(*command, *_small(flags), tree=tree)
        for which, run in _in_turn(partial(bench.run, *command, *flags), trees).items():
            yield (
                name + which,
                *verified(run.fields["verification"]),
                *map(figure, (run.seconds, run.cpu_seconds, run.peak_mb)),
            )


def latency(bench: Bench) -> Table:
    yield "job", "seconds"
    trees, clips = _trees(bench), sorted(bench.data.glob("iccad13/M1_test[1-5].glp"))
    for name, kernels in (("at `45nm`", ""), ("under `--kernels`", bench.kernels)):
        warm = partial(bench.python, "-c", _WARM_CLIPS, DEVICE, kernels, bench.mask, SMALL_LAYOUT, *clips)
        yield from (
            (f"a warm clip {name}{which}", figure(run.fields["each"])) for which, run in _in_turn(warm, trees).items()
        )
    example = partial(bench.run, *_EXAMPLE, "-o", bench.mask, "--report", bench.scratch / "report.html")
    with patch.dict(os.environ, HALOLITH_CACHE_DIR=str(bench.scratch / "empty cache")):
        for name in ("the README's example, with nothing cached", "the same again"):
            yield from ((name + which, figure(example(tree=tree).seconds)) for which, tree in trees.items())


def _small(flags: list[str]) -> list[str]:
    """The same flags for a corner of the layout."""
    left, bottom = map(float, flags[-1].split(",")[:2]) if "--region" in flags else (10, 10)
    return [*(flags[:-2] if "--region" in flags else flags), "--region", f"{left},{bottom},{left + 1},{bottom + 1}"]


def _in_turn(job: Callable[..., Run], trees: dict[str, Path]) -> dict[str, Run]:
    """The fastest run in each tree."""
    rounds = [{which: job(tree=tree) for which, tree in trees.items()} for _ in range(_ROUNDS)]
    return {
        which: min((one[which] for one in rounds), key=lambda run: run.fields.get("each", run.seconds))
        for which in trees
    }


def _trees(bench: Bench) -> dict[str, Path]:
    """The working tree, and any other that it is run beside, each under the words that its rows end in."""
    if not _BESIDE:
        return {"": ROOT}
    packed = subprocess.check_output(["git", "archive", _BESIDE, "clients/python", "services"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(bench.scratch / "beside", filter="data")
    return {"": ROOT, f", at {_BESIDE}": bench.scratch / "beside"}
