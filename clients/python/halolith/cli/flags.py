"""The flags that commands share, and how their text becomes values."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from halolith.errors import InputError, require
from halolith.nodes import read_toml
from halolith.options import Layout, Options


class WriterName(StrEnum):
    mbmw = "mbmw"
    vsb = "vsb"


class DeviceName(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


_LAYOUT, _PROCESS, _TILING, _RUNNING = "Layout", "Process and model", "Tiling", "Where to run"

Input = Annotated[Path, Argument(metavar="INPUT", help="GDSII, OASIS or GLP, gzipped or not; or PNG, TIFF or NPY.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on stdout.")]

Layer = Annotated[str | None, Option(help="As 11/0. Needed if several hold shapes.", rich_help_panel=_LAYOUT)]
Cell = Annotated[str | None, Option(help="Needed if there are several top cells.", rich_help_panel=_LAYOUT)]
Region = Annotated[
    str | None, Option(metavar="X0,Y0,X1,Y1", help="Work on this area alone, in µm.", rich_help_panel=_LAYOUT)
]

Node = Annotated[
    str | None, Option(help="A built-in node, or a .toml file.", show_default="45nm", rich_help_panel=_PROCESS)
]
Kernels = Annotated[
    Path | None, Option(help="A folder of ICCAD-2013 kernels, in place of a node.", rich_help_panel=_PROCESS)
]
Model = Annotated[str, Option(help="See `halolith models`.", rich_help_panel=_PROCESS)]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="A model setting. Repeatable.", rich_help_panel=_PROCESS),
]
SettingsFile = Annotated[
    Path | None, Option("--settings", help="A TOML file of model settings. --set wins.", rich_help_panel=_PROCESS)
]
MrcNm = Annotated[
    float | None,
    Option(help="Minimum mask width and space; 0 for none.", show_default="the node's", rich_help_panel=_PROCESS),
]
Writer = Annotated[WriterName, Option(help="mbmw for curves, vsb for Manhattan shapes.", rich_help_panel=_PROCESS)]

PixelNm = Annotated[
    float | None, Option(help="The pixel, and a picture's scale.", show_default="the node's", rich_help_panel=_TILING)
]
TileSize = Annotated[
    str, Option(metavar="auto|N", help="The side of a tile's core, in pixels.", rich_help_panel=_TILING)
]
Halo = Annotated[str, Option(metavar="auto|N", help="Context round each core, in pixels.", rich_help_panel=_TILING)]
Overlap = Annotated[
    int | None, Option(help="Blend windows that share N pixels, in place of a halo.", rich_help_panel=_TILING)
]
PeriodicNm = Annotated[
    float | None, Option(help="Treat a square this wide as one cell of an endless array.", rich_help_panel=_TILING)
]

Server = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        envvar="HALOLITH_SERVER",
        help="A tiling server.",
        show_default="this machine",
        rich_help_panel=_RUNNING,
    ),
]
Device = Annotated[DeviceName, Option(help="Where models run.", rich_help_panel=_RUNNING)]
JobDir = Annotated[
    str | None,
    Option(metavar="DIR|URL", help="Keep tiles here, so that a second run resumes.", rich_help_panel=_RUNNING),
]


def layout_of(path: Path, layer: str | None, cell: str | None, region: str | None) -> Layout:
    if region is None:
        return Layout(path, layer, cell)
    try:
        left, bottom, right, top = map(float, region.split(","))
    except ValueError:
        raise InputError(f"--region takes four numbers in µm, as X0,Y0,X1,Y1, not {region!r}") from None
    return Layout(path, layer, cell, (left, bottom, right, top))


def options_of(context: Context) -> Options:
    """From whichever of the process and tiling flags the running command has."""
    given = context.params
    as_typed = ("node", "kernels", "model", "pixel_nm", "overlap", "periodic_nm", "mrc_nm", "writer")
    return Options(
        **{name: given[name] for name in as_typed if name in given},
        settings=_settings_of(given.get("pairs"), given.get("settings")),
        tile_size=_pixels_or_auto(given.get("tile_size", "auto"), "--tile-size"),
        halo=_pixels_or_auto(given.get("halo", "auto"), "--halo"),
    )


def _pixels_or_auto(text: str, flag: str) -> int | None:
    try:
        return None if text.lower() == "auto" else int(text)
    except ValueError:
        raise InputError(f"{flag} takes auto or a whole number of pixels, not {text!r}") from None


def _settings_of(pairs: list[str] | None, file: Path | None) -> dict[str, object]:
    settings: dict[str, object] = read_toml(file) if file else {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        require(equals and key.strip(), "", f"--set takes KEY=VALUE, not {pair!r}")
        settings[key.strip()] = value.strip()
    return settings
