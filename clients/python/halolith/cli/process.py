"""`gauges`, `calibrate`, `window` and `kernels`: the commands about a process itself."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith.cli.output import named_node, plain, print_json, print_table, say, say_if_thin, step_bar
from halolith.errors import InputError, require
from halolith.extras import require_extra
from halolith.files import StrPath, require_writable
from halolith.gauges import read_gauges
from halolith.options import Layout, Options

_OUTLIERS_SHOWN = 20

GaugeSheet = Annotated[Path | None, Option("--gauges", metavar="FILE.csv", help="Cut lines on MASK.")]


def gauges(
    output: Annotated[Path, Option("--output", "-o", help="The test mask: .gds or .oas.")],
    connection: flags.Connection,
    node: flags.Node = None,
    sheet: Annotated[
        Path | None, Option(metavar="FILE.csv", help="The sheet to fill in.", show_default="beside the mask")
    ] = None,
) -> None:
    """Draw a test mask to calibrate on, with a sheet of the widths to measure."""
    sheet = sheet or output.with_name(f"{output.name.partition('.')[0]}.csv")
    with connection.client() as client:
        drawn = client.draw_gauges(output, sheet, Options(node=node))
    print(f"wrote {output} and {sheet}: {len({one.name for one in drawn})} patterns, {len(drawn)} widths to measure")
    print(
        f"fill in measured_nm, then run: halolith calibrate --gauges {sheet} {output} --node START.toml -o FITTED.toml"
    )


def calibrate(
    output: Annotated[Path, Option("--output", "-o", metavar="FITTED.toml", help="The fitted node.")],
    connection: flags.Connection,
    mask: Annotated[Path | None, Argument(metavar="[MASK]", help="The mask that --gauges lie on.")] = None,
    node: flags.Node = None,
    drawn: flags.Drawn = None,
    mask_stack: flags.MaskStack = None,
    prints: Annotated[
        Path | None, Option(metavar="FOLDER", help="Sub-folders, each with a mask.* and a print.*.")
    ] = None,
    sheet: GaugeSheet = None,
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
    layer: flags.Layer = None,
    cell: flags.Cell = None,
    pixel_nm: Annotated[float | None, Option(help="The scale of any pictures.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write one page on the fit.")] = None,
    device: flags.Device = flags.DeviceName.auto,
    as_json: flags.Json = False,
) -> None:
    """Fit a node to your own prints or measured widths."""
    options = Options(node=node, drawn=flags.tone(drawn), mask_stack=mask_stack, pixel_nm=pixel_nm)
    _require_output(output, ".toml", [one for one in (options.node_file, sheet) if one])
    _require_output(report, ".html")
    keys = [key for text in fit or () for key in text.split(",") if key.strip()]
    lines = read_gauges(sheet) if sheet else ()
    with connection.client(device) as client, step_bar() as on_progress:
        on_mask = Layout(mask, flags.union(layer), cell) if mask else None
        found = client.calibrate(
            options,
            prints=prints,
            gauges=lines,
            mask=on_mask,
            anchor_nm=_anchor(anchor),
            fit=keys,
            on_progress=on_progress,
        )
    found.write_node(output)
    if report:
        found.write_report(report)
    if as_json:
        print_json({"output": str(output), "outliers": list(map(plain, found.outliers))} | plain(found.response))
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


def window(
    mask: Annotated[Path, Argument(metavar="MASK", help="Any mask.")],
    selection: flags.Selection,
    connection: flags.Connection,
    sheet: GaugeSheet = None,
    target: Annotated[Path | None, Option(help="What should print. --layer, --cell and --region are then its.")] = None,
    node: flags.Node = None,
    drawn: flags.Drawn = None,
    mask_stack: flags.MaskStack = None,
    pixel_nm: flags.PixelNm = None,
    periodic_nm: flags.PeriodicNm = None,
    mask_layer: flags.MaskLayer = None,
    mask_cell: flags.MaskCell = None,
    waive: flags.Waive = None,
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
    _require_output(output, ".png", [one for one in (mask, target) if one])
    _require_output(table, ".csv", [sheet] if sheet else [])
    options = Options(
        node=node,
        drawn=flags.tone(drawn),
        mask_stack=mask_stack,
        pixel_nm=pixel_nm,
        periodic_nm=periodic_nm,
        waive=flags.union(waive),
    )
    lines = read_gauges(sheet) if sheet else ()
    with connection.client(device) as client, step_bar() as on_progress:
        found = client.window(
            selection.of_mask(client, mask, mask_layer, mask_cell, pixel_nm),
            options,
            gauges=lines,
            target=selection.of(target) if target else None,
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
    node: flags.Node = None,
    mask_stack: flags.MaskStack = None,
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
        found = client.export_kernels(output, Options(node=node, mask_stack=mask_stack), count, period_nm, defocus_nm)
    focus, defocus = found.kernel_tables
    print(
        f"wrote {output}: {len(focus.weights)} kernels of {focus.size} x {focus.size} "
        f"for a {focus.period_nm:g} nm window, in focus and at {defocus.defocus_nm:g} nm; "
        f"{found.name} prints at {found.resist_threshold:g}"
    )
    if found.flare or found.etch_bias_nm or found.HasField("mask"):
        say("warning: kernels hold the lens, source and blur, but not this node's mask blank, flare or etch bias")


def _require_output(path: Path | None, suffix: str, inputs: Sequence[StrPath] = ()) -> None:
    if path:
        require(path.suffix.lower() == suffix, "", f"{path} must end in {suffix}")
        require_writable(path, inputs)
        if suffix in (".html", ".png"):
            require_extra("pictures", "matplotlib")


def _anchor(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        width_nm, pitch_nm = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--anchor takes WIDTH:PITCH in nm, such as 65:130, not {text!r}") from None
    return width_nm, pitch_nm
