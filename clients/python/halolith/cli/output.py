"""Printing. Results go to stdout; progress and remarks go to stderr."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from typing import Any

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from halolith.calls import session
from halolith.formats.nodes import thin_mask_note
from halolith.outcomes.results import Result
from halolith.v1 import halo_pb2, metrics_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.verdict import Verdict

_AREAS_NAMED = 8


def say(line: str, alarm: bool = False) -> None:
    """An `alarm` is bold and red on a terminal."""
    if alarm and sys.stderr.isatty():
        Console(stderr=True).print(Text(line, "bold red"), soft_wrap=True)
    else:
        print(line, file=sys.stderr, flush=True)


@cache
def note(text: str) -> None:
    """Say a remark, once in a run."""
    say(f"note: {text}")


def say_if_thin(node: process_pb2.ProcessNode) -> None:
    """Say what a thin mask can cost, on the nodes where that is much."""
    if text := thin_mask_note(node):
        note(text)


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(fields))


def print_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for head in heads:
        table.add_column(Text(head), overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


def plain(message: Message) -> dict[str, Any]:
    """A message's fields for JSON. Unlike protobuf's own mapping, 64-bit counts stay numbers.

    Metrics gain their verdict, and a measure that was not checked is null.
    """

    def value_of(field: Any, value: Any) -> Any:
        if isinstance(value, Timestamp):
            return value.ToJsonString()
        if field.enum_type:
            prefix = field.enum_type.values[0].name.removesuffix("UNSPECIFIED")
            named = field.enum_type.values_by_number.get(value)
            return named.name.removeprefix(prefix).lower() if named else value
        return plain(value) if isinstance(value, Message) else value

    fields: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if isinstance(value, bytes) or (field.has_presence and not message.HasField(field.name)):
            continue
        if field.message_type and field.message_type.GetOptions().map_entry:
            fields[field.name] = dict(sorted(value.items()))
        else:
            fields[field.name] = (
                [value_of(field, one) for one in value] if field.is_repeated else value_of(field, value)
            )
    if isinstance(message, metrics_pb2.Metrics):
        verdict = Verdict(message)
        return fields | {"passed": verdict.passed, "defects": verdict.defects} | dict.fromkeys(message.not_checked)
    return fields


def tone_of(node: process_pb2.ProcessNode) -> str:
    return "absorber" if node.mask.drawn == process_pb2.DRAWN_ABSORBER else "clear"


def named_node(node: process_pb2.ProcessNode) -> str:
    return (
        f"node {node.name}: λ {node.wavelength_nm:g} nm, NA {node.numerical_aperture:g}, drawn shapes {tone_of(node)}"
    )


def plan_fields(plan: halo_pb2.Plan) -> dict[str, Any]:
    return {
        "node": plan.node.name,
        "drawn": tone_of(plan.node),
        "geometry": plain(plan)["geometry"],
        "halo_px": plan.halo_px,
        "tile_size": plan.tile_size_px,
        "pixel_nm": plan.pixel_nm,
        "provenance": plan.provenance,
        "warnings": list(plan.warnings),
        "halo_share": plan.halo_share,
        "tile_memory_bytes": plan.tile_memory_bytes,
        **({"tiles_total": len(plan.rows) * len(plan.columns)} if plan.rows else {}),
    }


def result_fields(result: Result) -> dict[str, Any]:
    """A finished correction, for JSON."""
    job = result.job
    counts = {f"tiles_{kind}": getattr(job, f"tiles_{kind}") for kind in ("total", "solved", "reused", "empty")}
    run = {
        "job_id": job.job_id,
        "model": job.spec.model.name,
        "output": str(result.path),
        "seconds": result.seconds,
        "notices": list(job.notices),
        "divided": job.divided,
        "decomposition": plain(job.decomposition) if job.HasField("decomposition") else None,
        "places_mended": job.places_mended,
        "places_refined": job.places_refined,
        "changed_areas": list(map(plain, job.changed_areas)) if job.spec.HasField("base") else None,
        "verification": plain(job.verification) if job.HasField("verification") else None,
    }
    return plan_fields(result.plan) | counts | plain(job.mask) | run


def say_plan(plan: halo_pb2.Plan) -> None:
    say(plan.provenance)
    say(named_node(plan.node))
    say_if_thin(plan.node)
    for warning in plan.warnings:
        say(f"warning: {warning}")


def tiles_done(job: pb.Job) -> int:
    return job.tiles_solved + job.tiles_reused + job.tiles_empty


def tile_counts(job: pb.Job) -> str:
    return f"{job.tiles_solved} solved, {job.tiles_reused} reused, {job.tiles_empty} empty"


def changes(job: pb.Job) -> str:
    """Where a job has changed its base mask."""
    boxes = [(one.left_nm, one.bottom_nm, one.right_nm, one.top_nm) for one in job.changed_areas]
    lines = [f"  {','.join(f'{nm / 1000:.3f}' for nm in box)} µm" for box in boxes[:_AREAS_NAMED]]
    lines += [f"  and {len(boxes) - _AREAS_NAMED:,} more, which --json lists"] * (len(boxes) > _AREAS_NAMED)
    return "\n".join(["the base mask is changed only within:", *lines]) if boxes else "the base mask is unchanged"


@contextmanager
def step_bar() -> Iterator[session.StepProgress]:
    """A bar on a terminal. In a log, a line for each tenth of the way through each step."""
    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, step, tenths = bar.add_task(""), "", 0

    def update(progress: pb.Progress) -> None:
        nonlocal step, tenths
        if progress.notice:
            note(progress.notice)
            return
        if progress.step != step:
            step, tenths = progress.step, 0
            bar.reset(task, description=step)
        bar.update(task, total=progress.total, completed=progress.done)
        if console.is_terminal:
            bar.start()
        elif progress.done and 10 * progress.done // progress.total > tenths:
            tenths = 10 * progress.done // progress.total
            say(f"{step} {progress.done}/{progress.total}")

    try:
        yield update
    finally:
        if console.is_terminal:
            bar.stop()


@contextmanager
def progress_bar() -> Iterator[session.Progress]:
    """A job's plan, and then its tiles and each step after them."""
    with step_bar() as show:
        yield following(show)


def following(show: session.StepProgress) -> session.Progress:
    """What shows one job on a bar."""
    planned, solving = False, True

    def update(job: pb.Job) -> None:
        nonlocal planned, solving
        if not planned:
            say_plan(job.plan)
        for text in job.notices:
            note(text)
        step = job.progress if job.HasField("progress") else None
        if solving and not (step and tiles_done(job) < job.tiles_total):  # a step may come before the tiles too
            show(pb.Progress(step="tiles", done=tiles_done(job), total=job.tiles_total))
        if step:
            show(step)
        planned, solving = True, solving and not (step and tiles_done(job) == job.tiles_total)

    return update


def ranges(numbers: Sequence[int]) -> str:
    """As 1-3,7, which Slurm and kubectl take too."""
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
