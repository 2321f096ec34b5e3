"""Thick masks: widths beside a rigorous solver's, corrected layouts under `thick.py`, the mask bias, and the cost."""

from __future__ import annotations

import csv
import json
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from unittest.mock import patch

import klayout.db as db
import numpy as np

from benchmarks.bench import Bench, Table, abbe_defects, figure
from halolith import Client, Options
from tests.gratings import widths_and_shift
from tests.support import boxes_region, region_of, write_regions

_NODES = ("euv33", "euv55", "arfi")
_SIDE_NM, _PERIOD_NM = 500, 560
_DECODER = ("--layer", "19/0", "--region", "2.8,20,6.8,24")
_ABSORBER = '[mask]\ndrawn = "absorber"\n'
_COSTS = ("seconds", "peak_mb")


def gratings(bench: Bench) -> Table:
    yield "node", "imaged", "widths: rms (nm)", "worst (nm)", "shifts: worst (nm)"
    with Client() as client:
        for name, periodic in product(_NODES, (True, False)):
            node, errors = client.node(Options(node=_node(bench, name))), []
            with (bench.data / f"mask3d/through_pitch_{name}.csv").open() as file:
                for row in csv.DictReader(file):
                    wanted = [float(row[key]) for key in ("cd_nm", "cd_minus_focus", "cd_plus_focus", "shift_nm")]
                    errors.append(widths_and_shift(client, node, row, bench.scratch, periodic) - wanted)
            widths, shifts = np.split(abs(np.array(errors)), [3], axis=1)
            figures = (np.sqrt(np.mean(widths**2)), widths.max(), shifts.max())
            yield f"`{name}`", "as a period" if periodic else "as a layout", *map(figure, figures)


def thick(bench: Bench) -> Table:
    yield "node", "layout", "model", "defects", "mean EPE (nm)", "worst EPE (nm)", "the job's own mean (nm)", "verdict"
    text, layouts = _node(bench, "euv33").read_text(), euv_layouts(bench)
    (thinner := bench.scratch / "euv33, 40 nm.toml").write_text(text.replace("= 60", "= 40").replace("= 102", "= 82"))
    (bright := bench.scratch / "euv33, drawn absorber.toml").write_text(text.replace("[mask.", _ABSORBER + "[mask."))
    nodes = (_node(bench, "euv33"), thinner, _node(bench, "euv55"))
    cases = [*product(nodes, layouts, ("multiscale-ilt", "edge-opc")), (bright, "SRAM metal", "multiscale-ilt")]

    def row(node: Path, layout: str, model: str) -> tuple[str, ...]:
        mask = bench.scratch / f"{node.stem} {layout} {model}.gds"
        result = client.optimize(layouts[layout], mask, Options(node=node, model=model, periodic_nm=_PERIOD_NM))
        judged = json.loads(bench.tool("thick", node, layouts[layout], mask, "--period-nm", _PERIOD_NM))
        figures = (judged["epe_mean_nm"], judged["epe_max_nm"], result.verdict.metrics.epe.mean_abs_nm)
        verdict = "passed" if result.verdict.passed else "failed"
        return node.stem, layout, f"`{model}`", str(abbe_defects(judged)), *map(figure, figures), verdict

    with Client() as client, ThreadPoolExecutor(os.cpu_count()) as pool:
        yield from pool.map(lambda case: row(*case), cases)


def bias(bench: Bench) -> Table:
    yield "node", "fitted", "held out: rms (nm)", "outliers", "bias: x, y (nm)", "seconds"
    for name, keys in product(_NODES, ("threshold,blur,focus,mask_bias", "threshold,blur,focus")):
        gauges = (bench.data / f"mask3d/{name}_gauges.{suffix}" for suffix in ("csv", "gds"))
        flags = ("--node", _node(bench, f"{name}.thin"), "--fit", keys, "-o", bench.scratch / "fitted.toml")
        fields = (run := bench.run("calibrate", "--gauges", *gauges, *flags)).fields
        found = ", ".join(map(figure, fields["node"].get("mask", {}).get("bias_nm", [])))
        figures = (figure(fields["held_out"]["rms_nm"]), str(len(fields["outliers"])), found, figure(run.seconds))
        yield f"`{name}`", f"`{keys}`", *figures


def setup(bench: Bench) -> Table:
    yield (
        "node",
        "layout",
        "seconds: thin / thick",
        "ratio",
        "peak MB: thin / thick",
        "the first thick run takes more (s)",
    )
    jobs = {
        "euv33": ("the SRAM's decoder", bench.layout("srambank_32b.gds"), *_DECODER),
        "arfi": ("14 µm of `gcd_45nm`", bench.layout("gcd_45nm.gds"), "--region", "8,8,22,22"),
    }
    with patch.dict(os.environ, HALOLITH_CACHE_DIR=str(bench.scratch / "no stacks")):
        bench.python("-m", "halolith_services.compiled")
        for name, (title, *words) in jobs.items():
            _, first, thin, real = (
                bench.run("optimize", *words, "-o", bench.mask, "--node", _node(bench, name + kind))
                for kind in (".thin", "") * 2
            )
            seconds, peak = (f"{figure(getattr(thin, key))} / {figure(getattr(real, key))}" for key in _COSTS)
            ratio, more = real.seconds / thin.seconds, first.seconds - real.seconds
            yield f"`{name}`", title, seconds, figure(ratio), peak, figure(more)


def _node(bench: Bench, name: str) -> Path:
    return bench.data / f"mask3d/{name}.toml"


def euv_layouts(bench: Bench) -> dict[str, Path]:
    """A square of the SRAM's decoder less the slivers that cutting leaves, and 22 nm contacts on a 48 nm grid."""
    square = db.Region(db.Box(0, 0, 10 * _SIDE_NM, 10 * _SIDE_NM))
    metal = region_of(bench.layout("srambank_32b.gds"), (19, 0)).moved(-40_000, -210_000) & square
    places = 48 * np.argwhere(np.random.default_rng(0).random((10, 10)) < 0.4)
    contacts = boxes_region([(x, y, x + 22, y + 22) for x, y in places.tolist()])
    regions = {"SRAM metal": metal.sized(-85).sized(85), "contacts": contacts}
    return {name: write_regions(bench.scratch / f"{name}.gds", region) for name, region in regions.items()}
