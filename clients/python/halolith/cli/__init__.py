"""The command line. Exit status: 0 done, 2 bad arguments or input, 3 a failed mask under --strict, else 1."""

from __future__ import annotations

import atexit
import functools
import gc
import io
import logging
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from halolith.calls.embedded import server_commands
from halolith.cli import batch, calibrate, contours, correct, decompose, describe, jobs, process, score, smo, tapeout
from halolith.cli.groups import with_groups_expanded
from halolith.cli.output import say
from halolith.errors import HalolithError, InputError
from halolith.version import __version__

_FLAGS = {
    "layer": "--layer",
    "cell": "--cell",
    "region": "--region",
    "pixel_nm": "--pixel-nm",
    "tile_size_px": "--tile-size",
    "halo_px": "--halo",
    "overlap_px": "--overlap",
    "periodic_nm": "--periodic-nm",
    "mrc_nm": "--mrc-nm",
    "grid_nm": "--mask-grid-nm",
    "assist_layer": "--assist-layer",
    "keep_layout": "--keep-layout",
    "invert": "--invert",
    "max_vertices": "--max-vertices",
    "dxf_unit": "--unit",
    "waived_layer": "--waive",
    "epe_limits_nm": "--epe-limit-in",
    "as_drawn": "--as-drawn",
    "supplied": "--supplied",
    "within": "--within",
    "only": "--only",
    "nominal_dose": "--nominal-dose",
    "fit": "--fit",
    "trials": "--trials",
    "min_space_nm": "--min-space-nm",
    "overlay_nm": "--overlay-nm",
    "exposures": "--exposures",
    "min_fill": "--min-fill",
    "max_sigma": "--max-sigma",
    "tolerance_nm": "--tolerance-nm",
    "focus_nm": "--focus-nm",
    "period_nm": "--period-nm",
}


class _PlainSwitches:
    def get_params(self, ctx: Any) -> list[Any]:
        """Typer's help would show a type beside a flag that takes no value."""
        parameters: list[Any] = super().get_params(ctx)  # type: ignore[misc]
        for one in parameters:
            one.metavar = "" if getattr(one, "is_flag", False) else one.metavar
        return parameters


class _Group(_PlainSwitches, TyperGroup):
    pass


class _Command(_PlainSwitches, TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Scripts override a flag by giving it again, so that is no error."""
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for flag in (
            one for one, times in given.items() if times > 1 and not (one.multiple or getattr(one, "is_flag", False))
        ):
            say(f"warning: {flag.opts[0]} is given more than once, and only the last counts")
        return super().parse_args(ctx, args)


def build_app() -> typer.Typer:
    app = typer.Typer(cls=_Group, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(help="Inverse lithography and OPC: a layout goes in, and a mask that prints it comes out.")(_root)
    everyday: list[Callable[..., None]] = [
        correct.optimize,
        tapeout.tapeout,
        decompose.decompose,
        smo.smo,
        correct.plan,
        score.evaluate,
        score.simulate,
        process.window,
        process.gauges,
        contours.contours,
        calibrate.calibrate,
        process.kernels,
        describe.info,
        describe.models,
        describe.nodes,
    ]
    for command in (*everyday, *server_commands()):
        app.command(cls=_Command)(_explaining(with_groups_expanded(command)))
    for name, group in (("jobs", jobs), ("batch", batch)):
        inner = typer.Typer(cls=_Group, no_args_is_help=True, help=group.__doc__)
        for verb, command in group.COMMANDS.items():
            inner.command(verb, cls=_Command)(_explaining(with_groups_expanded(command)))
        app.add_typer(inner, name=name)
    return app


def main() -> None:
    # Importing makes many objects that never die. Collecting among them, and again at exit, only takes time.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    sys.setswitchinterval(0.0005)  # a thread that comes back from a kernel would wait 5 ms for its turn
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a locale that has no µ or λ must not stop a run
        sys.stdout.reconfigure(errors="replace")
    logging.basicConfig(level=logging.WARNING, format="warning: %(message)s")
    logging.getLogger("halolith.client").setLevel(logging.ERROR)  # commands end with the verdict themselves
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that private servers clean up
    if stop_file := os.environ.get("HALOLITH_STOP_FILE"):
        threading.Thread(target=_interrupt_on, args=[Path(stop_file)], name="halolith-stop", daemon=True).start()
    build_app()(prog_name="halolith")


def _interrupt_on(path: Path) -> None:
    """Act as on Ctrl-C once a file appears. On Windows, a program with no console can send no signal."""
    while not path.exists():
        time.sleep(0.1)
    signal.raise_signal(signal.SIGTERM)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"halolith {__version__}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _explaining(command: Callable[..., None]) -> Callable[..., None]:
    """A foreseen failure is one line and an exit status, with no traceback."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            return command(*args, **kwargs)
        except HalolithError as error:
            owner, _, name = error.field.rpartition(".")
            flag = f"--mask-{name}" if owner == "mask" and name in ("layer", "cell") else _FLAGS.get(name)
            flag = "--exposures" if error.field.endswith("exposures.count") else flag
            flag = next((f"--base-{one}" for one in ("mask", "layout") if error.field.startswith(f"base.{one}")), flag)
            message, status = f"{error} ({flag})" if flag else str(error), 2 if isinstance(error, InputError) else 1
        except OSError as error:
            message, status = str(error), 1
        except KeyboardInterrupt:
            message, status = "interrupted", 1
        say(f"error: {message}")
        raise typer.Exit(status)

    return run
