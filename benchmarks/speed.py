"""The working tree beside the last release, turn about, and where its time goes."""

from __future__ import annotations

import io
import os
import subprocess
import tarfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

from benchmarks.bench import DEVICE, ROOT, SMALL_LAYOUT, Bench, Run, Table, figure
from halolith import Client, Options

RELEASE = "385a0d6"

_ROUNDS = int(os.environ.get("ROUNDS") or 1)
_DECODER = ("--layer", "19/0", "--node", "3nm-euv", "--region", "2.8,20,6.8,24")
_WARM_CLIPS = """
import json, sys, halolith
device, kernels, mask, first, *clips = sys.argv[1:]
options = halolith.Options(kernels=kernels or None, periodic_nm=2048)
with halolith.Client(device=device) as client:
    client.optimize(first, mask, options)
    print(json.dumps({"each": sum(client.optimize(clip, mask, options).seconds for clip in clips) / len(clips)}))
"""
_TRANSFORMS = "Fourier transforms, within solve and verify"
_STAGES = {
    "solve": ["halolith_services.inference.solver.run.solve_tiles"],
    _TRANSFORMS: [f"torch.fft.{way}{kind}" for way in ("", "i") for kind in ("fft", "fft2", "rfft", "rfft2")],
    "trace and check rules": ["halolith_services.tiling.stitch.seams.trace_block"],
    "encode": ["halolith_services.tiling.maskfile.output_format.OutputFormat.records"],
    "verify": ["halolith_services.tiling.verify.scorer.Scorer.verify"],
}


def speed(bench: Bench) -> Table:
    yield "job", "release (s)", "now (s)", "ratio", "release (MB)", "now (MB)"
    release, clips = _checked_out(bench.scratch / "release"), sorted(bench.data.glob("iccad13/M1_test[1-5].glp"))

    def block(tree: Path) -> Run:
        if tree == ROOT and _ROUNDS == 1:
            return bench.block
        return bench.run("optimize", bench.layout("gcd_45nm.gds"), "-o", bench.mask, tree=tree)

    def decoder(tree: Path) -> Run:
        return bench.run("optimize", bench.layout("srambank_32b.gds"), "-o", bench.mask, *_DECODER, tree=tree)

    def warm(kernels: object) -> Callable[[Path], Run]:
        return lambda tree: bench.python(
            "-c", _WARM_CLIPS, DEVICE, kernels, bench.mask, SMALL_LAYOUT, *clips, tree=tree
        )

    for name, job in {
        "a warm clip at `45nm`": warm(""),
        "a warm clip under `--kernels`": warm(bench.kernels),
        "the SRAM's decoder, 4 µm square": decoder,
        "all of `gcd_45nm`": block,
    }.items():
        trees = list(zip(*((job(release), job(ROOT)) for _ in range(_ROUNDS)), strict=True))
        before, now = (min(run.fields.get("each", run.seconds) for run in runs) for runs in trees)
        peaks = (f"{max(run.peak_mb for run in runs):,.0f}" for runs in trees)
        yield name, figure(before), figure(now), f"{before / now:.2f}", *peaks


def _checked_out(folder: Path) -> Path:
    packed = subprocess.check_output(["git", "archive", RELEASE, "clients/python", "services"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def profile(bench: Bench) -> Table:
    """Of a crop of the block, on one core."""
    yield "stage", "seconds", "share"
    spent = Counter[str]()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **keywords: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **keywords)
            spent[stage] += time.perf_counter() - started
            return result

        return run

    with Client(device=DEVICE, workers=1) as client, ExitStack() as patches:
        client.optimize(SMALL_LAYOUT, bench.mask)
        for stage, names in _STAGES.items():
            for name in names:
                patches.enter_context(patch(name, timed(stage, resolve_name(name))))
        total = client.optimize(bench.layout("gcd_crop.gds"), bench.mask, Options()).seconds
    stages = {stage: spent[stage] for stage in _STAGES}
    for stage, seconds in (stages | {"the rest": total - spent.total() + spent[_TRANSFORMS]}).items():
        yield stage, figure(seconds), f"{seconds / total:.0%}"
