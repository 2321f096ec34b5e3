"""`evaluate` and `simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from halolith.cli import flags
from halolith.cli.output import plain, print_json, print_table
from halolith.client import Client
from halolith.errors import require
from halolith.files import require_writable
from halolith.images import IMAGE_SUFFIXES, write_image
from halolith.options import POLYGON_FORMATS, Layout, suffix_of
from halolith.v1.process_pb2 import ProcessCorner


def evaluate(
    context: Context,
    target: Annotated[Path, Argument(metavar="TARGET", help="What should print.")],
    mask: Annotated[Path, Argument(metavar="MASK", help="Any mask, in the target's coordinates.")],
    layer: flags.Layer = None,
    cell: flags.Cell = None,
    region: flags.Region = None,
    mask_layer: Annotated[str | None, Option(help="Needed if the mask file has several, and not --layer.")] = None,
    mask_cell: Annotated[str | None, Option(help="Needed if the mask file has several, and not --cell.")] = None,
    node: flags.Node = None,
    kernels: flags.Kernels = None,
    mrc_nm: flags.MrcNm = None,
    epe_limit_nm: Annotated[float | None, Option(help="The EPE limit.", show_default="15 nm, scaled by λ/NA")] = None,
    pixel_nm: flags.PixelNm = None,
    tile_size: flags.TileSize = "auto",
    halo: flags.Halo = "auto",
    periodic_nm: flags.PeriodicNm = None,
    device: flags.Device = flags.DeviceName.auto,
    server: flags.Server = None,
    as_json: flags.Json = False,
) -> None:
    """Score a mask against its target, beside the uncorrected figures."""
    options, drawn = flags.options_of(context), flags.layout_of(target, layer, cell, region)
    with Client(server, device=device.value) as client:
        # Where the mask file leaves a choice, the target's cell and layer make it.
        mask_cell = mask_cell or (cell if len(client.info(mask, pixel_nm).top_cells) > 1 else None)
        mask_layer = mask_layer or (
            layer if len(client.info(Layout(mask, cell=mask_cell), pixel_nm).layers) > 1 else None
        )
        written = Layout(mask, mask_layer, mask_cell)
        evaluation = client.evaluate(drawn, written, options, epe_limit_nm)
    if as_json:
        before = plain(evaluation.uncorrected)
        del before["hotspots"]
        print_json(plain(evaluation.metrics) | {"uncorrected": before})
    else:
        print_table(("", "uncorrected", mask.name), evaluation.rows())


def simulate(
    context: Context,
    source: flags.Input,
    output: Annotated[
        Path, Option("--output", "-o", help="The aerial image: .png, .tif or .npy. Or .gds or .oas, for contours.")
    ],
    contours: Annotated[Path | None, Option(help="Also write the printed shapes: .gds or .oas.")] = None,
    dose: Annotated[float, Option(help="A factor on intensity.")] = 1.0,
    defocus_nm: Annotated[float, Option(help="The distance from best focus.")] = 0.0,
    layer: flags.Layer = None,
    cell: flags.Cell = None,
    region: flags.Region = None,
    node: flags.Node = None,
    kernels: flags.Kernels = None,
    pixel_nm: flags.PixelNm = None,
    tile_size: flags.TileSize = "auto",
    halo: flags.Halo = "auto",
    periodic_nm: flags.PeriodicNm = None,
    device: flags.Device = flags.DeviceName.auto,
    server: flags.Server = None,
    as_json: flags.Json = False,
) -> None:
    """Write the aerial image of a layout or mask, and the contours that print."""
    is_image = output.suffix.lower() in IMAGE_SUFFIXES
    require(
        is_image or (suffix_of(output) in POLYGON_FORMATS and not contours),
        "output",
        f"{output} must end in one of {', '.join(IMAGE_SUFFIXES)}, or in .gds or .oas for contours alone",
    )
    require_writable(output, inputs=[source])
    layout, corner = flags.layout_of(source, layer, cell, region), ProcessCorner(dose=dose, defocus_nm=defocus_nm)
    with Client(server, device=device.value) as client:
        simulation = client.simulate(layout, flags.options_of(context), [corner], contours if is_image else output)
    if is_image:
        write_image(output, simulation.aerial, white=max(float(simulation.aerial.max()), 1.0))
    (height, width), box = simulation.aerial.shape, simulation.extent
    if as_json:
        print_json({"output": str(output), "width_px": width, "height_px": height, **plain(simulation.frame)})
    else:
        corner_um = f"{box.left_nm / 1000:g},{box.bottom_nm / 1000:g} µm"
        print(f"wrote {output}: {width} x {height} px of {simulation.frame.pixel_nm:g} nm, from {corner_um}")
