"""Colouring, several exposures, source optimisation and the simulator."""

from __future__ import annotations

import json
import subprocess
import sys
import timeit
import tomllib
from functools import partial
from itertools import product
from pathlib import Path

import klayout.db as db
import numpy as np
import tomli_w

from benchmarks.bench import VERIFIED, Bench, Table, abbe_defects, figure, read_layout, verified
from benchmarks.judges import abbe
from benchmarks.judges.score import UNIT, raster, read_shapes
from benchmarks.thick import euv_layouts
from halolith import Client, Layout, Simulator
from tests.support import region_of, write_regions

_GCD_HALF_PITCH_NM, _SRAM_HALF_PITCH_NM = 70, 18


def union_by_abbe(
    node: dict, target: Path, mask: Path, layers: list[tuple[int, int]], overlay_nm: float
) -> dict[str, float]:
    """The judge's sum for each exposure of a clear-tone mask, and its measures on the union of their prints.

    Each exposure in turn is moved by the whole overlay in eight directions.
    """
    drawn, resolution_nm = read_shapes(str(target)), node["wavelength_nm"] / node["numerical_aperture"]
    box = drawn.bbox()
    period_nm = max(box.width(), box.height()) / UNIT + 16 * resolution_nm
    scanners = [abbe.Scanner(node, read_shapes(str(mask), "{}/{}".format(*one)), (period_nm,) * 2) for one in layers]
    corners = [(1.0, 0.0), *((one.get("dose", 1.0), one.get("defocus_nm", 0.0)) for one in node["corners"])]
    images = {focus: [one.image(focus) for one in scanners] for focus in {focus for _, focus in corners}}

    first, (x, y, nx, ny, begins) = scanners[0], abbe.edge_sites(drawn, 40 * resolution_nm / abbe.ARF_NM).T
    tolerance_nm, starts = round(7 * resolution_nm / abbe.ARF_NM, 1), np.flatnonzero(begins)
    bright, dim = (
        [np.max([first.at(one, x + nx * by, y + ny * by) for one in own], axis=0) for own in images.values()]
        for by in (-tolerance_nm, tolerance_nm)
    )
    low, high = 1 / np.maximum.reduceat(bright, starts, 1).min(), 1 / np.minimum.reduceat(dim, starts, 1).max()

    size = abbe.fft.next_fast_len(round(36 * period_nm / resolution_nm))
    origin = complex(box.center().x, box.center().y) / UNIT - complex(period_nm, period_nm) / 2
    placed = drawn.moved(round(-origin.real * UNIT), round(-origin.imag * UNIT))
    bits, worst = raster(placed.transformed(db.ICplxTrans(size / period_nm)), 0, 0, size, size), 0
    for dose, focus in corners[1:]:
        in_place = [first.printed(one, (origin.real, origin.imag), size, dose) for one in images[focus]]
        for at, turn in product(range(len(layers)), range(8)):
            corner = origin + overlay_nm * 1j ** (turn / 2)
            moved = first.printed(images[focus][at], (corner.real, corner.imag), size, dose)
            printed = np.logical_or.reduce([moved, *in_place[:at], *in_place[at + 1 :]])
            worst = max(worst, sum(abbe.defects(bits, printed).values()))
    return {"defects": worst, "latitude_pct": 200 * (high - low) / (high + low)}


def exposures(bench: Bench) -> Table:
    yield "layout", "exposures", "conflicts", "stitches", *VERIFIED, "seconds", "peak MB", "judge: defects, latitude"
    for name, half_pitch_nm, count in (
        ("gcd_crop", 35, 3),
        ("gcd_45nm", 35, 3),
        ("gcd_crop", 35, 2),
        ("gcd_crop", 35, 4),
    ):
        layout = _scaled(bench, name, half_pitch_nm)
        run = bench.run("optimize", layout, "--node", "arf-immersion", "--exposures", count, "-o", bench.mask)
        colours, check, judged = run.fields["decomposition"], run.fields["verification"], ""
        if name == "gcd_crop":
            layers = [(11, at + 1) for at in range(count)]
            found = union_by_abbe(_node("arf-immersion"), layout, bench.mask, layers, check["overlay_nm"])
            judged = f"{found['defects']}, {found['latitude_pct']:.1f}%"
        counts = (str(one) for one in (count, colours["conflicts"], colours["stitches"]))
        yield (
            f"{name} at {half_pitch_nm} nm",
            *counts,
            *verified(check),
            figure(run.seconds),
            figure(run.peak_mb),
            judged,
        )


