"""`decompose`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from halolith.cli import flags
from halolith.cli.measured import require_output
from halolith.cli.output import plain, print_json, print_table, say, step_bar
from halolith.cli.verdicts import FAILED_STATUS
from halolith.options import Options
from halolith.verdicts.colours import conflicts_left, describe_conflict

_COLOURING = ("exposures", "min_space_nm", "stitches", "stitch_overlap_nm", "time_limit_s", "recolour")
_SHOWN = 5


def decompose(
    source: flags.Input,
    output: Annotated[Path, Option("--output", "-o", help="The colours: .gds or .oas (or with .gz).")],
    selection: flags.Selection,
    options: Annotated[Options, flags.some(*_COLOURING, "pixel_nm")],
    connection: flags.Connection,
    node: Annotated[str | None, Option(metavar="NAME|FILE", help="Take the least space from its optics.")] = None,
    markers: Annotated[Path | None, Option(metavar="FILE.lyrdb", help="Write the conflicts for KLayout.")] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with status 3 if a conflict is left.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Share a layer among several exposures, with no correction."""
    require_output(markers, ".lyrdb")
    with connection.client() as client, step_bar() as on_progress:
        found = client.decompose(selection(source), output, replace(options, node=node), on_progress)
    if markers:
        found.write_markers(markers)
    if as_json:
        fields = {"output": str(output)} | plain(found.summary)
        del fields["worst_conflicts"]
        print_json(fields | {"conflict_places": list(map(plain, found.conflicts))})
    else:
        print(f"wrote {output}: {found}")
        rows = ((one.layer, f"{one.shapes:,}", f"{one.area_nm2 / 1e6:,.4g}") for one in found.summary.colours)
        print_table(("layer", "shapes", "area (µm²)"), rows)
    if found.conflicts:
        more = ["and more: --markers writes them all for KLayout"] * (len(found.conflicts) > _SHOWN and not markers)
        lines = [f"warning: {conflicts_left(found.summary)}", *map(describe_conflict, found.conflicts[:_SHOWN]), *more]
        say("\n  ".join(lines), alarm=True)
        if strict:
            raise Exit(FAILED_STATUS)
