"""OPC by rules alone."""

from __future__ import annotations

from halolith.contract.wire import Raster
from halolith_services.inference.model import Footprint, LithographyModel, Tile
from halolith_services.inference.models.rule_based.settings import RuleSettings, RulesPx
from halolith_services.process.node import ProcessNodeConfig


class RuleBasedOpc(LithographyModel[RuleSettings]):
    """Edge bias by density, line-end hammerheads, corner serifs and jog smoothing, with no simulation."""

    NAME = "rule-based-opc"
    RECEPTIVE_FIELD_PX = 16
    Settings = RuleSettings

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: RuleSettings) -> Footprint:
        """A footprint whose receptive field covers the reach of the rules on this node."""
        return Footprint(max(self.receptive_field_px, RulesPx.of(settings, node, pixel_nm).reach))

    def predict(self, tile: Tile, settings: RuleSettings) -> Raster:
        """The tile's target with its edges moved by the rules, as a coverage raster."""
        from halolith_services.inference.models.rule_based.bias import correct

        return correct(tile, RulesPx.of(settings, tile.node, tile.pixel_nm), self.device)
