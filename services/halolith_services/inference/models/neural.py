"""ILT by a trained network."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import NonNegativeInt

from halolith.wire import Raster
from halolith_services.inference.model import Footprint, LithographyModel, ModelSettings, Tile
from halolith_services.inference.neural.weight_files import find_weights
from halolith_services.inference.solver.area_recipes import area_recipe, fine_stage
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cache import OnceCache

if TYPE_CHECKING:
    from halolith_services.inference.neural.unet import UNet

POOLING_PX = 8


class NeuralSettings(ModelSettings):
    weights: Path | None = None
    """A file from `halolith train`. By default, the shipped weights that fit the node."""
    refine_iterations: NonNegativeInt = 0
    """Steps of the solver to run from the network's mask."""


class NeuralIlt(LithographyModel[NeuralSettings]):
    """A four-level U-Net trained through the optics; it can also warm-start the solver."""

    NAME = "neural-ilt"
    SUPPORTS_CURVILINEAR = True
    RECEPTIVE_FIELD_PX = 64
    REVISION = 2
    Settings = NeuralSettings

    def __init__(self) -> None:
        self._networks: OnceCache[UNet] = OnceCache("networks", 4)

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: NeuralSettings) -> Footprint:
        digest = hashlib.sha256(find_weights(node, pixel_nm, settings.weights).read_bytes()).hexdigest()
        alignment_px, steps = max(POOLING_PX, node.oversampling(pixel_nm)), settings.refine_iterations
        return Footprint(self.receptive_field_px, alignment_px, digest, steps, can_mend=steps > 0)

    def predict(self, tile: Tile, settings: NeuralSettings) -> Raster:
        from halolith_services.inference.solver.run import solve_tiles

        if not settings.refine_iterations:
            return self._network_mask(replace(tile, halo_px=max(tile.halo_px - 1, 0)), settings)  # slopes need a pixel
        # The network's mask is binary already, so the solver begins late in its schedule.
        stage = replace(
            fine_stage(tile.node, tile.pixel_nm),
            steps=settings.refine_iterations,
            mask_steepness=5.0,
            perimeter_weight=0.1,
        )
        recipe = replace(area_recipe((stage,), tile.node, SolverSettings()), start_logit=1)
        guesses = None if tile.mending else [self._network_mask(replace(tile, halo_px=0), settings)]
        return solve_tiles([tile], recipe, SolverSettings(), self.device, guesses)[0]

    def _network_mask(self, tile: Tile, settings: NeuralSettings) -> Raster:
        from halolith_services.inference.neural.predict import load_network, network_mask

        data = find_weights(tile.node, tile.pixel_nm, settings.weights).read_bytes()
        network = self._networks.get(data, lambda: load_network(data, self.device))
        return network_mask(network, tile, self.receptive_field_px, self.device)

    def teardown(self) -> None:
        self._networks.clear()
