"""`gauges`, `window` and `kernels`: the commands about a process itself."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith.cli.measured import GaugeFile, NominalDose, require_output, told_sheet
from halolith.cli.output import named_node, plain, print_json, print_table, say, say_if_thin, step_bar
from halolith.errors import require
from halolith.options import Options


def gauges(
    output: Annotated[Path, Option("--output", "-o", help="The test mask: .gds or .oas.")],
    connection: flags.Connection,
    options: Annotated[Options, flags.some("node")],
    sheet: Annotated[
        Path | None, Option(metavar="FILE.csv", help="The sheet to fill in.", show_default="beside the mask")
    ] = None,
) -> None:
    """Draw a test mask to calibrate on, with a sheet of the widths to measure."""
    sheet = sheet or output.with_name(f"{output.name.partition('.')[0]}.csv")
    with connection.client() as client:
        drawn = client.draw_gauges(output, sheet, options)
    print(f"wrote {output} and {sheet}: {len({one.name for one in drawn})} patterns, {len(drawn)} widths to measure")
    print(
        f"fill in measured_nm, then run: halolith calibrate --gauges {sheet} {output} --node START.toml -o FITTED.toml"
    )


def window(
    mask: Annotated[Path, Argument(metavar="MASK", help="Any mask.")],
    selection: flags.Selection,
    options: Annotated[Options, flags.some("node", "drawn", "mask_stack", "pixel_nm", "periodic_nm", "waive")],
    reticle: flags.Reticle,
    connection: flags.Connection,
    sheet: GaugeFile = None,
    nominal_dose: NominalDose = None,
    target: Annotated[Path | None, Option(help="What should print. --layer, --cell and --region are then its.")] = None,
    mask_layer: flags.MaskLayer = None,
    mask_cell: flags.MaskCell = None,
    tolerance_nm: Annotated[
        float | None, Option(help="How far an edge may move.", show_default="5% of a cut's width, or 0.05 λ/NA")
    ] = None,
    focus_nm: Annotated[
        float | None, Option(help="Look this far to each side of focus.", show_default="3 x the corners'")
    ] = None,
    latitude_pct: Annotated[float, Option(help="The exposure latitude to give the depth of focus at.")] = 5.0,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE.png", help="Write the plots.")] = None,
    table: Annotated[Path | None, Option("--csv", metavar="FILE.csv", help="Write every figure.")] = None,
    device: flags.Device = flags.DeviceName.auto,
    as_json: flags.Json = False,
) -> None:
    """Show how a mask prints through focus and dose: Bossung curves, windows, NILS and MEEF."""
    require(bool(sheet) != bool(target), "", "say what to measure: give --gauges FILE.csv or --target LAYOUT")
    require_output(output, ".png", [one for one in (mask, target) if one])
    require_output(table, ".csv", [sheet] if sheet else [])
    lines = told_sheet(sheet, nominal_dose).gauges if sheet else ()
    with connection.client(device) as client, step_bar() as on_progress:
        found = client.window(
            reticle.of(
                flags.mask_in(client, selection(mask), mask_layer, mask_cell, options.pixel_nm), client, options
            ),
            options,
            gauges=lines,
            target=selection(target) if target else None,
            tolerance_nm=tolerance_nm,
            focus_nm=focus_nm,
            latitude_pct=latitude_pct,
            on_progress=on_progress,
        )
    say_if_thin(found.response.node)
    if output:
        found.write_plots(output)
    if table:
        found.write_csv(table)
    if as_json:
        print_json(plain(found.response))
        return
    print(named_node(found.response.node))
    heads = ("place", "drawn (nm)", "printed (nm)", "NILS", "MEEF", "latitude (%)", f"depth at {latitude_pct:g}% (nm)")
    print_table(heads, found.rows())


def kernels(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="A new folder for them.")],
    connection: flags.Connection,
    options: Annotated[Options, flags.some("node", "mask_stack")],
    count: Annotated[int, Option(min=1, max=4096, help="Complex kernels for each focus.")] = 24,
    period_nm: Annotated[
        float | None, Option(help="The side of the window that they are for.", show_default="256 of the node's pixels")
    ] = None,
    defocus_nm: Annotated[
        float | None, Option(help="Of the second set.", show_default="the largest of the node's corners")
    ] = None,
) -> None:
    """Write a node's kernels in the format of the ICCAD-2013 contest, for other tools."""
    with connection.client() as client:
        found = client.export_kernels(output, options, count, period_nm, defocus_nm)
    focus, defocus = found.kernel_tables
    print(
        f"wrote {output}: {len(focus.weights)} kernels of {focus.size} x {focus.size} "
        f"for a {focus.period_nm:g} nm window, in focus and at {defocus.defocus_nm:g} nm; "
        f"{found.name} prints at {found.resist_threshold:g}"
    )
    if found.flare or found.etch_bias_nm or found.HasField("mask"):
        say("warning: kernels hold the lens, source and blur, but not this node's mask blank, flare or etch bias")
