"""Quality and time on small layouts, on a warm server."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean

from benchmarks.bench import (
    DEVICE,
    LIBRARY,
    SMALL_LAYOUT,
    VERIFIED,
    Bench,
    Table,
    abbe_defects,
    broken_rules,
    figure,
    verified,
)
from halolith import Client, Layout, Options
from halolith.cli.output import plain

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
    with Client(device=DEVICE) as client:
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
        *("setting", "L2", "PV band", "EPE at 15 nm", "EPE at 3 nm", "clips that pass", "defects", "rule violations"),
        *("vertices", "shots", "seconds", "dense steps"),
    )
    clips, base = _contest(bench)
    with Client(device=DEVICE) as client:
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
                str(sum(one.verdict.passed for one in results)),
                str(sum(one.verdict.defects for one in results)),
                str(sum(map(broken_rules, judged))),
                f"{mean(one.job.mask.vertices for one in results):,.0f}",
                f"{mean(one.job.mask.shots for one in results):,.0f}" if options.writer == "vsb" else "–",
                figure(seconds := mean(one.seconds for one in results)),
                figure(seconds / bench.dense_step_s),
            )


def _varied(base: Options, changes: list[dict[str, object] | None]) -> Iterator[tuple[str, Options]]:
    """None stands for the Manhattan writer."""
    for settings in changes:
        if settings is None:
            yield "`--writer vsb`", replace(base, writer="vsb")
        else:
            named = " ".join(f"`{key}={value}`" for key, value in settings.items())
            yield named or "the defaults", replace(base, settings=settings)


def models(bench: Bench) -> Table:
    yield "model", *VERIFIED, "L2", "of uncorrected", "PV band", "seconds"
    cell, hopkins = Layout(bench.layout(LIBRARY), "11/0", "DFF_X1"), {"forward_model": "hopkins"}
    with Client(device=DEVICE) as client:
        for model, settings in [
            ("dummy-identity", {}),
            ("multiscale-ilt", {}),
            ("multiscale-ilt", {"objective": "area"}),
            ("edge-opc", {}),
            ("edge-opc", {"assists": "true"}),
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
