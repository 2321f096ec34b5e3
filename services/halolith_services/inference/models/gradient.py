"""What the gradient models have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import Field, PositiveFloat, PositiveInt

from halolith.wire import Raster
from halolith_services.inference.model import Footprint, LithographyModel, ModelSettings, Tile
from halolith_services.inference.solver.recipe import Recipe
from halolith_services.process.node import MAX_CORNERS, NOMINAL, ProcessCorner, ProcessNodeConfig

Corner = tuple[PositiveFloat, float] | tuple[PositiveFloat, float, PositiveFloat]


class SolverSettings(ModelSettings):
    process_window: bool = True
    """Optimise over dose and focus corners, and not at nominal alone."""
    corners: Annotated[tuple[Corner, ...], Field(min_length=1, max_length=MAX_CORNERS)] | None = None
    """The corners, as [[dose, defocus_nm, weight], ...]; the weight may be left out. By default, the node's."""
    checkpoint_dir: Path | None = None
    """A folder to save checkpoints in."""
    save_freq: PositiveInt = 50
    """Steps between checkpoints."""
    resume_from: Path | None = None
    """A checkpoint, or a folder of them, to go on from."""
    compile_forward: bool = False
    """Run the forward model through torch.compile."""

    def window(self, node: ProcessNodeConfig) -> tuple[ProcessCorner, ...]:
        """The corners to optimise over."""
        if not self.process_window:
            return (NOMINAL,)
        return tuple(ProcessCorner(*corner) for corner in self.corners) if self.corners else node.process_window

    def band(self, node: ProcessNodeConfig) -> tuple[ProcessCorner, ...]:
        """The corners that bound the PV band: none if there is nothing to vary, and nominal only if needed."""
        others = tuple(corner for corner in self.window(node) if (corner.dose, corner.defocus_nm) != (1, 0))
        return (NOMINAL, *others) if len(others) == 1 else others


SolverSettingsT = TypeVar("SolverSettingsT", bound=SolverSettings)


class GradientModel(LithographyModel[SolverSettingsT]):
    SUPPORTS_CURVILINEAR = True
    RECEPTIVE_FIELD_PX = 64

    @abstractmethod
    def recipe(self, node: ProcessNodeConfig, pixel_nm: float, settings: SolverSettingsT) -> Recipe: ...

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: SolverSettingsT) -> Footprint:
        recipe = self.recipe(node, pixel_nm, settings)
        if recipe.gaussian_sigma_px is None:
            node.require_imageable(settings.window(node), "model.settings.corners")
        steps = recipe.steps + (recipe.hardening.steps if recipe.hardening else 0)
        return Footprint(self.receptive_field_px, alignment_px=4 * recipe.stages[0].coarsening, iterations=steps)

    def predict(self, tile: Tile, settings: SolverSettingsT) -> Raster:
        return self._solve([tile], settings)[0]

    def predict_batch(self, tiles: Sequence[Tile], settings: SolverSettingsT) -> list[Raster]:
        if settings.checkpoint_dir or settings.resume_from:
            return super().predict_batch(tiles, settings)
        return self._solve(tiles, settings)

    def _solve(self, tiles: Sequence[Tile], settings: SolverSettingsT) -> list[Raster]:
        from halolith_services.inference.solver.run import solve_tiles

        return solve_tiles(tiles, self.recipe(tiles[0].node, tiles[0].pixel_nm, settings), settings, self.device)
