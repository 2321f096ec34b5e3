"""From tiles to masks: the steps of a solve in order, with checkpoints and cancelling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from halolith.contract.wire import Raster
from halolith.errors import require
from halolith_services.backends.choice import namespace
from halolith_services.backends.interface import Array
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.checkpoints import Checkpoints
from halolith_services.inference.solver.earlier_checkpoints import Beginning
from halolith_services.inference.solver.edge_recipes import at_weak_place
from halolith_services.inference.solver.finish import finished
from halolith_services.inference.solver.frame import Frame
from halolith_services.inference.solver.level import Problem, stage_imager
from halolith_services.inference.solver.loop import descend, fits, level_set, start
from halolith_services.inference.solver.mend import mended
from halolith_services.inference.solver.recipe import Recipe
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.inference.solver.state import State

_SITES_PER_ALIGNMENT = 3  # a site each 0.15 λ/NA, where the image's finest ripple is 0.5 λ/NA long


def solve_tiles(
    tiles: Sequence[Tile],
    recipe: Recipe,
    settings: SolverSettings,
    device: str,
    first_guesses: Sequence[Raster] | None = None,
) -> list[Raster]:
    """Solve tiles of one kind. With checkpoints, or to mend, there must be only one.

    No mask depends on the other tiles, so each has its own frame. A GPU takes those of equal shape together. A CPU
    would gain nothing by that, and takes one at a time.
    """
    fitted = [fitted_to(tile, recipe) for tile in tiles]
    recipe, together, masks = fitted[0][1], dict[object, list[int]](), dict[int, Raster]()
    for index, (frame, _) in enumerate(fitted):
        together.setdefault(index if device == "cpu" else frame.shape, []).append(index)
    for some in together.values():
        guesses = first_guesses and [first_guesses[index] for index in some]
        framed = [(tiles[index], fitted[index][0]) for index in some]
        masks.update(zip(some, _solve_together(framed, recipe, settings, device, guesses), strict=True))
    return [masks[index] for index in range(len(tiles))]


def fitted_to(tile: Tile, recipe: Recipe) -> tuple[Frame, Recipe]:
    """The part of a tile that is worth solving, and the recipe as it fits that."""
    recipe = recipe.dividing(len(tile.target)) if tile.periodic else recipe
    recipe = recipe if tile.dose_margin is None else at_weak_place(recipe, tile.dose_margin)
    return Frame.around(tile, recipe.stages[0].coarsening), recipe


def problem_of(framed: Sequence[tuple[Tile, Frame]], recipe: Recipe, device: str) -> Problem:
    """The problem in some tiles' frames, which have one shape."""
    tile = framed[0][0]
    step_nm = recipe.alignment_px * tile.pixel_nm / _SITES_PER_ALIGNMENT
    step_nm /= 1 if tile.dose_margin is None else 2  # as close together as the check's
    sites = [frame.sites(one, step_nm) for one, frame in framed] if recipe.stages[-1].edges else []
    targets = _joined([frame.gather(one.target, device) for one, frame in framed])
    marks = [np.zeros(one.target.shape, bool) if one.strictness is None else one.strictness < 0 for one, _ in framed]
    barred = None
    if any(one.any() for one in marks):
        barred = _joined(
            [frame.gather(own.astype(np.float32), device) for own, (_, frame) in zip(marks, framed, strict=True)]
        )
    return Problem(targets, tile.node, tile.pixel_nm, tile.periodic, sites=sites, barred=barred)


def _joined(parts: list[Array]) -> Array:
    return namespace(parts[0]).concatenate(parts) if len(parts) > 1 else parts[0]


def _solve_together(
    framed: list[tuple[Tile, Frame]],
    recipe: Recipe,
    settings: SolverSettings,
    device: str,
    first_guesses: Sequence[Raster] | None,
) -> list[Raster]:
    (tile, frame), guesses = framed[0], None
    problem = replace(problem_of(framed, recipe, device), compile_forward=settings.compile_forward)

    def check_cancelled() -> None:
        if all(one.cancelled.is_set() for one, _ in framed):
            tile.check_cancelled()

    if tile.mending:
        return [mended(tile, frame, problem, recipe, check_cancelled)]
    if first_guesses:
        guesses = _joined([own.gather(guess, device) for (_, own), guess in zip(framed, first_guesses, strict=True)])
    imager = stage_imager(problem, recipe, recipe.stages[0])  # noqa: F841 (its kernels then last from stage to stage)
    masks = finished(
        tile,
        problem,
        recipe,
        _descended(problem, recipe, settings, tile, device, guesses, check_cancelled),
        None,
        check_cancelled,
    )
    return [own.scatter(mask, one.target) for mask, (one, own) in zip(masks, framed, strict=True)]


def _descended(
    problem: Problem,
    recipe: Recipe,
    settings: SolverSettings,
    tile: Tile,
    device: str,
    guesses: Array | None,
    check_cancelled: Callable[[], None],
) -> Array:
    """The level set after the recipe's stages, on the grid of its settling."""
    saved = Checkpoints(tile, recipe).load(settings.resume_from, device) if settings.resume_from else None
    state = saved or start(problem, recipe, guesses)
    require(
        not saved or fits(state, problem, recipe),
        "model.settings.resume_from",
        "the checkpoint's arrays are not those that it was saved with",
    )
    for state in descend(problem, recipe, state):  # noqa: B020 (the last state is the result)
        if settings.checkpoint_dir and state.step % settings.save_freq == 0:
            Checkpoints(tile, recipe).save(settings.checkpoint_dir, state, Beginning.of(settings.resume_from))
        check_cancelled()

    if recipe.hardening:
        recipe = replace(recipe, stages=(recipe.hardening,))
        for state in descend(problem, recipe, State.fresh(0, state.logits)):  # noqa: B007, B020
            check_cancelled()
    return level_set(recipe, state, recipe.settling.stage.coarsening)
