"""Quality and time on small layouts, on a warm server."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from statistics import mean
from typing import Any
from unittest.mock import patch

from benchmarks.bench import SMALL_LAYOUT, Bench, Table, broken_rules
from halolith import Client, Layout, Options

_LIBRARY = "NangateOpenCellLibrary.gds"
_CELLS = ("INV_X1", "NAND2_X1", "AOI22_X1", "FA_X1", "DFF_X1")
_STAGES = {
    "read the layout": "tiling.library.read_layout",
    "look for warnings": "tiling.task.feature_warnings",
    "rasterise": "tiling.task.rasterise",
    "solve": "inference.solver.run.solve_tiles",
    "trace contours and repair": "tiling.masks.repair.Repairer.clean_polygons",
    "write to the job folder": "tiling.store.Store._write",
}


def _contest(bench: Bench) -> tuple[list[Path], Options]:
    clips = [bench.data / f"iccad13/M1_test{number}.glp" for number in range(1, 11)]
    return clips, Options(kernels=bench.kernels, periodic_nm=2048)


def _warm(client: Client, bench: Bench, options: Options) -> None:
    """On a layout that no table scores, so that no tile of theirs is in the job folder."""
    client.optimize(SMALL_LAYOUT, bench.mask, options)


def iccad(bench: Bench) -> Table:
    yield "setting", "L2", "PV band", "EPE", "rule violations", "vertices", "shots", "seconds", "dense steps"
    clips, base = _contest(bench)
    settings = {
        f"`effort={effort}`": replace(base, settings={"effort": effort}) for effort in ("fast", "default", "best")
    }
    with Client() as client:
        for name, options in (settings | {"`--writer vsb`": replace(base, writer="vsb")}).items():
            _warm(client, bench, options)
            results, judged = zip(
                *((client.optimize(clip, bench.mask, options), bench.judge(clip)) for clip in clips), strict=True
            )
            yield (
                name,
                *(f"{mean(one[key] for one in judged):,.0f}" for key in ("l2_nm2", "pvb_nm2")),
                f"{mean(one['epe_violations'] for one in judged):.1f}",
                str(sum(map(broken_rules, judged))),
                f"{mean(one.job.mask.vertices for one in results):,.0f}",
                f"{mean(one.job.mask.shots for one in results):,.0f}" if options.writer == "vsb" else "–",
                *bench.time(mean(one.seconds for one in results)),
            )


def profile(bench: Bench) -> Table:
    yield "stage", "ms a clip", "share"
    (clips, options), spent = _contest(bench), Counter[str]()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            spent[stage] += time.perf_counter() - started
            return result

        return run

    with Client() as client, ExitStack() as patches:
        _warm(client, bench, options)
        for stage, place in _STAGES.items():
            name = f"halolith_services.{place}"
            patches.enter_context(patch(name, timed(stage, resolve_name(name))))
        total = sum(client.optimize(clip, bench.mask, options).seconds for clip in clips)
    for stage, seconds in {
        **{stage: spent[stage] for stage in _STAGES},
        "messages and the rest": total - spent.total(),
    }.items():
        yield stage, f"{1000 * seconds / len(clips):.0f}", f"{seconds / total:.0%}"


def models(bench: Bench) -> Table:
    yield "model", "L2", "of uncorrected", "PV band", "EPE violations", "mean EPE (nm)", "seconds", "dense steps"
    cell, hopkins = Layout(bench.layout(_LIBRARY), "11/0", "DFF_X1"), {"forward_model": "hopkins"}
    with Client() as client:
        for model, settings in [
            ("dummy-identity", {}),
            ("multiscale-ilt", {}),
            ("levelset-ilt", hopkins),
            ("levelset-ilt", hopkins | {"process_window": "true"}),
            ("levelset-ilt", {}),
            ("openilt", {}),
            ("neural-ilt", {}),
            ("neural-ilt", {"refine_iterations": 20}),
            ("rule-based-opc", {}),
        ]:
            options = Options(model=model, settings=settings)
            _warm(client, bench, options)
            result = client.optimize(cell, bench.mask, options)
            scores = client.evaluate(cell, result, options)
            found = scores.metrics
            yield (
                f"`{' '.join([model, *(f'{key}={value}' for key, value in settings.items())])}`",
                f"{found.l2_nm2:,.0f}",
                f"{found.l2_nm2 / scores.uncorrected.l2_nm2:.0%}",
                f"{found.pvb_nm2:,.0f}",
                str(found.epe_violations),
                f"{found.epe.mean_abs_nm:.1f}",
                *bench.time(result.seconds),
            )


def cells(bench: Bench) -> Table:
    yield (
        "layer",
        "shapes",
        "missing",
        "bridges and breaks",
        "printed assists",
        "EPE violations",
        "sites",
        "rule violations",
    )
    options = Options(kernels=bench.kernels)
    with Client() as client:
        for name, layer in (("contacts", "10/0"), ("metal", "11/0")):
            layouts = [Layout(bench.layout(_LIBRARY), layer, cell) for cell in _CELLS]
            found = [
                client.evaluate(one, client.optimize(one, bench.mask, options), options).metrics for one in layouts
            ]
            shapes = sum(info.shapes for one in layouts for info in client.info(one).layers if info.layer == layer)
            counted = [["missing"], ["bridges", "breaks"], ["printed_assists"], ["epe_violations"], ["epe_sites"]]
            counted += [["width_violations", "space_violations", "area_violations"]]
            yield (
                f"{name} ({layer})",
                str(shapes),
                *(f"{sum(getattr(one, field) for one in found for field in fields):,}" for fields in counted),
            )
