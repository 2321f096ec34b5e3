"""`serve`."""

import logging
import signal
import threading
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith_services.runtime.limits import Limits

_PORTS = {"all": 50051, "tiling": 50051, "halo": 50052, "inference": 50053}
_TILING, _INFERENCE, _LIMITS = "Tiling", "Inference", "Limits"
_MB = 1 << 20


class RoleName(StrEnum):
    halo = "halo"
    tiling = "tiling"
    inference = "inference"
    all = "all"


def serve(
    role: Annotated[RoleName, Argument(help="The service to run, or all three on one port.")],
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Or unix:PATH.", show_default="127.0.0.1, port 50051 to 50053")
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
    max_upload_mb: Annotated[int, Option(min=1, rich_help_panel=_LIMITS)] = Limits.upload_bytes // _MB,
    max_unpacked_mb: Annotated[int, Option(min=1, rich_help_panel=_LIMITS)] = Limits.unpacked_bytes // _MB,
    max_window_px: Annotated[int, Option(min=1, rich_help_panel=_LIMITS)] = Limits.window_px,
    max_iterations: Annotated[int, Option(min=1, rich_help_panel=_LIMITS)] = Limits.iterations,
    max_tiles: Annotated[int, Option(min=1, rich_help_panel=_LIMITS)] = Limits.tiles,
    max_shapes: Annotated[int, Option(min=1, rich_help_panel=_LIMITS)] = Limits.shapes,
    max_queued_jobs: Annotated[int, Option(min=0, rich_help_panel=_LIMITS)] = Limits.queued_jobs,
) -> None:
    """Run a server until it is told to stop."""
    from halolith_services.launch import Config, serving

    listen = listen or f"127.0.0.1:{_PORTS[role]}"
    limits = Limits(
        upload_bytes=max_upload_mb * _MB,
        unpacked_bytes=max_unpacked_mb * _MB,
        window_px=max_window_px,
        iterations=max_iterations,
        tiles=max_tiles,
        shapes=max_shapes,
        queued_jobs=max_queued_jobs,
    )
    config = Config(
        limits=limits,
        grace_s=grace_s,
        models=tuple(model or ()),
        device=device.value,
        workers=workers,
        batch_size=batch_size,
        data_dir=data_dir or "",
        halo=halo,
        inference=tuple(inference or [f"127.0.0.1:{_PORTS['inference']}"]),
        keep_days=keep_days,
        patience_s=patience_s,
    )
    logging.basicConfig(level=logging.INFO, force=True)
    stop = threading.Event()
    with serving(role.value, listen, config) as address:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        print(f"listening on {address}", flush=True)
        while not stop.wait(0.5):  # a signal taken by another thread does not wake this one
            pass
