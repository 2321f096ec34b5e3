"""Whether the defaults make working masks: standard cells, and the cases that are hard on a solver or a seam."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from statistics import mean

import klayout.db as db

from benchmarks.bench import DEVICE, LIBRARY, VERIFIED, Bench, Table, read_layout, verified
from halolith import Client, Layout, Options
from halolith_services.process.catalogue import NODES
from tests.layouts import weak_spots
from tests.support import with_seams_of, write_layout

_CELLS = (
    *("INV_X1", "INV_X4", "BUF_X2", "NAND2_X1", "NAND3_X1", "NOR2_X1", "NOR4_X1", "AND2_X1", "OR3_X1", "XOR2_X1"),
    *("XNOR2_X1", "AOI21_X1", "AOI22_X1", "OAI211_X1", "MUX2_X1", "HA_X1", "FA_X1", "DLH_X1", "DFF_X1", "SDFFR_X1"),
)
_SRAM_SQUARES_UM = {"array": (0.6, 20, 3.6, 23), "decoder": (3.3, 20, 6.3, 23)}


def cells(bench: Bench) -> Table:
    yield "layer", "shapes", "defects", "rule violations", "sites", "mean EPE (nm)", "worst EPE (nm)"
    with Client(device=DEVICE) as client:
        for name, layer in (("contacts", "10/0"), ("metal", "11/0")):
            layouts, totals, errors = [Layout(bench.layout(LIBRARY), layer, cell) for cell in _CELLS], Counter(), []
            for layout in layouts:
                verdict = client.optimize(layout, bench.mask).verdict
                totals["shapes"] += sum(info.shapes for info in client.info(layout).layers if info.layer == layer)
                totals.update(defects=verdict.defects, rules=verdict.rule_violations, sites=verdict.metrics.epe_sites)
                errors.append(verdict.metrics.epe)
            yield (
                f"{name} ({layer})",
                *(f"{totals[key]:,}" for key in ("shapes", "defects", "rules", "sites")),
                f"{mean(one.mean_abs_nm for one in errors):.2f}",
                f"{max(one.max_abs_nm for one in errors):.2f}",
            )


def variations(bench: Bench) -> Table:
    yield "layout", *VERIFIED, "places mended"
    crop, sram = bench.layout("gcd_crop.gds"), bench.layout("srambank_32b.gds")
    for name, move in (("turned", db.DTrans.R90), ("moved", db.DTrans(0.0031, 0.0053))):
        layout = read_layout(crop)
        layout.transform(move)
        layout.write(str(bench.scratch / f"{name}.gds"))
    for name, arguments in {
        "`gcd_crop`": [crop],
        "with `--writer vsb`": [crop, "--writer", "vsb"],
        "with `effort=fast`": [crop, "--set", "effort=fast"],
        "turned by 90°": [bench.scratch / "turned.gds"],
        "moved by 3.1, 5.3 nm": [bench.scratch / "moved.gds"],
        **{
            f"SRAM {part}": [sram, "--layer", "19/0", "--node", "3nm-euv", "--region", ",".join(map(str, square))]
            for part, square in _SRAM_SQUARES_UM.items()
        },
    }.items():
        run = bench.run("optimize", *arguments, "-o", bench.mask)
        yield name, *verified(run.fields["verification"]), str(run.fields["places_mended"])


def seams(bench: Bench) -> Table:
    """A generated layout, cut into four tiles by seams that cross at its middle."""
    yield "node", "halo (px)", "sites", "tiled (nm)", "untiled (nm)", "defects", "rule violations", "places mended"
    with Client(device=DEVICE) as client:
        for name, node in NODES.items():
            side_nm, options = 6 * 4.7 * node.resolution_nm, Options(node=name)
            boxes = weak_spots(0, 6, node.resolution_nm)
            shift_nm = side_nm / 2 - 2 * node.resolution_nm  # so that the seams run through shapes
            layout = write_layout(bench.scratch / "spots.gds", [[v - shift_nm for v in box] for box in boxes])
            whole = client.optimize(layout, bench.scratch / "whole.gds", replace(options, tile_size=4096))
            tiled = client.optimize(
                layout, bench.mask, replace(options, tile_size=round(0.6 * side_nm / node.pixel_size_nm))
            )
            ours, untiled = (
                client.evaluate(layout, with_seams_of(tiled, one), options).response.epe_at_seams
                for one in (tiled, whole)
            )
            yield (
                name,
                str(tiled.plan.halo_px),
                f"{sum(ours.counts):,}",
                *(f"{one.mean_abs_nm:.3f}" for one in (ours, untiled)),
                *map(str, (tiled.verdict.defects, tiled.verdict.rule_violations, tiled.job.places_mended)),
            )
