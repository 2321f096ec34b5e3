"""Whole dies: planning them, copies wherever they lie, smooth edges, and two real sizes run to a verdict."""

from __future__ import annotations

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from subprocess import DEVNULL

import klayout.db as db
import numpy as np
import psutil

from benchmarks.bench import VERIFIED, Bench, Run, Table, children_cpu_s, figure, read_layout, verified
from halolith import Client
from halolith.cli.output import plain
from halolith.verdicts.hotspots import describe
from halolith_services.process.catalogue import NODES
from tests.dies import by_abbe, guide
from tests.support import region_of, write_regions

_PHOTONIC = ("--node", "arf-dry", "--drawn", "absorber")
_COST = ("seconds", "CPU seconds", "planned", "peak MB")
_SHARDS, _STOPPED_AFTER_S = 2, 90


def _dies(bench: Bench) -> dict[str, tuple[object, ...]]:
    cases = bench.data.parent / "cases"
    return {
        "qubit chip": (cases / "qubit_chip.oas", "--node", "i-line"),
        "hexagonal pillars": (cases / "hexagonal_pillars.gds", "--node", "arf-dry"),
        "scattered gratings": (cases / "scattered_gratings.gds", *_PHOTONIC),
        "photonic die": (bench.layout("EBL_Framework_1cm_PCM_static.oas"), "--layer", "1/0", *_PHOTONIC),
    }


def _row(bench: Bench, *job: object) -> tuple[str, ...]:
    """The verdict and the cost of a job, beside the CPU seconds that `plan` expects."""
    planned, run = bench.run("plan", *job).fields["core_seconds"], bench.run("optimize", *job, "-o", bench.mask)
    return *verified(run.fields["verification"]), *map(figure, (run.seconds, run.cpu_seconds, planned, run.peak_mb))


def plans(bench: Bench) -> Table:
    yield "die", "parts / distinct", "smooth edges (mm)", "seconds", "peak MB"
    for name, job in _dies(bench).items():
        run = bench.run("plan", *job)
        parts = f"{run.fields['parts']:,} / {run.fields['parts_distinct']:,}"
        yield name, parts, *map(figure, (run.fields["smooth_edges_nm"] / 1e6, run.seconds, run.peak_mb))


def copies(bench: Bench) -> Table:
    """Each layout beside its plain twin. The masks are also flattened, and scored by `evaluate`."""
    yield "layout", *VERIFIED, *_COST, "flattened"
    for name, twin in (("scattered gratings", "one of them"), ("hexagonal pillars", "the same on a square lattice")):
        path, *flags = _dies(bench)[name]
        row, mask = _row(bench, path, *flags), read_layout(bench.mask)
        mask.top_cell().flatten(True)
        mask.write(str(flat := bench.scratch / "flat.oas"))
        yield name, *row, verified(bench.run("evaluate", path, flat, *flags).fields)[0]
        first, *others = (layout := read_layout(path)).top_cell().each_inst()
        for one in others:
            one.delete()
        if first.is_regular_array():
            first.b = db.Vector(0, first.a.x)
        layout.write(str(plain := bench.scratch / "twin.gds"))
        yield twin, *_row(bench, plain, *flags), ""


def smooth(bench: Bench) -> Table:
    """A bend as its profile makes it, beside the same bend solved in full. Both are scored in one region."""
    yield "line", "made by", *VERIFIED, "vertices"
    for name, radius_nm, width_nm, facets in (
        ("arf-dry", 10_000, 500, 100),
        ("arf-dry", 10_000, 114, 100),
        ("i-line", 50_000, 6000, 32),
    ):
        drawn = write_regions(bench.scratch / "bend.gds", guide(radius_nm, width_nm, 5 * radius_nm, facets))
        bend = db.DBox(0, -1.2, 1.2, 0) * (radius_nm / 1000)
        job, region = (drawn, "--node", name), ("--region", f"{bend.left},{bend.bottom},{bend.right},{bend.top}")
        for way, flags in (("its profile", ()), ("solving", region)):
            bench.run("optimize", *job, *flags, "-o", bench.mask, "--no-verify")
            scores = bench.run("evaluate", drawn, bench.mask, *job[1:], *region).fields
            vertices = sum(one.num_points() for one in (region_of(bench.mask) & db.Region(bend.to_itype(1e-4))).each())
            yield f"{width_nm:,} nm at `{name}`", way, *verified(scores), f"{vertices:,}"


def qubit(bench: Bench) -> Table:
    """`abbe.py` judges windows round vertices that are drawn at random, and round some corners and joins."""
    yield *VERIFIED, *_COST, "by the judge: windows", "mean", "worst", "at any corner", "strays"
    job = _dies(bench)["qubit chip"]
    row, drawn, mask = _row(bench, *job), region_of(job[0]), region_of(bench.mask)
    random, places = np.random.default_rng(0), list[complex]()
    for points, count in ((drawn.corners(-10, 10, 1), 8), (drawn.corners(-100, -80, 1), 4)):
        centres = [one.bbox().center() for one in points.each()]
        places += (complex(centres[at].x, centres[at].y) / 10 for at in random.permutation(len(centres))[:count])
    errors, strays = zip(*(by_abbe(NODES["i-line"], drawn, mask, at, 13) for at in places), strict=True)
    errors_nm = np.hstack(errors)
    judged = map(figure, (errors_nm[0].mean(), errors_nm[0].max(), errors_nm.max()))
    yield *row, str(len(places)), *judged, str(sum(strays))


def photonic(bench: Bench) -> Table:
    """Two shards at once. One is killed on its way, and started again. Memory is the peak of either."""
    yield *VERIFIED, *_COST
    job, folder = _dies(bench)["photonic die"], bench.scratch / "shards"
    planned, started, cpu_s = bench.run("plan", *job).fields["core_seconds"], time.perf_counter(), children_cpu_s()

    def shard(index: int, seconds: float = np.inf) -> float:
        words = ("shard", *job, "-o", bench.mask, "--job-dir", folder, "--count", _SHARDS, "--index", index)
        process = psutil.Popen([sys.executable, "-m", "halolith", *map(str, words)], stdout=DEVNULL)
        until, peak = time.monotonic() + seconds, 0
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(True))))
            process.kill() if time.monotonic() > until else time.sleep(0.5)
        return peak / 1e6

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(shard, 1)
        peak_mb = max(shard(0, _STOPPED_AFTER_S), shard(0), other.result())
    cost = Run({}, time.perf_counter() - started, children_cpu_s() - cpu_s, peak_mb)
    with Client(job_dir=folder) as client:
        found = client.job(client.jobs()[0].job_id).verification
    for spot in (one for one in found.hotspots if one.count):
        print(describe(spot), file=sys.stderr)
    yield *verified(plain(found)), *map(figure, (cost.seconds, cost.cpu_seconds, planned, peak_mb))
