"""`smo`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from halolith.cli import flags
from halolith.cli.measured import require_output
from halolith.cli.output import named_node, plain, print_json, print_table, say, say_if_thin, step_bar
from halolith.extras import require_extra
from halolith.options import Options
from halolith.options.forms import BOX_UM, numbers

_PROCESS = ("node", "drawn", "mask_stack", "pixel_nm", "model", "writer", "mrc_nm", "waive")


class Shape(StrEnum):
    annular = "annular"
    quasar = "quasar"
    dipole = "dipole"
    circular = "circular"


def smo(
    source: flags.Input,
    output: Annotated[Path, Option("--output", "-o", metavar="NODE.toml", help="The node, with its new source.")],
    selection: Annotated[flags.Selecting, flags.selecting("layer", "cell", "unit")],
    options: Annotated[Options, flags.some(*_PROCESS)],
    connection: flags.Connection,
    regions: Annotated[
        list[str] | None,
        Option("--region", metavar=BOX_UM.metavar, help="Fit to this area, in µm. Repeatable.", show_default="chosen"),
    ] = None,
    min_fill: Annotated[float, Option(help="The least mean intensity over the pupil, as a share of the peak.")] = 0.2,
    max_sigma: Annotated[float, Option(help="The largest σ that may be lit.")] = 0.98,
    shape: Annotated[Shape | None, Option(help="Keep to a standard shape.", case_sensitive=False)] = None,
    trials: Annotated[
        int | None, Option(help="How many sources to try.", show_default="32, or 16 with --shape")
    ] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write one page of pupils and windows.")] = None,
    device: flags.Device = flags.DeviceName.auto,
    as_json: flags.Json = False,
) -> None:
    """Find the source that gives a layout its widest process window."""
    require_output(output, ".toml", [one for one in (options.node_file, options.stack_file) if one])
    require_output(report, ".html")
    if report:
        require_extra("pictures", "matplotlib")
    boxes = [numbers(one, 4, ",", "--region takes four numbers in µm, as X0,Y0,X1,Y1") for one in regions or ()]
    with connection.client(device) as client, step_bar() as on_progress:
        found = client.smo(
            selection(source),
            options,
            regions_um=boxes,
            min_fill=min_fill,
            max_sigma=max_sigma,
            trials=trials,
            shape=shape and shape.value,
            on_progress=on_progress,
        )
    found.write_node(output)
    if report:
        found.write_report(report)
    if as_json:
        fields = plain(found.response)
        for name in ("own", "standard", "found"):
            del fields[name]["picture"]
        print_json({"output": str(output)} | fields)
    else:
        print(f"wrote {output}, starting from {named_node(found.node)}")
        print_table(("", *found.compared), found.rows())
    say_if_thin(found.node)
    for warning in found.response.warnings:
        say(f"warning: {warning}")
