"""`tapeout`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from halolith.calls.sets import JOB_FOLDER
from halolith.cli import flags
from halolith.cli.output import following, plain, print_json, result_fields, say, step_bar, tile_counts
from halolith.cli.verdicts import FAILED_STATUS, require_judgeable
from halolith.options.deck import Deck
from halolith.outcomes.sets import MaskSet
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.checks import lines_of

Only = Annotated[list[str] | None, Option(metavar="NAME", help="Make this mask of the deck alone. Repeatable.")]


def tapeout(
    source: flags.Input,
    deck_file: Annotated[Path, Option("--deck", metavar="SET.toml", help="The masks to make, and their checks.")],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="For the masks, a report and markers.")],
    selection: Annotated[flags.Selecting, flags.selecting("cell", "region_um", "unit")],
    connection: flags.Connection,
    only: Only = None,
    device: flags.Device = flags.DeviceName.auto,
    job_dir: flags.JobDir = None,
    strict: Annotated[bool, Option("--strict", help="Exit with status 3 if a mask or a check fails.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Make all the masks of a deck, and check their prints against each other. Running it again resumes."""
    layout, deck = selection(source), Deck(deck_file)
    for mask in deck.masks.values():
        require_judgeable(mask.options, strict)
    if not (job_dir or connection.server or output.is_file()):
        job_dir = str(output / JOB_FOLDER)
    with connection.client(device, job_dir) as client, set_progress() as callbacks:
        found = client.tapeout(layout, deck, output, only or (), **callbacks)
    assert found
    if as_json:
        masks = {name: result_fields(one) for name, one in found.masks.items()}
        print_json({"passed": found.passed, "masks": masks, "checks": list(map(_check_fields, found.checks))})
    end_with_set(found, str(output), strict, as_json)


@contextmanager
def set_progress() -> Iterator[dict[str, Any]]:
    """The callbacks that show a set's jobs, one after another, and then its checks."""
    with step_bar() as show:
        followers, ended = {}, set[str]()

        def on_mask(name: str, job: pb.Job) -> None:
            if name not in followers:
                say(f"mask {name}")
                followers[name] = following(show)
            followers[name](job)
            if job.state == pb.JOB_STATE_SUCCEEDED and name not in ended:
                say(f"mask {name} is done (tiles: {tile_counts(job)})")
                ended.add(name)

        yield {"on_mask": on_mask, "on_progress": show}


def end_with_set(found: MaskSet, folder: str, strict: bool, as_json: bool = False) -> None:
    """Give the verdict on each mask, on each check and then on the set. A failure goes to stderr too."""
    lines = [f"{name}: {one.verdict or 'NOT VERIFIED'}" for name, one in found.masks.items()]
    lines += (f"check {number}: " + "\n  ".join(lines_of(one)) for number, one in enumerate(found.checks, start=1))
    lines += [f"wrote the masks, report.html and markers.lyrdb in {folder}", *[found.headline] * found.passed]
    print(*lines, sep="\n", file=sys.stderr if as_json else sys.stdout, flush=True)
    if not found.passed:
        say(f"warning: {found.headline}", alarm=True)
        if strict:
            raise Exit(FAILED_STATUS)


def _check_fields(result: pb.PrintCheckResult) -> dict[str, Any]:
    fields = {"worst_pct" if result.check.HasField("cover") else "worst_nm": None} | plain(result)
    return fields | ({"passed": None} if result.not_run_reason else {})
