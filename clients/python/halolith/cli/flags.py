"""The flags that commands share, and how their text becomes values. A dataclass is a group of flags."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from halolith.cli import completion
from halolith.cli.output import say
from halolith.client import Client
from halolith.contract.credentials import Credentials, read_tokens
from halolith.contract.wire import DEFAULT_MODEL, DEFAULT_REDUCTION
from halolith.errors import InputError, require
from halolith.files import StrPath, read_toml
from halolith.options import Layout, Options


class WriterName(StrEnum):
    mbmw = "mbmw"
    vsb = "vsb"
    pixels = "pixels"


class DrawnName(StrEnum):
    clear = "clear"
    absorber = "absorber"


class DeviceName(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


_LAYOUT, _PROCESS, _TILING, _FILE, _RUNNING = "Layout", "Process and model", "Tiling", "The mask file", "Where to run"
_VERDICT, _NOTELESS = "The verdict", "A mask that has lost its note"

Input = Annotated[
    Path, Argument(metavar="INPUT", help="GDSII, OASIS, DXF, CIF or GLP, packed or not; or PNG, TIFF, JPEG or NPY.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object on stdout.")]

Layer = Annotated[
    list[str] | None,
    Option(help="As 11/0, 11/* or a name. Needed if several hold shapes. Repeatable.", rich_help_panel=_LAYOUT),
]
Cell = Annotated[str | None, Option(help="Needed if there are several top cells.", rich_help_panel=_LAYOUT)]
Unit = Annotated[
    str | None,
    Option(
        metavar="nm|um|mm|mil|in",
        help="Of the lengths in a DXF file.",
        show_default="the file's",
        rich_help_panel=_LAYOUT,
    ),
]
Node = Annotated[
    str | None,
    Option(
        help="A built-in node, or a .toml file.",
        autocompletion=completion.nodes,
        show_default="45nm",
        rich_help_panel=_PROCESS,
    ),
]
Kernels = Annotated[
    str | None, Option(metavar="DIR", help="ICCAD-2013 kernels, in place of a node.", rich_help_panel=_PROCESS)
]
Drawn = Annotated[
    DrawnName | None,
    Option(
        help="What drawn shapes are on the mask.",
        show_default="the node's",
        case_sensitive=False,
        rich_help_panel=_PROCESS,
    ),
]
MaskStack = Annotated[
    str | None,
    Option(
        metavar="NAME|FILE",
        help="Make the mask thick: euv-tantalum, arf-attenuated, or a .toml file.",
        show_default="the node's",
        rich_help_panel=_PROCESS,
    ),
]
MaskLayer = Annotated[list[str] | None, Option(help="Needed if the mask file has several, and not --layer.")]
MaskCell = Annotated[str | None, Option(help="Needed if the mask file has several, and not --cell.")]
PeriodicNm = Annotated[
    float | None, Option(help="Treat a square this wide as one cell of an endless array.", rich_help_panel=_TILING)
]
MrcNm = Annotated[
    float | None,
    Option(help="Minimum mask width and space; 0 for none.", show_default="the node's", rich_help_panel=_PROCESS),
]
EpeLimitNm = Annotated[
    float | None,
    Option(help="An edge further out of place fails the mask.", show_default="the node's", rich_help_panel=_VERDICT),
]
Waive = Annotated[
    list[str] | None,
    Option(
        metavar="LAYER", help="Faults inside this layer's shapes do not count. Repeatable.", rich_help_panel=_VERDICT
    ),
]
PixelNm = Annotated[
    float | None, Option(help="The pixel, and a picture's scale.", show_default="the node's", rich_help_panel=_TILING)
]
Device = Annotated[DeviceName, Option(help="Where models run.", case_sensitive=False, rich_help_panel=_RUNNING)]
JobDir = Annotated[
    str | None,
    Option(metavar="DIR|URL", help="Keep tiles here, so that a second run resumes.", rich_help_panel=_RUNNING),
]


@dataclass(frozen=True)
class Selection:
    layer: Layer = None
    cell: Cell = None
    region: Annotated[
        str | None, Option(metavar="X0,Y0,X1,Y1", help="Work on this area alone, in µm.", rich_help_panel=_LAYOUT)
    ] = None
    unit: Unit = None

    def of(self, path: StrPath) -> Layout:
        return Layout(path, union(self.layer), self.cell, box_um(self.region, "--region"), self.unit)

    def of_mask(
        self, client: Client, path: Path, layers: list[str] | None, cell: str | None, pixel_nm: float | None
    ) -> Layout:
        """Where the mask file leaves a choice that its own flags do not make, this cell and layer make it."""
        layer, whole = union(layers), Layout(path, unit=self.unit)
        if (found := client.info(whole, pixel_nm)).HasField("origin") and cell in (None, found.origin.cell):
            return replace(whole, layer=layer, cell=cell)
        chosen = replace(whole, cell=cell or (self.cell if len(found.top_cells) > 1 else None))
        several = not layer and len(client.info(chosen, pixel_nm).layers) > 1
        return replace(chosen, layer=union(self.layer) if several else layer)


@dataclass(frozen=True)
class Reticle:
    """How a mask is written, where it has lost the note that says so."""

    reticle: Annotated[
        bool, Option("--reticle", help="The mask is at the node's reduction.", rich_help_panel=_NOTELESS)
    ] = False
    mirror: Annotated[bool, Option("--mirror", help="Its x is negated.", rich_help_panel=_NOTELESS)] = False

    def of(self, mask: Layout, client: Client, options: Options) -> Layout:
        factors = client.node(options).reduction or [DEFAULT_REDUCTION] if self.reticle else []
        return replace(mask, reduction=(factors[0], factors[-1]) if factors else None, mirror=self.mirror)


@dataclass(frozen=True)
class Process:
    """The optics, and the grid that they are applied on."""

    node: Node = None
    kernels: Kernels = None
    drawn: Drawn = None
    mask_stack: MaskStack = None
    pixel_nm: PixelNm = None
    tile_size: Annotated[
        str, Option(metavar="auto|N", help="The side of a tile's core, in pixels.", rich_help_panel=_TILING)
    ] = "auto"
    halo: Annotated[
        str, Option(metavar="auto|N", help="Context round each core, in pixels.", rich_help_panel=_TILING)
    ] = "auto"
    periodic_nm: PeriodicNm = None

    def options(self) -> Options:
        return Options(
            node=self.node,
            kernels=self.kernels,
            drawn=tone(self.drawn),
            mask_stack=self.mask_stack,
            pixel_nm=self.pixel_nm,
            tile_size=_pixels_or_auto(self.tile_size, "--tile-size"),
            halo=_pixels_or_auto(self.halo, "--halo"),
            periodic_nm=self.periodic_nm,
        )


@dataclass(frozen=True)
class Correction(Process):
    overlap: Annotated[
        int | None, Option(help="Blend windows that share N pixels, in place of a halo.", rich_help_panel=_TILING)
    ] = None
    model: Annotated[
        str, Option(help="See `halolith models`.", autocompletion=completion.models, rich_help_panel=_PROCESS)
    ] = DEFAULT_MODEL
    pairs: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="A model setting. Repeatable.", rich_help_panel=_PROCESS),
    ] = None
    settings: Annotated[
        Path | None, Option(help="A TOML file of model settings. --set wins.", rich_help_panel=_PROCESS)
    ] = None
    mrc_nm: MrcNm = None
    writer: Annotated[
        WriterName,
        Option(
            help="mbmw for curves, vsb for Manhattan shapes, pixels for a maskless stepper.",
            case_sensitive=False,
            rich_help_panel=_PROCESS,
        ),
    ] = WriterName.mbmw
    mask_grid_nm: Annotated[
        float | None,
        Option(
            help="The grid of its vertices, at wafer scale.",
            show_default="λ/NA ÷ 150 for moved edges",
            rich_help_panel=_FILE,
        ),
    ] = None
    mask_layer: Annotated[str | None, Option(help="As 11/0.", show_default="the input's", rich_help_panel=_FILE)] = None
    assist_layer: Annotated[str | None, Option(help="Put assist features on this layer.", rich_help_panel=_FILE)] = None
    keep_layout: Annotated[
        bool,
        Option("--keep-layout", help="Write the whole input, with the mask as one more cell.", rich_help_panel=_FILE),
    ] = False
    reticle: Annotated[bool, Option("--reticle", help="Write at the node's reduction.", rich_help_panel=_FILE)] = False
    mirror: Annotated[
        bool, Option("--mirror", help="Negate x, for a view from the other side.", rich_help_panel=_FILE)
    ] = False
    flat: Annotated[bool, Option("--flat", help="Write repeats in full, and not as cells.", rich_help_panel=_FILE)] = (
        False
    )
    max_vertices: Annotated[
        int | None,
        Option(min=8, help="The most that a polygon may have.", show_default="4,000", rich_help_panel=_FILE),
    ] = None
    invert: Annotated[
        str | None,
        Option(metavar="X0,Y0,X1,Y1", help="Write the other polarity within this frame, in µm.", rich_help_panel=_FILE),
    ] = None
    no_verify: Annotated[
        bool, Option("--no-verify", help="Skip the check of the written mask.", rich_help_panel=_VERDICT)
    ] = False
    epe_limit_nm: EpeLimitNm = None
    waive: Waive = None

    def options(self) -> Options:
        settings: dict[str, object] = read_toml(self.settings) if self.settings else {}
        given = set[str]()
        for pair in self.pairs or ():
            key, equals, value = pair.partition("=")
            require(equals and key.strip(), "", f"--set takes KEY=VALUE, not {pair!r}")
            if (key := key.strip()) in given:
                say(f"warning: --set {key} is given more than once, and only the last counts")
            settings[key] = value.strip()
            given.add(key)
        return replace(
            super().options(),
            overlap=self.overlap,
            model=self.model,
            settings=settings,
            mrc_nm=self.mrc_nm,
            writer=self.writer.value,
            mask_grid_nm=self.mask_grid_nm,
            mask_layer=self.mask_layer,
            assist_layer=self.assist_layer,
            keep_layout=self.keep_layout,
            reticle=self.reticle,
            mirror=self.mirror,
            flat=self.flat,
            max_vertices=self.max_vertices,
            invert=box_um(self.invert, "--invert"),
            verify=not self.no_verify,
            epe_limit_nm=self.epe_limit_nm,
            waive=union(self.waive),
        )


@dataclass(frozen=True)
class Connection:
    server: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            envvar="HALOLITH_SERVER",
            help="A tiling server.",
            show_default="this machine",
            rich_help_panel=_RUNNING,
        ),
    ] = None
    token_file: Annotated[
        Path | None,
        Option(envvar="HALOLITH_TOKEN_FILE", help="A bearer token. Or set HALOLITH_TOKEN.", rich_help_panel=_RUNNING),
    ] = None
    tls_ca: Annotated[
        Path | None, Option(envvar="HALOLITH_TLS_CA", help="The authorities to trust.", rich_help_panel=_RUNNING)
    ] = None
    tls_cert: Annotated[
        Path | None, Option(envvar="HALOLITH_TLS_CERT", help="A certificate, for mutual TLS.", rich_help_panel=_RUNNING)
    ] = None
    tls_key: Annotated[Path | None, Option(envvar="HALOLITH_TLS_KEY", help="Its key.", rich_help_panel=_RUNNING)] = None
    tls_server_name: Annotated[
        str | None,
        Option(
            envvar="HALOLITH_TLS_SERVER_NAME", help="The name in the server's certificate.", rich_help_panel=_RUNNING
        ),
    ] = None
    insecure: Annotated[
        bool,
        Option("--insecure", envvar="HALOLITH_INSECURE", help="Send the token without TLS.", rich_help_panel=_RUNNING),
    ] = False

    def client(self, device: DeviceName = DeviceName.auto, job_dir: str | None = None) -> Client:
        credentials = self._credentials() if self.server else None
        return Client(self.server, credentials=credentials, device=device.value, job_dir=job_dir)

    def _credentials(self) -> Credentials:
        token = read_tokens(self.token_file)[0] if self.token_file else os.environ.get("HALOLITH_TOKEN", "").strip()
        return Credentials(
            token=token or None,
            ca_file=self.tls_ca,
            cert_file=self.tls_cert,
            key_file=self.tls_key,
            server_name=self.tls_server_name,
            insecure=self.insecure,
        )


def union(layers: list[str] | None) -> str | None:
    return ",".join(layers) if layers else None


def numbers(text: str | None, count: int, separator: str, usage: str) -> Any:
    """The tuple of so many numbers that a flag's text lists, or None for no text. `usage` begins the error."""
    if text is None:
        return None
    with suppress(ValueError):
        if len(found := tuple(map(float, text.split(separator)))) == count:
            return found
    raise InputError(f"{usage}, not {text!r}")


def box_um(text: str | None, flag: str) -> tuple[float, float, float, float] | None:
    return numbers(text, 4, ",", f"{flag} takes four numbers in µm, as X0,Y0,X1,Y1")


def tone(name: DrawnName | None) -> Literal["clear", "absorber"] | None:
    return None if name is None else name.value


def _pixels_or_auto(text: str, flag: str) -> int | None:
    try:
        return None if text.lower() == "auto" else int(text)
    except ValueError:
        raise InputError(f"{flag} takes auto or a whole number of pixels, not {text!r}") from None
