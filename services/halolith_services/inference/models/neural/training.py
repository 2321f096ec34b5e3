"""Training the network through the differentiable optics."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from halolith.contract.wire import Raster
from halolith.errors import InputError, require
from halolith.files import atomic_write
from halolith_services.inference.model import Tile
from halolith_services.inference.models.multiscale import MultiscaleIlt, MultiscaleSettings
from halolith_services.inference.models.neural.patterns import random_layout
from halolith_services.inference.models.neural.unet import UNet
from halolith_services.inference.models.neural.weight_files import metadata_for
from halolith_services.inference.solver.area_recipes import area_recipe, fine_stage
from halolith_services.inference.solver.filters import edge_ramp, wrapped
from halolith_services.inference.solver.level import Level, Problem
from halolith_services.inference.solver.recipe import Ramp, Stage, value_at
from halolith_services.process.node import ProcessNodeConfig

STATE_FORMAT = "halolith-training"
STATE_VERSION = 1

_CONTEXT_PX = 24  # of wrapped-round layout. The far end of the receptive field weighs too little to be worth more
_GENERATED_LAYOUTS = 2000
_MASK_STEEPNESS = Ramp(3, 8)
_LOSS = Stage(  # only the terms of the loss are read
    steps=0,
    learning_rate=0.0,
    mask_steepness=_MASK_STEEPNESS,
    resist_steepness=Ramp(16, 70),
    draft_pairs=8,
    depth_weight=3.8,
    edge_weight=1.07,
    band_weight=0.66,
    band_area_weight=0.066,
    perimeter_weight=0.035,
)
_HARD_FROM = 0.5
_WARM_UP = 0.03
_TEACHER_WEIGHT = 0.05


@dataclass(frozen=True)
class Course:
    """The parameters of a training run: all that decides the weights, but for the process and the layouts."""

    steps: int = 3000
    seed: int = 0
    batch_size: int = 2
    window_px: int = 192
    learning_rate: float = 3e-3
    teachers: int = 0
    """How many layouts the solver corrects first, for the network to imitate early on."""


def state_path(output: Path) -> Path:
    """The file beside `output` in which an unfinished training run saves its progress."""
    return output.with_name(f"{output.name}.state")


def train(
    node: ProcessNodeConfig,
    pixel_nm: float,
    course: Course,
    output: Path,
    layouts: Sequence[Raster] = (),
    device: str = "cpu",
    save_every: int = 200,
    on_step: Callable[[int], None] = lambda step: None,
) -> None:
    """Train a network for the node and the pixel, and write its weights to `output`.

    `layouts` are squares of `window_px` to train on. With none, generated ones are used.

    Progress is saved beside `output`, and the same call goes on from there to the very same weights.
    """
    require(course.window_px % 8 == 0, "window_px", "the training window must be a multiple of 8 pixels")
    lessons = _Lessons(node, pixel_nm, course, layouts, device)
    network = _fresh_network(course.seed).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.98))
    marks = metadata_for(node, pixel_nm) | {"course": json.dumps(asdict(course)), "layouts": lessons.origin}

    for step in range(_resume(state_path(output), marks, network, optimiser), course.steps):
        progress = step / course.steps
        rate = course.learning_rate * min((progress + 1e-3) / _WARM_UP, (1 + math.cos(math.pi * progress)) / 2)
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        lessons.backpropagate(network, step)
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        if (step + 1) % save_every == 0:
            state = {
                f"{index}/{name}": value
                for index, one in optimiser.state_dict()["state"].items()
                for name, value in one.items()
            }
            stamp = {"format": STATE_FORMAT, "version": str(STATE_VERSION), "step": str(step + 1)}
            _save(state_path(output), network.state_dict() | state, marks | stamp)
        on_step(step + 1)

    _save(output, network.state_dict(), marks)
    state_path(output).unlink(missing_ok=True)


class _Lessons:
    """The training batches and their loss. Each step's batch follows from the seed and the step alone."""

    def __init__(
        self, node: ProcessNodeConfig, pixel_nm: float, course: Course, layouts: Sequence[Raster], device: str
    ) -> None:
        self._node, self._pixel_nm, self._course, self._layouts, self._device = node, pixel_nm, course, layouts, device
        self.origin = hashlib.sha256(np.array(layouts).tobytes()).hexdigest() if layouts else "generated"
        self._layout, self._taught = cache(self._make_layout), cache(self._solve)
        self._stage = replace(_LOSS, smoothing=fine_stage(node, pixel_nm).smoothing)
        self._recipe = area_recipe((self._stage,), node, MultiscaleSettings())

    def backpropagate(self, network: UNet, step: int) -> None:
        course, random = self._course, np.random.default_rng([self._course.seed, 1, step])
        progress = step / course.steps
        count = len(self._layouts) or _GENERATED_LAYOUTS
        taught = course.teachers > 0 and random.random() > 2 * progress
        picks = random.integers(min(course.teachers, count) if taught else count, size=course.batch_size).tolist()
        turn, shift = int(random.integers(4)), random.integers(8, size=2).tolist()

        def batch(source: Callable[[int], Raster]) -> Tensor:
            # A teacher's mask holds only the right way round, since the source need not be symmetric.
            stacked = torch.from_numpy(np.stack([source(pick) for pick in picks])).to(self._device)
            return stacked.rot90(0 if taught else turn, (1, 2)).roll(shift, (1, 2))

        target, inner = batch(self._layout), slice(_CONTEXT_PX, -_CONTEXT_PX)
        field = network(wrapped(target, _CONTEXT_PX))[:, inner, inner]
        mask = (field * value_at(_MASK_STEEPNESS, progress)).sigmoid()
        with torch.no_grad():
            level = Level(Problem(target, self._node, self._pixel_nm), self._recipe, self._stage)
            true_mask = edge_ramp(field) if progress >= _HARD_FROM else mask
            gradient, _ = level.gradient(mask, progress, mask.new_zeros(()), true_mask)
        # Logits that run away would leave the sigmoid with no gradient.
        loss = (mask * gradient).mean() + 0.01 * (field.abs() - 1).relu().square().mean()
        if taught:
            logits = field * value_at(_MASK_STEEPNESS, progress)
            loss = loss + _TEACHER_WEIGHT * nn.functional.binary_cross_entropy_with_logits(logits, batch(self._taught))
        loss.backward()

    def _make_layout(self, index: int) -> Raster:
        if self._layouts:
            return self._layouts[index]
        random = np.random.default_rng([self._course.seed, 0, index])
        return random_layout(random, self._course.window_px, self._node.resolution_nm / self._pixel_nm)

    def _solve(self, index: int) -> Raster:
        solver = MultiscaleIlt()
        solver.setup(self._device)
        return solver.predict(
            Tile(self._layout(index), self._node, self._pixel_nm, periodic=True), MultiscaleSettings(objective="area")
        )


