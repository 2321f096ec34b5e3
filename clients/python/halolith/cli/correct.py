"""`optimize` and `plan`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith.cli.output import (
    changes,
    named_node,
    plain,
    plan_fields,
    print_json,
    print_table,
    progress_bar,
    result_fields,
    say,
    say_plan,
    step_bar,
    tile_counts,
)
from halolith.cli.reports import Reports
from halolith.cli.verdicts import Strict, end_with_job, require_judgeable
from halolith.outcomes.results import Result
from halolith.verdicts.colours import conflicts_left, describe_colours, describe_conflict

_CONFLICTS = 3


def optimize(
    source: flags.Input,
    output: Annotated[Path, Option("--output", "-o", help="The mask: .gds or .oas (or with .gz), .png, .tif or .npy.")],
    selection: flags.Selection,
    options: flags.Correction,
    reports: Reports,
    connection: flags.Connection,
    device: flags.Device = flags.DeviceName.auto,
    job_dir: flags.JobDir = None,
    strict: Strict = False,
    as_json: flags.Json = False,
) -> None:
    """Correct a layout, write its mask, and verify that it prints."""
    layout = selection(source)
    reports.check()
    require_judgeable(options, strict)
    with connection.client(device, job_dir) as client:
        with progress_bar() as on_progress:
            result = client.optimize(layout, output, options, on_progress)
        _print_result(result, as_json)
        if reports.wanted:
            with step_bar() as on_step:
                evaluation = client.evaluate(layout, result, options, on_progress=on_step)
            reports.write(client, layout, result, options, evaluation)
            if not as_json:
                print_table(("", "uncorrected", output.name), evaluation.rows())
    end_with_job(result.job, strict, as_json)


def plan(
    selection: flags.Selection,
    options: flags.Correction,
    connection: flags.Connection,
    source: Annotated[Path | None, Argument(metavar="[INPUT]", help="A layout, to count its tiles.")] = None,
    measure: Annotated[bool, Option("--measure", help="Solve sample windows at growing halos.")] = False,
    tolerance_nm: Annotated[float, Option(help="The mean edge error that --measure allows.")] = 0.25,
    device: flags.Device = flags.DeviceName.auto,
    as_json: flags.Json = False,
) -> None:
    """Show the halo and the tile grid, before any solving."""
    layout = selection(source) if source else None
    with connection.client(device) as client, step_bar() as on_progress:
        answer = client.plan(layout, options, tolerance_nm if measure else None, on_progress)
    chosen, enough = answer.plan, plain(answer).get("sufficient_halo_px")
    if as_json:
        say_plan(chosen)
        measured = {"trials": plain(answer)["trials"], "tolerance_nm": tolerance_nm, "sufficient_halo_px": enough}
        print_json(plan_fields(chosen) | plain(answer).get("estimate", {}) | (measured if measure else {}))
        return
    print(chosen.provenance)
    print(named_node(chosen.node))
    for warning in chosen.warnings:
        say(f"warning: {warning}")
    is_divided = answer.estimate.parts or answer.estimate.smooth_edges_nm
    grid = (
        f"{len(chosen.columns)} x {len(chosen.rows)} = {len(chosen.columns) * len(chosen.rows):,} tiles"
        if source and not is_divided
        else "tiles"
    )
    print(
        f"{grid} of {chosen.tile_size_px} px; {chosen.halo_share:.0%} of the work is halo; "
        f"about {chosen.tile_memory_bytes / 1e6:,.0f} MB a tile"
    )
    if answer.HasField("estimate"):
        guess = answer.estimate
        share, size = f"{100 * guess.distinct_share:.3g}% of their area", f"{guess.mask_bytes / 1e6:,.1f} MB as GDSII"
        if is_divided:
            parts = f"{guess.parts:,} parts, of which {guess.parts_distinct:,} are distinct"
            print(f"the layout is divided into {parts}, and {guess.smooth_edges_nm / 1e6:,.1f} mm of smooth edges")
        print(f"{guess.tiles_occupied:,} tiles hold shapes, and {guess.tiles_distinct:,} are distinct: {share}")
        print(f"roughly {_duration(guess.core_seconds)} of one CPU core, and a mask of {size}")
    if measure:
        print_table(("halo (px)", "edge error (nm)"), ((t.halo_px, f"{t.error_nm:.3f}") for t in answer.trials))
        print(f"smallest halo within {tolerance_nm:g} nm: {'none of these' if enough is None else f'{enough} px'}")


def _duration(seconds: float) -> str:
    unit, size = next((pair for pair in (("hours", 3600), ("minutes", 60)) if seconds >= 2 * pair[1]), ("seconds", 1))
    return f"{seconds / size:,.0f} {unit}"


def _print_result(result: Result, as_json: bool) -> None:
    job, mask = result.job, result.job.mask
    if not mask.polygons and not job.HasField("verification"):
        say("warning: the mask is empty: the shapes are too small for this node, pixel or mask rule")
    if as_json:
        print_json(result_fields(result))
    else:
        shots = f", {mask.shots:,} shots" if mask.shots else ""
        shots += f", with {mask.cells:,} cells placed {mask.placements:,} times" if mask.cells else ""
        print(
            f"wrote {result.path}: {mask.polygons:,} polygons{shots} in {result.seconds:.1f} s "
            f"(tiles: {tile_counts(job)})"
        )
        if job.spec.HasField("base"):
            print(changes(job))
        if job.HasField("decomposition"):
            print(*describe_colours(job.decomposition), sep="\n")
    if left := conflicts_left(job.decomposition):
        say("\n  ".join([f"warning: {left}", *map(describe_conflict, job.decomposition.worst_conflicts[:_CONFLICTS])]))
