"""ILT by a trained network."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import NonNegativeInt

from halolith.contract.moves import Moves
from halolith.contract.wire import Raster
from halolith_services.inference.model import Footprint, LithographyModel, ModelSettings, Tile
from halolith_services.inference.models.neural.weight_files import find_weights
from halolith_services.inference.solver.area_recipes import area_recipe, fine_stage
from halolith_services.inference.solver.moving.fragments import lattice_px
from halolith_services.inference.solver.recipe import OFF_THE_PIXELS, Recipe
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cache import OnceCache

if TYPE_CHECKING:
    from halolith_services.inference.models.neural.unet import UNet

POOLING_PX = 8


class NeuralSettings(ModelSettings):
    """The settings of `neural-ilt`."""

    weights: Path | None = None
    """A file from `halolith train`. By default, the shipped weights that fit the node."""
    refine_iterations: NonNegativeInt = 0
    """Steps of the solver to run from the network's mask."""


class NeuralIlt(LithographyModel[NeuralSettings]):
    """A four-level U-Net trained through the optics; it can also warm-start the solver."""

    NAME = "neural-ilt"
    SUPPORTS_CURVILINEAR = True
    RECEPTIVE_FIELD_PX = 64
    Settings = NeuralSettings

    def __init__(self) -> None:
        self._networks: OnceCache[UNet] = OnceCache("networks", 4)

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: NeuralSettings) -> Footprint:
        """The network's footprint, with the digest of its weights.

        It can mend only with `refine_iterations`. Raises `InputError` if no weights fit the node and the pixel.
        """
        digest = hashlib.sha256(find_weights(node, pixel_nm, settings.weights).read_bytes()).hexdigest()
        alignment_px, steps = max(POOLING_PX, node.oversampling(pixel_nm)), settings.refine_iterations
        alignment_px = max(alignment_px, lattice_px(node, pixel_nm))
        return Footprint(self.receptive_field_px, alignment_px, digest, steps, can_mend=steps > 0, moves="own edges")

    def predict(self, tile: Tile, settings: NeuralSettings) -> Raster:
        """The network's mask for the tile, after `refine_iterations` steps of the solver if any are asked for.

        To mend, the solver starts from the mask that it is given, and the network is not run.
        """
        from halolith_services.inference.solver.run import solve_tiles

        if not settings.refine_iterations:
            return self._network_mask(replace(tile, halo_px=max(tile.halo_px - 1, 0)), settings)  # slopes need a pixel
        guesses = None if tile.mending else [self._network_mask(replace(tile, halo_px=0), settings)]
        return solve_tiles([tile], _refining(tile, settings), SolverSettings(), self.device, guesses)[0]

    def move_edges(self, tile: Tile, settings: NeuralSettings) -> Moves:
        """The small moves of edge fragments that take a Manhattan mask's edges off whole pixels."""
        from halolith_services.inference.solver.moving.descent import move_edges

        return move_edges(tile, _refining(tile, settings), OFF_THE_PIXELS, self.device)

    def _network_mask(self, tile: Tile, settings: NeuralSettings) -> Raster:
        from halolith_services.inference.models.neural.predict import load_network, network_mask

        data = find_weights(tile.node, tile.pixel_nm, settings.weights).read_bytes()
        network = self._networks.get(data, lambda: load_network(data, self.device))
        return network_mask(network, tile, self.receptive_field_px, POOLING_PX, self.device)

    def teardown(self) -> None:
        """Drop the loaded networks."""
        self._networks.clear()


def _refining(tile: Tile, settings: NeuralSettings) -> Recipe:
    """The recipe that refines the network's mask, in one fine recipe stage on the area loss.

    That mask is binary already, so the solver begins late in its schedule.
    """
    stage = fine_stage(tile.node, tile.pixel_nm)
    stage = replace(stage, steps=settings.refine_iterations, mask_steepness=5.0, perimeter_weight=0.1)
    return replace(area_recipe((stage,), tile.node, SolverSettings()), start_logit=1)