def _fresh_network(seed: int) -> UNet:
    network, generator = UNet(), torch.Generator().manual_seed(seed)
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d) and layer.bias is not None:
            nn.init.kaiming_normal_(layer.weight, 0.1, generator=generator)
            nn.init.zeros_(layer.bias)
    nn.init.zeros_(network.head.weight)  # so that training begins from the target as its own mask
    return network


def _save(path: Path, tensors: dict[str, Tensor], marks: dict[str, str]) -> None:
    with atomic_write(path) as file:
        file.write(safetensors.torch.save({name: value.cpu().contiguous() for name, value in tensors.items()}, marks))


def _resume(path: Path, marks: dict[str, str], network: UNet, optimiser: torch.optim.Optimizer) -> int:
    """Load any saved progress into `network` and `optimiser`, and return the number of steps done already."""
    if not path.exists():
        return 0
    try:
        with safe_open(path, "pt") as file:
            found, tensors = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise InputError(f"cannot resume from {path}: {error}. Delete it to start afresh") from None
    wanted = marks | {"format": STATE_FORMAT, "version": str(STATE_VERSION)}
    differing = ", ".join(name for name, value in wanted.items() if found.get(name) != value)
    require(
        not differing, "output", f"{path} is of a run that differs in {differing}: use the same flags, or delete it"
    )
    network.load_state_dict({name: value for name, value in tensors.items() if "/" not in name})
    state = {
        index: {
            name.partition("/")[2]: torch.empty_like(parameter).copy_(value) if value.ndim else value
            for name, value in tensors.items()
            if name.startswith(f"{index}/")
        }
        for index, parameter in enumerate(network.parameters())
    }
    optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    return int(found["step"])
