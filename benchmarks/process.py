"""Calibration, and masks on the nodes that have a tone, a blur and polarisation."""

from __future__ import annotations

import os
import tomllib
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import klayout.db as db
import numpy as np
from contourpy import contour_generator
from PIL import Image
from scipy import ndimage

from benchmarks.bench import DEVICE, LIBRARY, Bench, Table, abbe_defects, figure
from benchmarks.judges import abbe
from halolith import Client, Layout, Options
from halolith.formats.node_files import node_toml
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.inference import kernel_cache
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_message
from halolith_services.process.node import Resist
from tests.gauging import abbe_widths_nm, with_noise
from tests.support import region_of

_SHEETS = 5
_CLIPS = {
    "arf-immersion": ("Nangate `DFF_X1`", LIBRARY, "DFF_X1", (11, 0), None),
    "krf": ("`caravel_clocking`, 10 µm", "caravel_clocking.gds.gz", None, (68, 20), (40, 40, 50, 50)),
    "arf-dry": ("a ring's coupler, 5 µm", "EBeam_LukasChrostowski_rings.oas", None, (1, 0), (43, 200, 48, 205)),
}


def calibration(bench: Bench) -> Table:
    yield "process", "threshold", "blur (nm)", "held out (nm)", "on `check` (nm)", "worst clip (nm)", "seconds"
    for name in ("annular", "disc"):
        folder, fitted = bench.data / "lmlitho" / name, bench.scratch / "fitted.toml"
        run = bench.run(
            "calibrate", "--node", folder / "start.toml", "--prints", folder / "fit", "--pixel-nm", 1, "-o", fitted
        )
        with Client(device=DEVICE) as client:
            areas, lengths = np.array([_mismatch(client, fitted, clip) for clip in sorted(folder.glob("check/*"))]).T
        yield (
            name,
            *(f"{one['value']:.3g} ± {one['uncertainty']:g}" for one in run.fields["values"]),
            *(
                f"{nm:.2f}"
                for nm in (run.fields["held_out"]["mean_abs_nm"], np.mean(areas / lengths), max(areas / lengths))
            ),
            figure(run.seconds),
        )


def _mismatch(client: Client, node: Path, clip: Path) -> tuple[float, float]:
    """The area between our print and theirs on their 1 nm pixels, and the length of their outline."""
    theirs = np.asarray(Image.open(clip / "print.png").convert("L"))[::-1] > 127
    frame = Layout(clip / "mask.png", region_um=(0, 0, *(np.array(theirs.shape[::-1]) / 1000)))
    simulation = client.simulate(client.upload(frame, pixel_nm=1), Options(node=node, pixel_nm=4))
    places = (np.indices(theirs.shape) + 0.5 - simulation.extent.left_nm) / 4 - 0.5
    ours = ndimage.map_coordinates(simulation.aerial, places, mode="nearest") < simulation.frame.resist_threshold
    lines = contour_generator(z=ndimage.gaussian_filter(theirs * 1.0, 1)).lines(0.5)
    return (ours != theirs).sum(), sum(np.hypot(*np.diff(line, axis=0).T).sum() for line in lines)


def gauges(bench: Bench) -> Table:
    yield "key", "true", "mean fitted", "worst error", "stated uncertainty", f"within it, of {_SHEETS}"
    start, mask = NODES["arf-immersion"], bench.scratch / "test.gds"
    truth = replace(start, resist_threshold=0.25, resist=Resist(1.7, 12), focus_offset_nm=15.0)
    with Client(device=DEVICE) as client:
        options = Options(node=start.name)
        sheet, fits = client.draw_gauges(mask, bench.scratch / "test.csv", options), []
        node = tomllib.loads(node_toml(node_message(truth)))
        widths_nm = abbe_widths_nm(abbe, node, region_of(mask), sheet, 12_000)
        for seed in range(_SHEETS):
            rows = [Gauge(measured_nm=nm if nm > 0 else None) for nm in with_noise(widths_nm, seed)[0]]
            for row, gauge in zip(rows, sheet, strict=True):
                row.MergeFrom(gauge)
            fits.append(client.calibrate(options, gauges=rows, mask=mask, fit=["threshold", "blur", "focus_offset"]))
    for index, true in enumerate((0.25, 12, 15)):
        found = [fit.response.values[index] for fit in fits]
        values, stated = np.array([(one.value, one.uncertainty) for one in found]).T
        figures = (true, values.mean(), abs(values - true).max(), stated.mean())
        yield f"`{found[0].key}`", *(f"{value:.3g}" for value in figures), str((abs(values - true) <= stated).sum())


def tones(bench: Bench) -> Table:
    yield "layout", "node", "drawn", "defects", "rule violations", "mean EPE (nm)", "worst EPE (nm)", "seconds"
    with Client(device=DEVICE) as client:
        for node, (name, file, cell, layer, box_um) in _CLIPS.items():
            shapes = region_of(bench.layout(file), layer, cell)
            if box_um:  # less the slivers that cutting leaves, which no mask could print
                sliver = round(2 * NODES[node].resolution_nm)
                shapes = (shapes & db.Region(db.DBox(*box_um).to_itype(1e-4))).sized(-sliver).sized(sliver) & shapes
            layout = db.Layout()
            layout.dbu = 1e-4
            layout.create_cell("TOP").shapes(layout.layer(*layer)).insert(shapes)
            layout.write(str(clip := bench.scratch / "clip.gds"))
            for drawn in ("clear", "absorber"):
                result = client.optimize(clip, bench.mask, Options(node=node, drawn=drawn))
                (node_file := bench.scratch / "node.toml").write_text(node_toml(result.plan.node))
                judged = bench.abbe(node_file, clip)
                yield (
                    name,
                    f"`{node}`",
                    drawn,
                    *map(str, (abbe_defects(judged), result.verdict.rule_violations)),
                    *(f"{judged[key]:.2f}" for key in ("epe_mean_nm", "epe_max_nm")),
                    figure(result.seconds),
                )


def vector(bench: Bench) -> Table:
    yield "light", "seconds, kernels not yet built", "seconds, warm"
    node, cell = NODES["arf-immersion"], Layout(bench.layout(LIBRARY), "11/0", "DFF_X1")
    kernel_cache.forget()
    for light in ("scalar", "xy", "unpolarized"):
        source = replace(node.source, polarization=light)
        options, seconds = Options(node=node_message(replace(node, source=source)), verify=False), []
        for _ in range(4):
            with patch.dict(os.environ, HALOLITH_CACHE_DIR=str(bench.scratch)), Client(device=DEVICE) as client:
                seconds.append(client.optimize(cell, bench.mask, options).seconds)
        yield light, figure(seconds[0]), figure(min(seconds[1:]))
