"""`contours`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith.cli.output import plain, print_json, say
from halolith.options.forms import numbers


def contours(
    picture: Annotated[Path, Argument(metavar="PICTURE", help="From an electron microscope: PNG, TIFF or JPEG.")],
    design: Annotated[Path, Option(metavar="LAYOUT", help="What it shows a part of. --layer and the like are its.")],
    output: Annotated[Path, Option("--output", "-o", metavar="PRINT.gds", help="The outlines: .gds or .oas.")],
    selection: flags.Selection,
    connection: flags.Connection,
    pixel_nm: Annotated[float | None, Option(help="The picture's scale. It may be 5% off.")] = None,
    near: Annotated[str | None, Option(metavar="X,Y", help="Roughly where its centre lies, in µm.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write one page, with an overlay.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Find a SEM picture in its design, and write its outlines in the design's coordinates."""
    layout, near_um = selection(design), numbers(near, 2, ",", "--near takes two numbers in µm, as X,Y")
    with connection.client() as client:
        found = client.contours(picture, layout, output, pixel_nm=pixel_nm, near_um=near_um, report=report)
    for warning in found.fit.warnings:
        say(f"warning: {warning}")
    if as_json:
        print_json({"output": str(output)} | plain(found.fit))
    else:
        print(f"wrote {output}", *(f"  {name:38}{value}" for name, value in found.rows()), sep="\n")
