"""`train`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from rich.console import Console
from rich.progress import Progress
from typer import Option

from halolith.cli import flags
from halolith.client import Client
from halolith.contract.wire import Raster
from halolith.errors import require
from halolith.files import require_writable
from halolith.options import Layout, Options
from halolith_services.process.messages import chosen_node, chosen_pixel_nm

_WINDOWS_PER_LAYOUT = 400
_TRIES_PER_WINDOW = 20


def train(
    output: Annotated[Path, Option("--output", "-o", help="The weights to write, as .safetensors.")],
    options: Annotated[Options, flags.some("node", "kernels", "drawn", "mask_stack", "pixel_nm")],
    selection: Annotated[flags.Selecting, flags.selecting("layer", "cell")],
    layout: Annotated[
        list[Path] | None, Option(help="A layout to learn from. Repeatable.", show_default="generated ones")
    ] = None,
    steps: Annotated[int, Option(min=1, help="Steps of Adam.")] = 3000,
    seed: Annotated[int, Option(min=0, max=2**32, help="Decides the first weights, and every batch.")] = 0,
    batch_size: Annotated[int, Option(min=1, max=256, help="Windows in a step.")] = 2,
    window_px: Annotated[int, Option(min=32, max=2048, help="The side of a window; a multiple of 8.")] = 192,
    teachers: Annotated[int, Option(min=0, help="Windows that the solver corrects, for the network to imitate.")] = 0,
    save_every: Annotated[
        int, Option(min=1, help="Steps between saves. The same command resumes from the last.")
    ] = 200,
    device: flags.Device = flags.DeviceName.auto,
) -> None:
    """Train weights for neural-ilt."""
    from halolith_services.backends.lazy_torch import has_torch
    from halolith_services.inference.devices import NO_TORCH, resolve_device

    require(has_torch(), "", NO_TORCH)
    require_writable(output, inputs=layout or ())
    process = chosen_node(options.node_choice())
    pixel_nm = chosen_pixel_nm(process, options.pixel_nm)
    windows = [one for path in layout or () for one in _windows(selection(path), pixel_nm, window_px, seed)]

    from halolith_services.inference.models.neural import training

    course = training.Course(steps, seed, batch_size, window_px, teachers=teachers)
    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("training", total=steps)
        training.train(
            process,
            pixel_nm,
            course,
            output,
            windows,
            resolve_device(device.value),
            save_every,
            lambda step: bar.update(task, completed=step),
        )
    print(f"wrote {output}: use it with --model neural-ilt --set weights={output}")


def _windows(layout: Layout, pixel_nm: float, size_px: int, seed: int) -> list[Raster]:
    """Random squares of a layout that hold an edge."""
    random, half_nm, found = np.random.default_rng(seed), size_px * pixel_nm / 2, list[Raster]()
    with Client() as client:
        selection = client.upload(layout, pixel_nm)
        extent, box = client.info(selection, pixel_nm).extent, selection.region
        for _ in range(_WINDOWS_PER_LAYOUT * _TRIES_PER_WINDOW):
            x, y = random.uniform(extent.left_nm, extent.right_nm), random.uniform(extent.bottom_nm, extent.top_nm)
            box.left_nm, box.bottom_nm, box.right_nm, box.top_nm = x - half_nm, y - half_nm, x + half_nm, y + half_nm
            window = client.rasterise(selection, pixel_nm)[:size_px, :size_px]
            if window.min() < window.max():
                found.append(window)
            if len(found) == _WINDOWS_PER_LAYOUT:
                break
    require(found, "layout", f"no window of {layout.name} holds an edge: name a cell that is not mostly empty")
    return found
