"""Masks of moved edges: `edge-opc`, and the ILT models under `--writer vsb`."""

from __future__ import annotations

from dataclasses import replace
from statistics import mean

import klayout.db as db
import numpy as np

from benchmarks.bench import DEVICE, LIBRARY, Bench, Table, abbe_defects, figure
from halolith import Client, Layout, Options
from tests.support import region_of

_RINGS_UM = (30, 185, 120, 215)
_CUTS = 400


def commercial(bench: Bench) -> Table:
    yield "mask", "defects", "rule violations", "mean EPE (nm)", "worst EPE (nm)", "shots", "seconds"
    folder = bench.data / "lmlitho/opc"
    base = Options(node=folder / "process.toml", model="edge-opc", periodic_nm=2048)
    with Client(device=DEVICE) as client:
        for name, settings in {
            "the commercial tool's": None,
            "`edge-opc`": {},
            "with `jog_nm=0`": {"jog_nm": 0},
            "with `jog_nm=4`": {"jog_nm": 4},
        }.items():
            judged, checks, seconds = [], [], []
            for clip in sorted(folder.glob("*-layout.gds")):
                if settings is None:
                    bench.mask.write_bytes(clip.with_name(clip.name.replace("layout", "commercial")).read_bytes())
                else:
                    seconds.append(client.optimize(clip, bench.mask, replace(base, settings=settings)).seconds)
                checks.append(client.evaluate(clip, bench.mask, base))
                judged.append(bench.abbe(folder / "process.toml", clip, "--period-nm", 2048))
            yield (
                name,
                *map(str, (sum(map(abbe_defects, judged)), sum(one.verdict.rule_violations for one in checks))),
                *(f"{mean(one[key] for one in judged):.2f}" for key in ("epe_mean_nm", "epe_max_nm")),
                f"{mean(one.metrics.shots for one in checks):.0f}",
                figure(mean(seconds)) if seconds else "",
            )


def rings(bench: Bench) -> Table:
    """Widths are taken square across waveguides, and gaps at the couplers' narrowest, on the printed contours."""
    yield "what", "cuts", "mean error (nm)", "worst error (nm)", "defects", "rule violations"
    path, options = bench.layout("EBeam_LukasChrostowski_rings.oas"), Options(node="arf-dry", model="edge-opc")
    with Client(device=DEVICE) as client:
        result = client.optimize(Layout(path, "1/0", region_um=_RINGS_UM), bench.mask, options)
        client.simulate(result, options, contours=(printed := bench.scratch / "print.gds"))
    faults = (str(result.verdict.defects), str(result.verdict.rule_violations))
    drawn, prints = region_of(path, (1, 0)), region_of(printed)
    inside = db.DBox(*_RINGS_UM).enlarged(-2).to_itype(1e-4)  # clear of the cut ends
    for name, pairs in {
        "waveguide widths": drawn.width_check(6000, False, db.Metrics.Projection, 5),
        "coupler gaps": drawn.space_check(3000, False, db.Metrics.Projection, 5),
    }.items():
        cuts = [cut for pair in pairs.each() if inside.contains((cut := _across(pair)).p1)]
        errors = []
        for cut in cuts[:: max(len(cuts) // _CUTS, 1)]:
            longer = cut.enlarged(cut.d() * 0.2)
            lengths = [(db.Edges([longer]) & shapes).length() for shapes in (drawn, prints)]
            errors.append(abs(lengths[1] - lengths[0]) / 10)
        yield name, str(len(errors)), f"{np.mean(errors):.2f}", f"{max(errors):.2f}", *faults


def _across(pair: db.EdgePair) -> db.Edge:
    return db.Edge(pair.first.bbox().center(), pair.second.bbox().center())


def contacts(bench: Bench) -> Table:
    yield "cell", "latitude, curved", "latitude, `vsb`", "ratio", "defects", "rule violations"
    with Client(device=DEVICE) as client:
        for cell in ("INV_X1", "NAND2_X1", "AOI22_X1", "MUX2_X1", "DFF_X1"):
            layout = Layout(bench.layout(LIBRARY), "10/0", cell)
            results = [client.optimize(layout, bench.mask, Options(writer=writer)) for writer in ("mbmw", "vsb")]
            curved, square = (one.job.verification.window.latitude_pct for one in results)
            counts = (results[1].verdict.defects, results[1].verdict.rule_violations)
            yield f"`{cell}`", f"{curved:.1f}%", f"{square:.1f}%", f"{square / curved:.2f}", *map(str, counts)
