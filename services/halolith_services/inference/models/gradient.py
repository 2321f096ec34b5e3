"""What the gradient models have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import TypeVar

from halolith.contract.moves import Moves
from halolith.contract.wire import Raster
from halolith_services.inference.model import Footprint, LithographyModel, Tile
from halolith_services.inference.solver.earlier_checkpoints import Beginning
from halolith_services.inference.solver.moving.fragments import lattice_px
from halolith_services.inference.solver.recipe import IN_ONE_PLACE, OFF_THE_PIXELS, Recipe
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.process.node import MaskRules, ProcessNodeConfig

SolverSettingsT = TypeVar("SolverSettingsT", bound=SolverSettings)


def settling_steps(node: ProcessNodeConfig) -> int:
    """The steps that bring a published recipe's mask within the mask rules. With no rules, it ends as published."""
    return 0 if node.mask_rules == MaskRules() else 40


class GradientModel(LithographyModel[SolverSettingsT]):
    """A model that is a recipe for the solver."""

    SUPPORTS_CURVILINEAR = True
    RECEPTIVE_FIELD_PX = 64
    USES_TORCH = False

    @abstractmethod
    def recipe(self, node: ProcessNodeConfig, pixel_nm: float, settings: SolverSettingsT) -> Recipe:
        """The solver's recipe for a node and settings."""

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: SolverSettingsT) -> Footprint:
        """The footprint that follows from the recipe."""
        recipe = self.recipe(node, pixel_nm, settings)
        if recipe.gaussian_sigma_px is None:
            node.require_imageable(settings.window(node), "model.settings.corners")
        steps = recipe.steps + (recipe.hardening.steps if recipe.hardening else 0)
        outline = bool(recipe.stages[-1].edges)
        alignment_px = max(recipe.alignment_px, lattice_px(node, pixel_nm))
        return Footprint(
            self.receptive_field_px,
            alignment_px,
            iterations=steps,
            wants_outline=outline,
            can_mend=True,
            moves="own edges",
            recipe=repr((astuple(recipe), OFF_THE_PIXELS)),
            earlier_targets=Beginning.of(settings.resume_from).has_earlier_targets,
        )

    def move_edges(self, tile: Tile, settings: SolverSettingsT) -> Moves:
        """The moves that take a Manhattan mask's edges off the pixels, or that mend a part of it."""
        from halolith_services.inference.solver.moving.descent import move_edges

        moving = OFF_THE_PIXELS if tile.movable is None else replace(IN_ONE_PLACE, jog=OFF_THE_PIXELS.jog)
        return move_edges(tile, self.recipe(tile.node, tile.pixel_nm, settings).on_a_mask_grid(), moving, self.device)

    def predict(self, tile: Tile, settings: SolverSettingsT) -> Raster:
        """The tile's mask."""
        return self._solve([tile], settings)[0]

    def predict_batch(self, tiles: Sequence[Tile], settings: SolverSettingsT) -> list[Raster]:
        """The tiles' masks, solved together unless they are mended or have checkpoints."""
        if settings.checkpoint_dir or settings.resume_from or tiles[0].mending:
            return super().predict_batch(tiles, settings)
        return self._solve(tiles, settings)

    def _solve(self, tiles: Sequence[Tile], settings: SolverSettingsT) -> list[Raster]:
        from halolith_services.inference.solver.run import solve_tiles

        return solve_tiles(tiles, self.recipe(tiles[0].node, tiles[0].pixel_nm, settings), settings, self.device)
