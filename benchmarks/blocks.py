"""Time and memory on whole layouts, each run by the command line from a cold start."""

from __future__ import annotations

import time

import klayout.db as db
import numpy as np

from benchmarks.bench import DEVICE, SMALL_LAYOUT, VERIFIED, Bench, Run, Table, figure, read_layout, verified
from halolith import Client
from tests.support import write_array, write_layout

_COST = ("tiles solved / reused / empty", "seconds", "CPU seconds", "peak MB", "mask MB")
_UNIT_NM = [(0, 0, 520, 70), (0, 140, 70, 480), (140, 140, 560, 210), (300, 210, 370, 500), (480, 380, 550, 450)]


def _cost(run: Run) -> tuple[str, ...]:
    tiles = " / ".join(f"{run.fields[f'tiles_{kind}']:,}" for kind in ("solved", "reused", "empty"))
    return tiles, *map(figure, (run.seconds, run.cpu_seconds, run.peak_mb, run.fields["size_bytes"] / 1e6))


def _row(run: Run) -> tuple[str, ...]:
    return *verified(run.fields["verification"]), *_cost(run)


def block(bench: Bench) -> Table:
    yield "run", *VERIFIED, *_COST
    path, correct = bench.layout("gcd_45nm.gds"), ("-o", bench.mask, "--job-dir", bench.scratch / "block")
    yield "whole", *_row(bench.block)
    yield "again, unchanged", *_row(bench.run("optimize", path, *correct))

    layout = read_layout(path)
    middle = layout.top_cell().bbox().center()
    shapes = list(layout.top_cell().shapes(layout.layer(11, 0)).each())
    min(shapes, key=lambda shape: shape.bbox().center().distance(middle)).transform(db.DTrans(0.01, 0))
    layout.write(str(edited := bench.scratch / "edited.gds"))
    yield "again, with one shape moved", *_row(bench.run("optimize", edited, *correct))


def serial(bench: Bench) -> Table:
    """With every piece stored, a warm tiler does only what cannot spread."""
    yield "CPU seconds of the job", "of them in one process", "share", "job folder (MB)"
    whole_s, folder = bench.block.cpu_seconds, bench.scratch / "block"
    stored = sum(one.stat().st_size for kind in ("tiles", "pieces") for one in folder.glob(f"{kind}/*/*"))
    with Client(device=DEVICE, job_dir=folder) as client:
        client.optimize(SMALL_LAYOUT, bench.mask)
        started = time.process_time()
        client.optimize(bench.layout("gcd_45nm.gds"), bench.mask)
        alone_s = time.process_time() - started
    yield figure(whole_s), figure(alone_s), f"{alone_s / whole_s:.2%}", figure(stored / 1e6)


def repeats(bench: Bench) -> Table:
    yield "layout", *VERIFIED, "tiles planned", *_COST
    cases = bench.data.parent / "cases"
    jobs = {
        f"an array of {side:,} x {side:,}": [
            write_array(bench.scratch / f"{side}.gds", _UNIT_NM, side, side, (730, 655))
        ]
        for side in (20, 60, 1000)
    }
    jobs["`sparse_die`"] = [cases / "sparse_die.gds"]
    jobs["`ground_plane_strips`"] = [cases / "ground_plane_strips.gds", "--node", cases / "stepper_5x.toml"]
    for name, job in jobs.items():
        run, planned = bench.run("optimize", *job, "-o", bench.mask), bench.run("plan", *job).fields["tiles_distinct"]
        yield name, *verified(run.fields["verification"]), f"{planned:,}", *_cost(run)


def sram(bench: Bench) -> Table:
    yield "share of the area solved", *VERIFIED, *_COST
    job = (bench.layout("srambank_32b.gds"), "--layer", "19/0", "--node", "3nm-euv")
    share = bench.run("plan", *job).fields["distinct_share"]
    yield f"{share:.0%}", *_row(bench.run("optimize", *job, "-o", bench.mask))


def scaling(bench: Bench) -> Table:
    """Wires of random lengths on tracks, so that nothing repeats."""
    yield "area (mm²)", "ms per µm², less start-up", *_COST
    flags = ("-o", bench.mask, "--model", "dummy-identity", "--node", "i-line", "--tile-size", 512, "--no-verify")
    start_up_s, random = bench.run("optimize", SMALL_LAYOUT, *flags).seconds, np.random.default_rng(0)
    for side_um in (100, 316):
        boxes = []
        for bottom in range(0, 1000 * side_um, 1500):
            ends = np.cumsum(random.integers(1500, 12_000, side_um))
            ends = ends[ends < 1000 * side_um].tolist()
            boxes += [(left + 700, bottom, right, bottom + 700) for left, right in zip([0, *ends], ends, strict=False)]
        run = bench.run("optimize", write_layout(bench.scratch / "wires.gds", boxes), *flags)
        yield f"{side_um**2 / 1e6:.2f}", f"{1000 * (run.seconds - start_up_s) / side_um**2:.2f}", *_cost(run)
