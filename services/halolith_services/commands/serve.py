"""`serve`."""

import signal
import threading
from contextlib import nullcontext
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith.contract.credentials import read_tokens
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.logs import log_as_json
from halolith_services.runtime.security import Security

_PORTS = {"all": 50051, "tiling": 50051, "halo": 50052, "inference": 50053, "worker": 50054}
_TILING, _INFERENCE, _SECURITY, _LIMITS = "Tiling", "Inference", "Security", "Limits"
_MB = 1 << 20

_Limit = Annotated[int, Option(min=1, rich_help_panel=_LIMITS)]


class RoleName(StrEnum):
    halo = "halo"
    tiling = "tiling"
    inference = "inference"
    worker = "worker"
    all = "all"


@dataclass(frozen=True)
class SecurityFlags:
    tls_cert: Annotated[Path | None, Option(help="This server's certificate.", rich_help_panel=_SECURITY)] = None
    tls_key: Annotated[Path | None, Option(help="Its key.", rich_help_panel=_SECURITY)] = None
    tls_ca: Annotated[Path | None, Option(help="The authorities to trust.", rich_help_panel=_SECURITY)] = None
    mutual_tls: Annotated[
        bool, Option("--mutual-tls", help="Callers need a certificate from --tls-ca.", rich_help_panel=_SECURITY)
    ] = False
    token_file: Annotated[
        Path | None, Option(help="Bearer tokens, one a line. Callers need one.", rich_help_panel=_SECURITY)
    ] = None
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without the above.", rich_help_panel=_SECURITY)
    ] = False

    def security(self) -> Security:
        return Security(
            cert_file=self.tls_cert,
            key_file=self.tls_key,
            ca_file=self.tls_ca,
            mutual=self.mutual_tls,
            tokens=read_tokens(self.token_file) if self.token_file else (),
            insecure=self.insecure,
        )


@dataclass(frozen=True)
class LimitFlags:
    max_upload_mb: _Limit = Limits.upload_bytes // _MB
    max_unpacked_mb: _Limit = Limits.unpacked_bytes // _MB
    max_reading_s: _Limit = int(Limits.reading_s)
    max_reading_mb: _Limit = Limits.reading_bytes // _MB
    max_window_px: _Limit = Limits.window_px
    max_iterations: _Limit = Limits.iterations
    max_tiles: _Limit = Limits.tiles
    max_shapes: _Limit = Limits.shapes
    max_queued_jobs: Annotated[int, Option(min=0, rich_help_panel=_LIMITS)] = Limits.queued_jobs

    def limits(self) -> Limits:
        return Limits(
            upload_bytes=self.max_upload_mb * _MB,
            unpacked_bytes=self.max_unpacked_mb * _MB,
            reading_s=self.max_reading_s,
            reading_bytes=self.max_reading_mb * _MB,
            window_px=self.max_window_px,
            iterations=self.max_iterations,
            tiles=self.max_tiles,
            shapes=self.max_shapes,
            queued_jobs=self.max_queued_jobs,
        )


def serve(
    role: Annotated[
        RoleName,
        Argument(
            help="The service to run, or all three on one port. A worker is a tiler that only helps another.",
            case_sensitive=False,
        ),
    ],
    secured: SecurityFlags,
    limited: LimitFlags,
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Or unix:PATH.", show_default="127.0.0.1, port 50051 to 50054")
    ] = None,
    health_listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve health alone here too, without TLS, for probes.")
    ] = None,
    metrics_listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here, over HTTP.")
    ] = None,
    grace_s: Annotated[float, Option(min=0, help="How long calls under way get to finish on a stop.")] = 30,
    halo: Annotated[
        str, Option(metavar="HOST:PORT", help="The halo planner.", rich_help_panel=_TILING)
    ] = f"127.0.0.1:{_PORTS['halo']}",
    inference: Annotated[
        list[str] | None,
        Option(
            metavar="HOST:PORT",
            help="An inference server, or a name for several. Repeatable.",
            show_default=f"127.0.0.1:{_PORTS['inference']}",
            rich_help_panel=_TILING,
        ),
    ] = None,
    data_dir: Annotated[
        str | None,
        Option(
            "--data-dir",
            "--job-dir",
            metavar="DIR|URL",
            help="The job folder.",
            show_default="a temporary one",
            rich_help_panel=_TILING,
        ),
    ] = None,
    tiling_worker: Annotated[
        list[str] | None,
        Option(
            metavar="HOST:PORT",
            help="A worker with the same job folder, or a name for several. Repeatable.",
            show_default="this machine's cores",
            rich_help_panel=_TILING,
        ),
    ] = None,
    keep_days: Annotated[
        float, Option(min=0, max=1e5, help="When jobs and tiles expire; 0 for never.", rich_help_panel=_TILING)
    ] = 7,
    patience_s: Annotated[
        float, Option(min=0, max=1e7, help="How long a job waits for an inference server.", rich_help_panel=_TILING)
    ] = 300,
    model: Annotated[
        list[str] | None, Option(help="A model to serve. Repeatable.", show_default="all", rich_help_panel=_INFERENCE)
    ] = None,
    device: flags.Device = flags.DeviceName.auto,
    workers: Annotated[
        int, Option(min=0, help="Tiles solved at once; 0 for one on each core.", rich_help_panel=_INFERENCE)
    ] = 0,
    batch_size: Annotated[
        int, Option(min=0, help="Tiles solved together; 0 for 4 on a GPU, else 1.", rich_help_panel=_INFERENCE)
    ] = 0,
) -> None:
    """Run a server until it is told to stop."""
    from halolith_services.launch import Config, serving
    from halolith_services.runtime.metrics import exported

    config = Config(
        limits=limited.limits(),
        grace_s=grace_s,
        security=secured.security(),
        health_listen=health_listen or "",
        models=tuple(model or ()),
        device=device.value,
        workers=workers,
        batch_size=batch_size,
        data_dir=data_dir or "",
        halo=halo,
        inference=tuple(inference or [f"127.0.0.1:{_PORTS['inference']}"]),
        keep_days=keep_days,
        patience_s=patience_s,
        tiling_workers=tuple(tiling_worker or ()),
    )
    log_as_json(role.value)
    stop = threading.Event()
    with (
        exported(metrics_listen) if metrics_listen else nullcontext(),
        serving(role.value, listen or f"127.0.0.1:{_PORTS[role]}", config) as address,
    ):
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        print(f"listening on {address}", flush=True)
        while not stop.wait(0.5):  # a signal taken by another thread does not wake this one
            pass
