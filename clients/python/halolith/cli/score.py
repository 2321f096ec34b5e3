"""`evaluate` and `simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith.cli.output import named_node, plain, print_json, print_table, say, say_if_thin, step_bar, tone_of
from halolith.cli.reports import Reports
from halolith.cli.verdicts import Strict, end_with
from halolith.errors import require
from halolith.extras import require_extra
from halolith.files import require_writable, suffix_of
from halolith.formats.images import IMAGE_SUFFIXES, write_image
from halolith.options import POLYGON_FORMATS
from halolith.v1.process_pb2 import ProcessCorner
from halolith.verdicts.hotspots import window_limits


def evaluate(
    target: Annotated[Path, Argument(metavar="TARGET", help="What should print.")],
    mask: Annotated[Path, Argument(metavar="MASK", help="Any mask, in the target's coordinates.")],
    selection: flags.Selection,
    options: flags.Judging,
    reticle: flags.Reticle,
    reports: Reports,
    connection: flags.Connection,
    mask_layer: flags.MaskLayer = None,
    mask_cell: flags.MaskCell = None,
    device: flags.Device = flags.DeviceName.auto,
    strict: Strict = False,
    as_json: flags.Json = False,
) -> None:
    """Score a mask against its target, beside the uncorrected figures."""
    drawn = selection(target)
    reports.check()
    with connection.client(device) as client:
        written = reticle.of(
            flags.mask_in(client, selection(mask), mask_layer, mask_cell, options.pixel_nm), client, options
        )
        with step_bar() as on_progress:
            evaluation = client.evaluate(drawn, written, options, on_progress=on_progress)
        reports.write(client, drawn, written, options, evaluation)
    node, warnings = evaluation.response.node, list(evaluation.response.warnings)
    say_if_thin(node)
    for warning in warnings:
        say(f"warning: {warning}")
    if as_json:
        before = plain(evaluation.uncorrected)
        del before["hotspots"], before["worst_sites"]
        more = {"node": node.name, "drawn": tone_of(node), "warnings": warnings, "uncorrected": before}
        print_json(plain(evaluation.metrics) | more)
    else:
        print(named_node(node))
        print_table(("", "uncorrected", mask.name), evaluation.rows())
        for _, line in window_limits(evaluation.metrics.window):
            print(f"the window is limited to a {line}")
    end_with(evaluation.verdict, strict, as_json)


def simulate(
    source: flags.Input,
    output: Annotated[
        Path, Option("--output", "-o", help="The aerial image: .png, .tif or .npy. Or .gds or .oas, for contours.")
    ],
    selection: flags.Selection,
    options: flags.Imaging,
    reticle: flags.Reticle,
    connection: flags.Connection,
    contours: Annotated[Path | None, Option(help="Also write the printed shapes: .gds or .oas.")] = None,
    dose: Annotated[float, Option(help="A factor on intensity.")] = 1.0,
    defocus_nm: Annotated[float, Option(help="The distance from best focus.")] = 0.0,
    axes: Annotated[bool, Option("--axes", help="Give a .png axes, a colour scale and the printed contour.")] = False,
    device: flags.Device = flags.DeviceName.auto,
    as_json: flags.Json = False,
) -> None:
    """Write the aerial image of a layout or mask, and the contours that print."""
    is_image = output.suffix.lower() in IMAGE_SUFFIXES
    require(
        is_image or (suffix_of(output) in POLYGON_FORMATS and not contours),
        "output",
        f"{output} must end in one of {', '.join(IMAGE_SUFFIXES)}, or in .gds or .oas for contours alone",
    )
    require(not axes or output.suffix.lower() == ".png", "output", "--axes draws a picture: name a .png to write")
    require_writable(output, inputs=[source])
    if axes:
        require_extra("pictures", "matplotlib")
    layout, corner = selection(source), ProcessCorner(dose=dose, defocus_nm=defocus_nm)
    with connection.client(device) as client, step_bar() as on_progress:
        say_if_thin(client.node(options))
        layout = reticle.of(layout, client, options)
        if is_image:
            frame = (simulation := client.simulate(layout, options, [corner], contours, on_progress=on_progress)).frame
        else:
            frame = client.write_contours(layout, output, options, corner, on_progress)
    box = frame.extent
    if axes:
        simulation.write_picture(output)
    elif is_image:
        write_image(
            output, simulation.aerial, place=(box, frame.pixel_nm), white=max(float(simulation.aerial.max()), 1)
        )
    width, height = (round(nm / frame.pixel_nm) for nm in (box.right_nm - box.left_nm, box.top_nm - box.bottom_nm))
    if as_json:
        print_json({"output": str(output), "width_px": width, "height_px": height, **plain(frame)})
    else:
        corner_um = f"{box.left_nm / 1000:g},{box.bottom_nm / 1000:g} µm"
        size = f"{width} x {height} px of {frame.pixel_nm:g} nm"
        size += f", combining {frame.exposures} exposures" * bool(frame.exposures)
        print(f"wrote {output}: {size}, from {corner_um}; node {frame.node}, drawn shapes {plain(frame)['drawn']}")
