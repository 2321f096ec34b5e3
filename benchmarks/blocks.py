"""Seams, time and memory on whole layouts, each run by the command line from a cold start."""

from __future__ import annotations

import sys
from itertools import product
from pathlib import Path

import klayout.db as db

from benchmarks.bench import SMALL_LAYOUT, Bench, Run, Table, broken_rules

_COST = ("tiles solved / reused / empty", "seconds", "dense steps", "peak MB")


def _cost(bench: Bench, run: Run) -> tuple[str, ...]:
    tiles = " / ".join(f"{run.fields[f'tiles_{kind}']:,}" for kind in ("solved", "reused", "empty"))
    return tiles, *bench.time(run.seconds), f"{run.peak_mb:,.0f}"


def seams(bench: Bench) -> Table:
    yield "tile size", "L2", "PV band", "EPE", "rule violations", *_COST
    crop = bench.layout("gcd_crop.gds")
    for size in (1024, 384, 256):
        run = bench.run("optimize", crop, "-o", bench.mask, "--kernels", bench.kernels, "--tile-size", size)
        judged = bench.judge(crop, "--chip")
        scores = (f"{judged[key]:,}" for key in ("l2_nm2", "pvb_nm2", "epe_violations"))
        yield str(size), *scores, str(broken_rules(judged)), *_cost(bench, run)


def block(bench: Bench) -> Table:
    yield "run", "EPE violations", "sites", "rule violations", *_COST
    path, flags = bench.layout("gcd_45nm.gds"), ("--kernels", bench.kernels)
    correct = ("-o", bench.mask, *flags, "--job-dir", bench.scratch / "block")
    run = bench.run("optimize", path, *correct)
    print(f"(the mask is {run.fields['size_bytes'] / 1e6:.0f} MB)", file=sys.stderr)
    scores = bench.run("evaluate", path, bench.mask, *flags).fields
    broken = sum(scores[f"{rule}_violations"] for rule in ("width", "space", "area"))
    yield "whole", f"{scores['epe_violations']:,}", f"{scores['epe_sites']:,}", str(broken), *_cost(bench, run)

    yield "again, unchanged", "", "", "", *_cost(bench, bench.run("optimize", path, *correct))

    layout = _read(path)
    middle = layout.top_cell().bbox().center()
    shapes = list(layout.top_cell().shapes(layout.layer(11, 0)).each())
    min(shapes, key=lambda shape: shape.bbox().center().distance(middle)).transform(db.DTrans(0.01, 0))
    layout.write(str(edited := bench.scratch / "edited.gds"))
    yield "again, with one shape moved", "", "", "", *_cost(bench, bench.run("optimize", edited, *correct))


def scaling(bench: Bench) -> Table:
    """Copies of a part of one block, each a little further off the tile grid, so that no tile is reused."""
    yield "area (µm²)", "ms per µm², less start-up", *_COST
    flags = ("-o", bench.mask, "--kernels", bench.kernels, "--set", "effort=fast", "--tile-size", 512)
    start_up_s = bench.run("optimize", SMALL_LAYOUT, *flags).seconds
    box = db.DBox(8.2, 8.2, 20.38, 20.38)
    for columns, rows in ((1, 1), (5, 2)):
        layout = _read(bench.layout("gcd_45nm.gds"))
        whole = layout.top_cell()
        part, top = layout.clip(whole, box), layout.create_cell("COPIES")
        for row, column in product(range(rows), range(columns)):
            top.insert(db.DCellInstArray(part.cell_index(), db.DTrans(column * 12.299, row * 12.299)))
        whole.delete()
        layout.write(str(path := bench.scratch / "copies.gds"))
        run, area = bench.run("optimize", path, *flags), box.area() * columns * rows
        yield f"{area:,.0f}", f"{1000 * (run.seconds - start_up_s) / area:.0f}", *_cost(bench, run)


def layouts(bench: Bench) -> Table:
    yield "layout", "node", "polygons", "rule violations left", *_COST
    for name, layer, node in (
        ("caravel_clocking.gds.gz", "68/20", "45nm"),
        ("EBeam_LukasChrostowski_rings.oas", "1/0", "45nm"),
        ("srambank_32b.gds", "19/0", "3nm-euv"),
    ):
        flags = ("--layer", layer, "--node", node, "--model", "rule-based-opc")
        run = bench.run("optimize", bench.layout(name), "-o", bench.scratch / "mask.oas", *flags)
        yield f"`{name}`", node, f"{run.fields['polygons']:,}", str(run.fields["violations_left"]), *_cost(bench, run)


def _read(path: Path) -> db.Layout:
    layout = db.Layout()
    layout.read(str(path))
    return layout