def colouring(bench: Bench) -> Table:
    """The large layer is twelve turned copies of a block whose rails touch, so that its graph is in one piece."""
    yield (
        "layer",
        "shapes",
        "space (nm)",
        "colours",
        "stitching",
        "conflicts",
        "at least",
        "stitches",
        "proven",
        "seconds",
    )
    block = _scaled(bench, "gcd_45nm", 35)
    layout = read_layout(block)
    cell, top = layout.top_cell(), layout.create_cell("TWELVE")
    box = cell.bbox()
    for column, row in product(range(4), range(3)):
        turn = db.Trans(2 * (row % 2), bool(column % 2), 0, 0)
        corner = db.Vector(column * (box.width() + 350), row * (box.height() + 350)) - (turn * box).p1.to_v()
        top.insert(db.CellInstArray(cell.cell_index(), db.Trans(corner) * turn))
    layout.write(str(large := bench.scratch / "twelve.gds"))
    sky130 = bench.layout("caravel_clocking.gds.gz")
    layers = {
        "gcd_45nm at 35 nm": (block, "11/0", 55),
        "twelve of those": (large, "11/0", 55),
        "li1": (sky130, "67/20", 300),
    }
    for (name, (path, layer, space_nm)), count, flags in product(layers.items(), (2, 3), (["--no-stitches"], [])):
        asked = "--layer", layer, "--exposures", count, "--min-space-nm", space_nm, *flags, "--json"
        run = bench.python("-m", "halolith", "decompose", path, "-o", bench.mask, *asked)
        counts = (f"{run.fields[key]:,}" for key in ("conflicts", "least_conflicts", "stitches"))
        about = name, f"{run.fields['shapes']:,}", str(space_nm), str(count), "no" if flags else "yes"
        yield *about, *counts, "yes" if run.fields["proven_best"] else "no", figure(run.seconds)


def sources(bench: Bench) -> Table:
    """Each latitude is that of a new mask for the whole layout: by the judge if it is small enough, and by the job."""
    yield "layout", "node", "own", "best standard", "found", "seconds", "peak MB", "the standard"
    cases = [
        (bench.data.parent / "cases/half_pitch_42.gds", "arf-immersion", "abbe"),
        (_scaled(bench, "gcd_crop", 46), "arf-immersion", "abbe"),
        (_scaled(bench, "gcd_crop", 14), "3nm-euv", "abbe"),
        (_scaled(bench, "SRAM metal", 13), "3nm-euv", "abbe"),
        (_scaled(bench, "SRAM metal", 18), "3nm-euv", "abbe"),
        (_sram_vias(bench), "3nm-euv", "abbe"),
        (_scaled(bench, "SRAM metal", 13), "euv", "thick"),
        (_scaled(bench, "gcd_45nm", 49), "arf-immersion", None),
    ]
    for layout, name, judge in cases:
        paths = [bench.scratch / f"{which}.toml" for which in ("own", "standard", "found")]
        run, node = bench.run("smo", layout, "--node", name, "-o", paths[2]), _node(name)
        standard = {key: value for key, value in run.fields["standard"]["source"].items() if value}
        standard["polarization"] = node["source"].get("polarization", "scalar")
        paths[0].write_text(tomli_w.dumps(node))
        paths[1].write_text(tomli_w.dumps(node | {"source": standard}))
        latitudes = [_latitude(bench, layout, one, judge) for one in paths]
        shape = " ".join(str(one) for key, one in standard.items() if key != "polarization")
        yield layout.stem, name, *latitudes, figure(run.seconds), figure(run.peak_mb), shape


