"""`calibrate`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.calls.prints import read_prints
from halolith.cli import flags
from halolith.cli.measured import GaugeFile, NominalDose, require_output, told_sheet
from halolith.cli.output import named_node, plain, print_json, print_table, say, say_if_thin, step_bar
from halolith.formats.gauges import GaugeSheet
from halolith.options import Options
from halolith.options.forms import numbers

_OUTLIERS_SHOWN = 20


def calibrate(
    output: Annotated[Path, Option("--output", "-o", metavar="FITTED.toml", help="The fitted node.")],
    options: Annotated[Options, flags.some("node", "drawn", "mask_stack", "pixel_nm")],
    selection: Annotated[flags.Selecting, flags.selecting("layer", "cell", "unit")],
    connection: flags.Connection,
    mask: Annotated[Path | None, Argument(metavar="[MASK]", help="The mask that --gauges lie on.")] = None,
    prints: Annotated[
        Path | None, Option(metavar="FOLDER", help="Sub-folders, each with a mask.*, a print.* and any exposure.toml.")
    ] = None,
    sheet: GaugeFile = None,
    nominal_dose: NominalDose = None,
    anchor: Annotated[
        str | None, Option(metavar="WIDTH:PITCH", help="With no data: a grating, in nm, that prints to size.")
    ] = None,
    fit: Annotated[
        list[str] | None,
        Option(
            metavar="KEY,...",
            help="Of threshold, blur, focus_offset, flare, absorber_transmission, mask_bias and etch_bias.",
            show_default="threshold,blur",
        ),
    ] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write one page on the fit.")] = None,
    device: flags.Device = flags.DeviceName.auto,
    as_json: flags.Json = False,
) -> None:
    """Fit a node to your own prints or measured widths."""
    require_output(output, ".toml", [one for one in (options.node_file, sheet) if one])
    require_output(report, ".html")
    keys = [key for text in fit or () for key in text.split(",") if key.strip()]
    read = told_sheet(sheet, nominal_dose) if sheet else GaugeSheet([], "", [])
    lines, exposed = read.gauges, read_prints(prints, nominal_dose) if prints else {}
    if exposed:
        conditions = Counter(f"dose {one.dose:g} and defocus {one.defocus_nm:g} nm" for one in exposed.values())
        say(f"{prints}: took {'; '.join(f'{count} at {words}' for words, count in conditions.items())}")
    with connection.client(device) as client, step_bar() as on_progress:
        found = client.calibrate(
            options,
            prints=exposed,
            gauges=lines,
            mask=selection(mask) if mask else None,
            anchor_nm=numbers(anchor, 2, ":", "--anchor takes WIDTH:PITCH in nm, such as 65:130"),
            fit=keys,
            on_progress=on_progress,
        )
    found.write_node(output)
    if report:
        found.write_report(report)
    if as_json:
        fields = {"output": str(output), "outliers": list(map(plain, found.outliers)), "columns": read.columns}
        print_json(fields | plain(found.response) | {"warnings": [*read.warnings, *found.response.warnings]})
    else:
        print(f"wrote {output}, starting from {named_node(found.node)}")
        print_table(("key", "start", "fitted", "95% uncertainty"), found.value_rows())
        if errors := found.error_rows():
            print()
            print_table(("error, less outliers", "mean (nm)", "rms (nm)"), errors)
        if outliers := found.outlier_rows():
            print(f"\nleft out as outliers (the worst {len(outliers[:_OUTLIERS_SHOWN])} of {len(outliers)}):")
            print_table(("name", "place", ""), outliers[:_OUTLIERS_SHOWN])
    say_if_thin(found.node)
    if blank := sum(not one.HasField("measured_nm") for one in lines):
        say(f"{blank} of {len(lines)} rows have no measured width, and were passed over")
    for warning in found.response.warnings:
        say(f"warning: {warning}")
