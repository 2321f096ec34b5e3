"""From tiles to masks: framing, checkpoints and cancelling, round the loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from halolith.wire import Raster
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.checkpoints import Checkpoints
from halolith_services.inference.solver.filters import edge_ramp
from halolith_services.inference.solver.loop import Problem, descend, level_set, start
from halolith_services.inference.solver.manhattan import manhattanise
from halolith_services.inference.solver.recipe import Recipe
from halolith_services.inference.solver.state import State
from halolith_services.sizes import fast_size

if TYPE_CHECKING:
    from halolith_services.inference.models.gradient import SolverSettings

_RAMP_PX = 4  # wide enough that contouring interpolates between two pixels on the ramp
_LEVELS = 1024  # rounding to these moves an edge by under 1/500 px, and lets the raster compress


@dataclass(frozen=True)
class Frame:
    """The part of a window that is worth solving, and the larger shape that it is padded to."""

    part: tuple[slice, slice]
    shape: tuple[int, int]

    @classmethod
    def around(cls, tiles: Sequence[Tile], multiple: int) -> Frame:
        """Everything drawn, with the optical radius round it, and enough padding that wrapping does no harm."""
        tile = tiles[0]
        if tile.periodic:
            return cls((slice(0, len(tile.target)),) * 2, tile.target.shape)
        radius_px = math.ceil(tile.node.optical_radius_nm / tile.pixel_nm)

        def along(axis: int) -> tuple[slice, int]:
            size = tile.target.shape[axis]
            drawn = np.flatnonzero(np.any([one.target.any(axis=1 - axis) for one in tiles], axis=0))
            first, last = (int(drawn[0]), int(drawn[-1]) + 1) if len(drawn) else (0, 1)
            low, high = max(first - radius_px, 0) // multiple * multiple, min(last + radius_px, size)
            # What is drawn at one side must lie a radius from what is kept at the other.
            kept_low, kept_high = max(tile.halo_px, low), min(size - tile.halo_px, high)
            needed = max(high - low, last - kept_low + radius_px, kept_high - first + radius_px)
            return slice(low, high), fast_size(needed, 4 * multiple)

        (rows, height), (columns, width) = along(0), along(1)
        return cls((rows, columns), (height, width))

    def gather(self, rasters: Sequence[Raster], device: str) -> Tensor:
        stacked = torch.from_numpy(np.stack([raster[self.part] for raster in rasters])).to(device)
        return torch.nn.functional.pad(
            stacked, (0, self.shape[1] - stacked.shape[2], 0, self.shape[0] - stacked.shape[1])
        )

    def scatter(self, mask: Tensor, like: Raster) -> Raster:
        window = np.zeros_like(like)
        height, width = window[self.part].shape
        window[self.part] = mask[:height, :width].cpu().numpy()
        return window


@torch.inference_mode()
def solve_tiles(
    tiles: Sequence[Tile],
    recipe: Recipe,
    settings: SolverSettings,
    device: str,
    first_guesses: Sequence[Raster] | None = None,
) -> list[Raster]:
    """Solve tiles of one kind together. With checkpoints, there must be only one."""
    tile = tiles[0]
    if tile.periodic:
        recipe = recipe.dividing(len(tile.target))
    frame = Frame.around(tiles, recipe.stages[0].coarsening)
    targets = frame.gather([one.target for one in tiles], device)
    problem = Problem(targets, tile.node, tile.pixel_nm, tile.periodic, settings.compile_forward)

    def check_cancelled() -> None:
        if all(one.cancelled.is_set() for one in tiles):
            tile.check_cancelled()

    saved = Checkpoints(tile, recipe).load(settings.resume_from, device) if settings.resume_from else None
    state = saved or start(problem, recipe, frame.gather(first_guesses, device) if first_guesses else None)
    for state in descend(problem, recipe, state):  # noqa: B020 (the last state is the result)
        if settings.checkpoint_dir and state.step % settings.save_freq == 0:
            Checkpoints(tile, recipe).save(settings.checkpoint_dir, state)
        check_cancelled()

    if recipe.hardening:
        recipe = replace(recipe, stages=(recipe.hardening,))
        for state in descend(problem, recipe, State.fresh(0, state.logits)):  # noqa: B007, B020
            check_cancelled()

    field = level_set(recipe, state)
    masks = manhattanise(problem, recipe, field, check_cancelled) if tile.writer == "vsb" else as_mask(field)
    return [frame.scatter(mask, one.target) for mask, one in zip(masks, tiles, strict=True)]


def as_mask(field: Tensor) -> Tensor:
    """A level set as a model returns it."""
    return edge_ramp(field, _RAMP_PX).mul_(_LEVELS).round_().div_(_LEVELS)
