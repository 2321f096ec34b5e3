"""The flags that commands share. Those of `Options` and `Layout` follow from their declarations."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from halolith.cli.groups import Group
from halolith.cli.output import say
from halolith.client import Client
from halolith.contract.credentials import Credentials, read_tokens
from halolith.contract.wire import DEFAULT_REDUCTION
from halolith.errors import require
from halolith.files import StrPath, read_toml
from halolith.options import Layout, Options
from halolith.options.declaring import declared


class DeviceName(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"
    torch_cpu = "torch-cpu"


_OPTIONS = declared(Options)
_RUNNING, _NOTELESS = "Where to run", "A mask that has lost its note"

Input = Annotated[
    Path, Argument(metavar="INPUT", help="GDSII, OASIS, DXF, CIF or GLP, packed or not; or PNG, TIFF, JPEG or NPY.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object on stdout.")]

MaskLayer = Annotated[list[str] | None, Option(help="Needed if the mask file has several, and not --layer.")]
MaskCell = Annotated[str | None, Option(help="Needed if the mask file has several, and not --cell.")]
Device = Annotated[DeviceName, Option(help="Where models run.", case_sensitive=False, rich_help_panel=_RUNNING)]
JobDir = Annotated[
    str | None,
    Option(metavar="DIR|URL", help="Keep tiles here, so that a second run resumes.", rich_help_panel=_RUNNING),
]


def some(*names: str) -> Group:
    """The flags of some options, which a command gets as `Options`."""
    return Group.of(lambda **given: Options(**given), *(_OPTIONS[name] for name in names))


def selecting(*names: str) -> Group:
    """The flags that choose a part of a layout, which a command gets as a function from a path to a `Layout`."""
    return Group.of(lambda **given: partial(Layout, **given), *(declared(Layout)[name] for name in names))


def _with_settings(
    pairs: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="A model setting. Repeatable.",
            rich_help_panel=_OPTIONS["settings"].subject,
        ),
    ] = None,
    file: Annotated[
        Path | None, Option("--settings", help=_OPTIONS["settings"].help, rich_help_panel=_OPTIONS["settings"].subject)
    ] = None,
    **given: Any,
) -> Options:
    settings: dict[str, object] = read_toml(file) if file else {}
    seen = set[str]()
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        require(equals and key.strip(), "", f"--set takes KEY=VALUE, not {pair!r}")
        if (key := key.strip()) in seen:
            say(f"warning: --set {key} is given more than once, and only the last counts")
        settings[key] = value.strip()
        seen.add(key)
    return Options(settings=settings, **given)


Selecting = Callable[[StrPath], Layout]
Selection = Annotated[Selecting, selecting(*declared(Layout))]

_IMAGING = ("node", "kernels", "drawn", "mask_stack", "pixel_nm", "tile_size", "halo", "periodic_nm")
Imaging = Annotated[Options, some(*_IMAGING)]
Judging = Annotated[Options, some(*_IMAGING, *(name for name, one in _OPTIONS.items() if one.evaluated_as))]
Correction = Annotated[Options, Group.of(_with_settings, *(one for one in _OPTIONS.values() if one.name != "settings"))]


def mask_in(client: Client, like: Layout, layers: list[str] | None, cell: str | None, pixel_nm: float | None) -> Layout:
    """The mask in a file. A choice that the mask's own flags leave open is made as in `like`."""
    layer, whole = ",".join(layers or ()) or None, Layout(like.source, unit=like.unit)
    if (found := client.info(whole, pixel_nm)).HasField("origin") and cell in (None, found.origin.cell):
        return replace(whole, layer=layer, cell=cell)
    chosen = replace(whole, cell=cell or (like.cell if len(found.top_cells) > 1 else None))
    several = not layer and len(client.info(chosen, pixel_nm).layers) > 1
    return replace(chosen, layer=like.layer if several else layer)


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
