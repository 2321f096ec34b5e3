"""How a batch run spreads: the balance of its shards, and what each asks of the job folder."""

from __future__ import annotations

import os
import subprocess
import sys
from statistics import mean

from benchmarks.bench import DEVICE, Bench, Table, figure
from halolith_services.launch import Config, serving
from tests.shards import run_batch, wires
from tests.support import write_layout

_ORDERS = {
    "in turn": [[index] for index in range(8)],
    "shuffled": [[5], [0], [7], [2], [4], [1], [6], [3]],
    "together": [range(8)],
}
_RUNS = [(4, 2, 3), (8, 8, 3), (2, 2, 20)]  # shards across and up, and the tiles along the side of each
_LATENCY_S = 0.02


def shards(bench: Bench) -> Table:
    yield "8 shards run", "mean CPU seconds", "least", "most", "most over mean"
    flags = ("--node", "7nm", "--set", "effort=fast", "--tile-size", 480, "--workers", 1, "--device", DEVICE)
    for name, waves in _ORDERS.items():
        job = (bench.layout("gcd_45nm.gds"), "-o", bench.mask, "--job-dir", bench.scratch / name, "--count", 8, *flags)
        seconds = []
        for wave in waves:
            commands = (
                [sys.executable, "-m", "halolith", "shard", *map(str, job), f"--index={index}"] for index in wave
            )
            for process in [
                subprocess.Popen(one, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for one in commands
            ]:
                _, status, usage = os.wait4(process.pid, 0)
                seconds.append(sys.exit(f"{process.args} failed") if status else usage.ru_utime + usage.ru_stime)
        yield name, *map(figure, (mean(seconds), min(seconds), max(seconds), max(seconds) / mean(seconds)))


def traffic(bench: Bench) -> Table:
    yield (
        "shards",
        "tiles",
        "reads for a tile: mean / most",
        "writes for a tile: mean / most",
        "made twice",
        "last pass: records / pieces / read twice",
    )
    with serving("all", "127.0.0.1:0", Config(grace_s=0, device=DEVICE)) as address:
        for across, up, side in _RUNS:
            layout = write_layout(bench.scratch / "wires.gds", wires(across * side, up * side))
            batch = run_batch(address, layout, count := across * up, latency_s=_LATENCY_S)
            counts = [one.requests - one.writes for one in batch.shards], [one.writes for one in batch.shards]
            reads = batch.last_pass.reads
            read = [sum(f"/{kind}/" in path for path in reads) for kind in ("records", "pieces")]
            yield (
                str(count),
                f"{count * side**2:,}",
                *(f"{mean(own) / side**2:.1f} / {max(own) / side**2:.1f}" for own in counts),
                f"{batch.made.total() / len(batch.made) - 1:.1%}",
                " / ".join(f"{one:,}" for one in (*read, reads.total() - len(reads))),
            )
