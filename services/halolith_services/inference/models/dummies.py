"""Models for testing a deployment."""

from __future__ import annotations

from halolith.contract.wire import Raster
from halolith.errors import HalolithError
from halolith_services.inference.model import LithographyModel, ModelSettings, Tile


class Identity(LithographyModel[ModelSettings]):
    """Returns its input."""

    NAME = "dummy-identity"
    USES_TORCH = False
    SUPPORTS_CURVILINEAR = True
    WANTS_REPAIR = False

    def predict(self, tile: Tile, settings: ModelSettings) -> Raster:
        """The target itself, as the mask."""
        return tile.target


class Failing(LithographyModel[ModelSettings]):
    """Always fails."""

    NAME = "dummy-failing"
    USES_TORCH = False

    def predict(self, tile: Tile, settings: ModelSettings) -> Raster:
        """Raise `HalolithError`, whatever the tile."""
        raise HalolithError("dummy-failing always fails")
