"""Quality and time on small layouts, on a warm server."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from statistics import mean
from typing import Any
from unittest.mock import patch

from benchmarks.bench import LIBRARY, SMALL_LAYOUT, VERIFIED, Bench, Table, abbe_defects, broken_rules, figure, verified
from halolith import Client, Layout, Options
from halolith.cli.output import plain

_STAGES = {
    "solve": "inference.solver.run.solve_tiles",
    "trace contours and check rules": "tiling.masks.repair.Repairer._inspect",
    "verify": "tiling.jobs.runner.verify",
    "read the layout": "tiling.library.read_layout",
    "write to the job folder": "tiling.store.Store._write",
}
_PERIODIC = Options(node="45nm", periodic_nm=2048)


def _contest(bench: Bench) -> tuple[list[Path], Options]:
    clips = [bench.data / f"iccad13/M1_test{number}.glp" for number in range(1, 11)]
    return clips, Options(kernels=bench.kernels, periodic_nm=2048)


def _warm(client: Client, bench: Bench, options: Options) -> None:
    """On a layout that no table scores, so that no tile of theirs is in the job folder."""
    client.optimize(SMALL_LAYOUT, bench.mask, options)


def edges(bench: Bench) -> Table:
    yield (
        *("setting", "defects", "rule violations", "mean EPE (nm)", "worst EPE (nm)", "worst of all (nm)"),
        *("latitude", "least latitude", "L2", "PV band", "vertices", "seconds"),
    )
    flags = ("--period-nm", 2048, "--tolerance-nm", 7, "--focus-nm", 40)
    changes = [{}, {"effort": "fast"}, {"effort": "best"}, {"pvb_weight": 4}, {"objective": "area"}, None]
    with Client() as client:
        for name, options in _varied(_PERIODIC, changes):
            _warm(client, bench, options)
            results, judged = [], []
            for clip in _contest(bench)[0]:
                results.append(client.optimize(clip, bench.mask, options))
                judged.append(bench.abbe(bench.data / "nodes/45nm.toml", clip, *flags))
            worst, latitudes = ([one[key] for one in judged] for key in ("epe_max_nm", "latitude_over_focus_pct"))
            yield (
                name,
                str(sum(map(abbe_defects, judged))),
                str(sum(one.verdict.rule_violations for one in results)),
                *(f"{nm:.2f}" for nm in (mean(one["epe_mean_nm"] for one in judged), mean(worst), max(worst))),
                *(f"{share:.1f}%" for share in (mean(latitudes), min(latitudes))),
                *(
                    f"{mean(getattr(one.job.verification, key) for one in results):,.0f}"
                    for key in ("l2_nm2", "pvb_nm2")
                ),
                f"{mean(one.job.mask.vertices for one in results):,.0f}",
                figure(mean(one.seconds for one in results)),
            )


def iccad(bench: Bench) -> Table:
    yield (
        *("setting", "L2", "PV band", "EPE at 15 nm", "EPE at 3 nm", "defects", "rule violations"),
        *("vertices", "shots", "seconds", "dense steps"),
    )
    clips, base = _contest(bench)
    with Client() as client:
        for name, options in _varied(base, [{}, {"effort": "fast"}, {"effort": "best"}, {"objective": "edges"}, None]):
            _warm(client, bench, options)
            results, judged, strictly = [], [], []
            for clip in clips:
                results.append(client.optimize(clip, bench.mask, options))
                judged.append(bench.judge(clip))
                strictly.append(bench.judge(clip, "--epe-nm", "3"))
            yield (
                name,
                *(f"{mean(one[key] for one in judged):,.0f}" for key in ("l2_nm2", "pvb_nm2")),
                *(f"{mean(one['epe_violations'] for one in scores):.1f}" for scores in (judged, strictly)),
                str(sum(one.verdict.defects for one in results)),
                str(sum(map(broken_rules, judged))),
                f"{mean(one.job.mask.vertices for one in results):,.0f}",
                f"{mean(one.job.mask.shots for one in results):,.0f}" if options.writer == "vsb" else "–",
                *bench.time(mean(one.seconds for one in results)),
            )


def _varied(base: Options, changes: list[dict[str, object] | None]) -> Iterator[tuple[str, Options]]:
    """None stands for the Manhattan writer."""
    for settings in changes:
        if settings is None:
            yield "`--writer vsb`", replace(base, writer="vsb")
        else:
            named = " ".join(f"`{key}={value}`" for key, value in settings.items())
            yield named or "the defaults", replace(base, settings=settings)


def profile(bench: Bench) -> Table:
    yield "stage", "ms a clip", "share"
    clips, options, spent = _contest(bench)[0], _PERIODIC, Counter[str]()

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
    yield "model", *VERIFIED, "L2", "of uncorrected", "PV band", "seconds"
    cell, hopkins = Layout(bench.layout(LIBRARY), "11/0", "DFF_X1"), {"forward_model": "hopkins"}
    with Client() as client:
        for model, settings in [
            ("dummy-identity", {}),
            ("multiscale-ilt", {}),
            ("multiscale-ilt", {"objective": "area"}),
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
                *verified(plain(found)),
                f"{found.l2_nm2:,.0f}",
                f"{found.l2_nm2 / scores.uncorrected.l2_nm2:.0%}",
                f"{found.pvb_nm2:,.0f}",
                figure(result.seconds),
            )
