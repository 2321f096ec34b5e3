"""What `calibrate` and `window` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Option

from halolith.cli.output import say
from halolith.errors import require
from halolith.extras import require_extra
from halolith.files import StrPath, require_writable
from halolith.formats.gauges import GaugeSheet, read_gauge_sheet

GaugeFile = Annotated[Path | None, Option("--gauges", metavar="FILE.csv", help="Cut lines on MASK.")]
NominalDose = Annotated[
    float | None, Option(help="The dose that the node stands for, where the data give doses in mJ/cm² or the like.")
]


def told_sheet(path: Path, nominal_dose: float | None) -> GaugeSheet:
    """Read a sheet, and say which columns were taken."""
    sheet = read_gauge_sheet(path, nominal_dose)
    say(f"{path.name}: {sheet.columns}")
    for warning in sheet.warnings:
        say(f"warning: {warning}")
    return sheet


def require_output(path: Path | None, suffix: str, inputs: Sequence[StrPath] = ()) -> None:
    """Refuse a file that could not be written, before any long work."""
    if path:
        require(path.suffix.lower() == suffix, "", f"{path} must end in {suffix}")
        require_writable(path, inputs)
        if suffix in (".html", ".png"):
            require_extra("pictures", "matplotlib")