def _latitude(bench: Bench, layout: Path, node: Path, judge: str | None) -> str:
    check = bench.run("optimize", layout, "--node", node, "-o", bench.mask).fields["verification"]
    ours = f"({check['window']['latitude_pct']:.1f}%{'' if check['passed'] else ', ' + verified(check)[0]})"
    if not judge:
        return ours
    focus_nm = max(one.get("defocus_nm", 0) for one in tomllib.loads(node.read_text())["corners"])
    flags = "--tolerance-nm", check["window"]["tolerance_nm"], "--focus-nm", focus_nm
    judged = json.loads(bench.tool(judge, node, layout, bench.mask, *flags))
    defects = f" with {abbe_defects(judged):g} defects" * bool(abbe_defects(judged))
    return f"{judged['latitude_over_focus_pct']:.1f}%{defects} {ours}"


def simulator(bench: Bench) -> Table:
    """The largest difference in a window of `gcd_crop`, 20 nm out of focus."""
    yield "node", "pixels", "from the judge", "with 91 source steps", "a call (ms)", "its imager alone (ms)"
    drawn, points = read_shapes(str(bench.layout("gcd_crop.gds"))), abbe.source_points
    for name, (height, width) in product(("45nm", "arf-immersion"), ((128, 128), (256, 256), (96, 160), (512, 512))):
        box_um, optics = (11.5, 11.7, 11.5 + width * 0.008, 11.7 + height * 0.008), Simulator(name)
        with Client() as client:
            mask = client.rasterise(Layout(bench.layout("gcd_crop.gds"), region_um=box_um), 8)
        window = drawn.moved(-11_500 * UNIT, -11_700 * UNIT) & db.Region(
            db.Box(0, 0, 8 * UNIT * width, 8 * UNIT * height)
        )
        image, (y, x), errors = optics.aerial(mask, 1, 20), np.mgrid[:height:2, :width:2], []
        for steps in (abbe.SOURCE_STEPS, 91):
            scanner = abbe.Scanner(node := _node(name), window, (8 * width, 8 * height))
            scanner.points = points(node["source"], steps)
            errors.append(abs(image[::2, ::2] - scanner.at(scanner.image(20), 8 * x + 4, 8 * y + 4)).max())
        calls = (
            partial(optics.aerial, mask, 1, 20),
            partial(optics._optics._imager(mask.shape, 20.0, "cpu").image, mask),
        )
        times_ms = (100 * min(timeit.repeat(one, number=10, repeat=9)) for one in calls)
        yield name, f"{height} x {width}", *(f"{one:.4f}" for one in errors), *map(figure, times_ms)


def _node(name: str) -> dict:
    return tomllib.loads(
        subprocess.check_output([sys.executable, "-m", "halolith", "nodes", name, "--toml"], text=True)
    )


def _sram_vias(bench: Bench) -> Path:
    """Those that lie whole in a 1 µm square of its middle."""
    vias = region_of(bench.layout("srambank_32b.gds"), (18, 0)).moved(-40_000, -360_000)
    return write_regions(bench.scratch / "SRAM vias.gds", vias.inside(db.Region(db.Box(0, 0, 10_000, 10_000))))


def _scaled(bench: Bench, name: str, half_pitch_nm: float) -> Path:
    is_sram = name == "SRAM metal"
    layout = read_layout(euv_layouts(bench)[name] if is_sram else bench.layout(f"{name}.gds"))
    layout.top_cell().transform(db.ICplxTrans(half_pitch_nm / (_SRAM_HALF_PITCH_NM if is_sram else _GCD_HALF_PITCH_NM)))
    layout.write(str(path := bench.scratch / f"{name}_at_{half_pitch_nm}.gds"))
    return path
