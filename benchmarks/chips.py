"""Whether the defaults make working masks: real layers, and the cases that are hard on a solver or a seam."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import klayout.db as db

from benchmarks.bench import DEVICE, LIBRARY, VERIFIED, Bench, Table, figure, read_layout, verified
from halolith import Client, Layout, Options
from halolith.cli.output import plain
from halolith_services.process.catalogue import NODES
from tests.layouts import weak_spots
from tests.support import region_of, with_seams_of, write_layout, write_regions

_CELLS = (
    *("INV_X1", "INV_X4", "BUF_X2", "NAND2_X1", "NAND3_X1", "NOR2_X1", "NOR4_X1", "AND2_X1", "OR3_X1", "XOR2_X1"),
    *("XNOR2_X1", "AOI21_X1", "AOI22_X1", "OAI211_X1", "MUX2_X1", "HA_X1", "FA_X1", "DLH_X1", "DFF_X1", "SDFFR_X1"),
)
_SRAM_SQUARES_UM = {"array": (0.6, 20, 3.6, 23), "decoder": (3.3, 20, 6.3, 23)}
_CARAVEL_UM = (20, 20, 50, 50)
_MODELS = ("multiscale-ilt", "edge-opc")


def layers(bench: Bench) -> Table:
    yield "layer", "model", *VERIFIED
    sram, caravel = bench.layout("srambank_32b.gds"), bench.layout("caravel_clocking.gds.gz")
    cases = {
        **{
            f"20 Nangate cells, {name}": ("45nm", [Layout(bench.layout(LIBRARY), layer, cell) for cell in _CELLS])
            for name, layer in (("contacts", "10/0"), ("metal", "11/0"))
        },
        **{
            f"SRAM {part}": ("3nm-euv", [Layout(sram, "19/0", region_um=square)])
            for part, square in _SRAM_SQUARES_UM.items()
        },
        **{
            f"`caravel_clocking`, {name}": ("krf", [Layout(caravel, layer, region_um=_CARAVEL_UM)])
            for name, layer in (("poly", "66/20"), ("li1", "67/20"), ("metal 1", "68/20"))
        },
    }
    for model, block in zip(_MODELS, (bench.block, bench.block_by_opc), strict=True):
        yield "`gcd_45nm`", f"`{model}`", *verified(block.fields["verification"])
    with Client(device=DEVICE) as client:
        for (name, (node, layouts)), model in product(cases.items(), _MODELS):
            jobs = [client.optimize(one, bench.mask, Options(node=node, model=model)).job for one in layouts]
            yield name, f"`{model}`", *verified(*(plain(job.verification) for job in jobs))


def regions(bench: Bench) -> Table:
    """Each as a whole command."""
    yield "square of `gcd_45nm`", "with", "as a file (s)", "as a region (s)", "ratio", "the region's verdict"
    block = bench.layout("gcd_45nm.gds")
    for side_um, flags in ((17, ()), (17, ("--model", "edge-opc")), (8, ()), (8, ("--writer", "vsb"))):
        square_um = (8, 8, 8 + side_um, 8 + side_um)
        own = write_regions(bench.scratch / "own.gds", region_of(block) & db.Region(db.DBox(*square_um).to_itype(1e-4)))
        alone = bench.run("optimize", own, "-o", bench.mask, *flags)
        cut = bench.run("optimize", block, "-o", bench.mask, "--region", ",".join(map(str, square_um)), *flags)
        yield (
            f"{side_um} µm",
            f"`{' '.join(flags)}`" if flags else "the defaults",
            *map(figure, (alone.seconds, cut.seconds, cut.seconds / alone.seconds)),
            verified(cut.fields["verification"])[0],
        )


def variations(bench: Bench) -> Table:
    yield "layout", *VERIFIED, "places mended"
    crop = bench.layout("gcd_crop.gds")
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
    }.items():
        run = bench.run("optimize", *arguments, "-o", bench.mask)
        yield name, *verified(run.fields["verification"]), str(run.fields["places_mended"])


def seams(bench: Bench) -> Table:
    """A generated layout, cut into four tiles by seams that cross at its middle."""
    yield "node", "halo (px)", "sites", "tiled (nm)", "untiled (nm)", "verdict", "places mended"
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
                tiled.verdict.word.lower(),
                str(tiled.job.places_mended),
            )
