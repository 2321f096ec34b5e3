"""Time and memory on whole layouts, each run by the command line from a cold start."""

from __future__ import annotations

import sys
from itertools import product

import klayout.db as db

from benchmarks.bench import SMALL_LAYOUT, VERIFIED, Bench, Run, Table, figure, read_layout, verified

_COST = ("tiles solved / reused / empty", "seconds", "peak MB")


def _row(bench: Bench, run: Run) -> tuple[str, ...]:
    tiles = " / ".join(f"{run.fields[f'tiles_{kind}']:,}" for kind in ("solved", "reused", "empty"))
    return *verified(run.fields["verification"]), tiles, figure(run.seconds), f"{run.peak_mb:,.0f}"


def block(bench: Bench) -> Table:
    yield "run", *VERIFIED, *_COST
    path, correct = bench.layout("gcd_45nm.gds"), ("-o", bench.mask, "--job-dir", bench.scratch / "block")
    run = bench.run("optimize", path, *correct)
    sizes = (run.fields["size_bytes"], sum(one.stat().st_size for one in bench.scratch.glob("block/tiles/*/*")))
    print(
        f"(mask and tiles: {[size // 10**6 for size in sizes]} MB; {run.fields['places_mended']} mended)",
        file=sys.stderr,
    )
    yield "whole", *_row(bench, run)
    yield "again, unchanged", *_row(bench, bench.run("optimize", path, *correct))

    layout = read_layout(path)
    middle = layout.top_cell().bbox().center()
    shapes = list(layout.top_cell().shapes(layout.layer(11, 0)).each())
    min(shapes, key=lambda shape: shape.bbox().center().distance(middle)).transform(db.DTrans(0.01, 0))
    layout.write(str(edited := bench.scratch / "edited.gds"))
    yield "again, with one shape moved", *_row(bench, bench.run("optimize", edited, *correct))


def scaling(bench: Bench) -> Table:
    """Copies of a part of one block, each a little further off the tile grid, so that no tile is reused."""
    yield "area (µm²)", "ms per µm², less start-up", *VERIFIED, *_COST
    flags = ("-o", bench.mask, "--set", "effort=fast", "--tile-size", 512)
    start_up_s = bench.run("optimize", SMALL_LAYOUT, *flags).seconds
    box = db.DBox(8.2, 8.2, 16.28, 16.28)
    for columns, rows in ((1, 1), (5, 2)):
        layout = read_layout(bench.layout("gcd_45nm.gds"))
        whole = layout.top_cell()
        part, top = layout.clip(whole, box), layout.create_cell("COPIES")
        for row, column in product(range(rows), range(columns)):
            top.insert(db.DCellInstArray(part.cell_index(), db.DTrans(column * 8.203, row * 8.203)))
        whole.delete()
        layout.write(str(path := bench.scratch / "copies.gds"))
        run, area = bench.run("optimize", path, *flags), box.area() * columns * rows
        yield f"{area:,.0f}", f"{1000 * (run.seconds - start_up_s) / area:.0f}", *_row(bench, run)


def layouts(bench: Bench) -> Table:
    yield "layout", "node", "polygons", *VERIFIED, *_COST
    for name, layer, node, region in (
        ("caravel_clocking.gds.gz", "68/20", "45nm", "30,30,70,70"),
        ("EBeam_LukasChrostowski_rings.oas", "1/0", "45nm", "30,185,120,215"),
        ("srambank_32b.gds", "19/0", "3nm-euv", "0,20,9.6,24"),
    ):
        flags = ("--layer", layer, "--node", node, "--region", region, "--model", "rule-based-opc")
        run = bench.run("optimize", bench.layout(name), "-o", bench.scratch / "mask.oas", *flags)
        yield f"`{name}`", node, f"{run.fields['polygons']:,}", *_row(bench, run)
