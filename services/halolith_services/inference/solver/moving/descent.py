"""Moving fragments down the gradient of a recipe's loss."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Edges, Moves, Points
from halolith.contract.outline import Outline
from halolith_services.backends.choice import backend_of, on_host
from halolith_services.backends.interface import Array, MovingShapes
from halolith_services.inference.model import MaskGrid, Tile
from halolith_services.inference.solver.level import Level
from halolith_services.inference.solver.moving.fragments import Sizes, fragmented, lattice_px
from halolith_services.inference.solver.moving.offsets import Offsets
from halolith_services.inference.solver.moving.room import room
from halolith_services.inference.solver.recipe import Moving, Recipe, value_at
from halolith_services.inference.solver.run import fitted_to, problem_of
from halolith_services.inference.solver.sites import traced_outline, values_at

if TYPE_CHECKING:
    from halolith_services.inference.solver.moving.assists import Assists

# When things happen, as shares of the steps.
_REFRESHES = (0.0, 0.3, 0.62, 0.85)
_FUSINGS = (0.45, 0.55, 0.65)
_FIRST_SNAP = 0.82
_BEFORE_ASSISTS = 0.4
_ASSIST_CHECKS = (0.3, 0.62)

_PIECE_PX = 1.5
_SLANTED_PIECE_PX = 0.75  # each is filled as if it were upright


def move_edges(tile: Tile, recipe: Recipe, moving: Moving, device: str) -> Moves:
    """Cut a tile's edges into fragments, and return how far each should move to lower the recipe's settling loss.

    The edges are those of `tile.start`, or else of the target. With `moving.assists`, the result also holds bars as
    assist features (SRAFs).
    """
    frame, recipe = fitted_to(tile, recipe)
    problem = problem_of([(tile, frame)], recipe, device)
    node, level = tile.node, Level(problem, recipe, replace(recipe.settling.stage, straightening=0.0))
    rows, columns = frame.part
    corner_nm = complex(columns.start, rows.start) * tile.pixel_nm
    size_nm = complex(columns.stop, rows.stop) * tile.pixel_nm - corner_nm
    grid = tile.mask_grid or MaskGrid(node.mask_grid_nm)
    grid, farthest_nm = replace(grid, phase_nm=grid.phase_nm + corner_nm), moving.farthest * node.resolution_nm

    sizes = Sizes.of(node, lattice_px(node, tile.pixel_nm) * tile.pixel_nm, grid.pitch_nm)
    fragments = fragmented(tile.start or tile.outline or traced_outline(tile.target, tile.pixel_nm), sizes)
    edges = Edges(fragments.moved(-corner_nm.real, -corner_nm.imag))
    # Beyond the frame the outline is cut off, and on its border it may abut itself across a period.
    room_nm = room(edges, node.mask_rules, sizes, farthest_nm, grid.pitch_nm) * _inside(edges.middle, size_nm)
    if tile.movable is not None:
        ends_px = (np.array([edges.start, edges.end]) + corner_nm) / tile.pixel_nm
        room_nm *= values_at(tile.movable, ends_px).min(axis=0) == 1
    offsets = Offsets(edges, room_nm, grid, node.resolution_nm, level.target, sizes.least_nm)
    descent = _Descent(tile, level, shapes_of(edges, level.pixel_nm, size_nm, level.target), offsets, moving)

    assists = None
    if moving.assists:  # these need torch
        from halolith_services.inference.solver.moving.assists import Assists
        from halolith_services.inference.solver.moving.bars import possible_bars

        boxes = possible_bars(edges, node, recipe.corners, farthest_nm, grid)
        whole = _inside(np.ascontiguousarray(boxes).view(np.complex128), size_nm).all(axis=1)
        assists = Assists(boxes[whole], level, node, recipe.corners)
        assists.choose(descent.rough())
    descent.finish(assists)
    bars = assists.outline().moved(corner_nm.real, corner_nm.imag) if assists else Outline.of([])
    return Moves(fragments, on_host(offsets.nm).astype(float).round(4), bars)


def shapes_of(edges: Edges, pixel_nm: float, kept_nm: complex, pixels: Array) -> MovingShapes[Array]:
    """The shapes on pixels like some others. All that lies outside `kept_nm`, from their corner, is cut off."""
    piece_nm = np.where(edges.square, _PIECE_PX, _SLANTED_PIECE_PX) * pixel_nm
    pieces = np.ceil(edges.length / piece_nm).clip(1).astype(np.int64)
    return backend_of(pixels).moving_shapes(edges, pieces, pixel_nm, kept_nm, pixels)


class _Descent:
    def __init__(self, tile: Tile, level: Level, shapes: MovingShapes[Array], offsets: Offsets, moving: Moving) -> None:
        self._tile, self._level, self._shapes, self._offsets, self._moving = tile, level, shapes, offsets, moving
        self._residual = level.no_residual
        self._bars: Array | None = None

    def rough(self) -> Array:
        """Take a few steps with every fragment free, and return the last gradient `[y, x]` of the loss by the mask."""
        steps = max(self._at(_BEFORE_ASSISTS))
        for step in range(steps):
            gradient = self._step(step / (steps - 1), refresh=step in (0, steps // 2))
        return gradient

    def finish(self, assists: Assists | None) -> None:
        for step in range(self._moving.steps):
            if step in self._at(*_FUSINGS):
                self._offsets.fuse(self._moving.jog * self._tile.node.resolution_nm)
            if step in self._at(_FIRST_SNAP):
                self._offsets.snap(leading_only=True)
            if assists and step in self._at(0, *_ASSIST_CHECKS):
                if step:
                    assists.drop_those_in_danger(self._mask(self._offsets.nm))
                self._bars = assists.coverage()
            self._step(step / (self._moving.steps - 1), refresh=step in self._at(*_REFRESHES))
        self._offsets.snap(leading_only=False)
        if assists:
            assists.drop_those_in_danger(self._mask(self._offsets.nm), printing_only=True)

    def _step(self, progress: float, refresh: bool) -> Array:
        self._tile.check_cancelled()
        offsets, offsets_nm, moving = self._offsets, self._offsets.nm, self._moving
        mask = self._mask(offsets_nm)
        gradient, self._residual = self._level.rough_gradient(mask, progress, self._residual, mask if refresh else None)
        rate_nm = value_at(moving.learning_rate, progress) * self._tile.node.resolution_nm
        offsets.descend(self._shapes.gradient(offsets_nm, gradient[0]), moving.optimiser, rate_nm)
        return gradient[0]

    def _mask(self, offsets_nm: Array) -> Array:
        mask = self._shapes.coverage(offsets_nm)
        return (mask if self._bars is None else mask + self._bars)[None]

    def _at(self, *shares: float) -> set[int]:
        return {int(share * self._moving.steps) for share in shares}


def _inside(points: Points, size_nm: complex) -> NDArray[np.bool_]:
    return np.min([points.real, points.imag, (size_nm - points).real, (size_nm - points).imag], axis=0) > 1e-6
