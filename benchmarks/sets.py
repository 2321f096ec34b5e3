"""Sets of masks, the checks between them, and what it costs to mend a mask."""

from __future__ import annotations

import json
import math
import shutil

import klayout.db as db

from benchmarks.bench import ROOT, VERIFIED, Bench, Table, figure, verified
from halolith import Client, Layout
from halolith.v1.tiling_pb2 import PrintCheckResult
from tests.support import region_of, write_regions

_BLOCK = "caravel_clocking.gds.gz"
_DECK = ROOT / "examples/sky130.toml"


def tapeout(bench: Bench) -> Table:
    yield "mask", *VERIFIED, "seconds"
    run = bench.run("tapeout", bench.layout(_BLOCK), "--deck", _DECK, "-o", bench.scratch / "set")
    for name, mask in run.fields["masks"].items():
        yield name, *verified(mask["verification"]), figure(mask["seconds"])
    yield f"all, with the checks and the report, in {run.peak_mb:,.0f} MB", *[""] * len(VERIFIED), figure(run.seconds)


def cover(bench: Bench) -> Table:
    """A square of the block is cut out, since the judge takes a small mask whole."""
    yield "overlay (nm)", "contacts", "worst cover: ours / the judge's", "largest difference (points)"
    square = db.Region(db.DBox(60, 58, 68, 66).to_itype(1e-4))
    contacts, wires = (region_of(bench.layout(_BLOCK), (67, datatype)) for datatype in (44, 20))
    wires = (wires & square).sized(-600).sized(600)
    layout = write_regions(bench.scratch / "square.gds", contacts.inside(wires), wires)
    nodes = {tone: bench.scratch / f"{tone}.toml" for tone in ("clear", "absorber")}
    bench.python("-m", "halolith", "nodes", "krf", "--toml")
    text = (bench.scratch / "output").read_text()
    for tone, path in nodes.items():
        path.write_text(text.replace('drawn = "clear"', f'drawn = "{tone}"'))
    masks = "".join(f'[masks.{tone}]\ntarget = "{n}/0"\nnode = "{tone}.toml"\n' for n, tone in enumerate(nodes, 1))
    with Client() as client:
        for overlay_nm in (0, 20, 40):
            check = f'[[checks]]\ncover = "clear"\nby = "absorber"\nmin_pct = 100\noverlay_nm = {overlay_nm}\n'
            (deck := bench.scratch / "cover.toml").write_text(masks + check)
            found = client.tapeout(Layout(layout), deck, bench.scratch / "cover", report=False)
            files = (part for tone, node in nodes.items() for part in (node, found.masks[tone].path))
            judged, ours = json.loads(bench.tool("overlay", *files, "--overlay-nm", overlay_nm)), found.checks[0]

            apart = max(abs(_cover_at(one, ours) - one["covered_pct"]) for one in judged)
            worst = f"{ours.worst_pct:.1f} / {judged[0]['covered_pct']}"
            yield str(overlay_nm), f"{ours.count} / {len(judged)}", worst, f"{apart:.1f}"


def _cover_at(theirs: dict[str, float], ours: PrintCheckResult) -> float:
    near = (one for one in ours.places if math.dist((one.x_nm, one.y_nm), (theirs["x_nm"], theirs["y_nm"])) < 50)
    return next((one.covered_pct for one in near), 100)


def edit(bench: Bench) -> Table:
    yield "run", *VERIFIED, "seconds", "CPU seconds", "of a whole run: wall / CPU"
    drawn = (region_of(bench.layout(_BLOCK), (67, 20)) & db.Region(db.DBox(20, 20, 80, 80).to_itype(1e-4))).merged()
    drawn = drawn.sized(-600).sized(600)  # less the slivers that cutting leaves
    wires = drawn.with_bbox_max(10_000, 100_000, False)  # the one in the middle, which lies where four tiles meet
    wire = min(wires.each(), key=lambda one: one.bbox().center().distance(drawn.bbox().center()))
    old, new = (
        write_regions(bench.scratch / f"{name}.gds", one)
        for name, one in (("old", drawn), ("new", drawn - db.Region(wire)))
    )
    folder, first = bench.scratch / "edit", bench.scratch / "first.gds"
    shutil.rmtree(folder, ignore_errors=True)
    whole = bench.run("optimize", old, "--node", "krf", "-o", first, "--job-dir", folder)
    mend = ("optimize", new, "--node", "krf", "-o", bench.mask, "--base-mask", first, "--base-layout", old)
    for name, run in (
        ("whole", whole),
        ("from the old mask", bench.run(*mend)),
        ("with its job folder", bench.run(*mend, "--job-dir", folder)),
    ):
        shares = f"{run.seconds / whole.seconds:.0%} / {run.cpu_seconds / whole.cpu_seconds:.0%}"
        yield name, *verified(run.fields["verification"]), figure(run.seconds), figure(run.cpu_seconds), shares
