"""Model-based OPC."""

from __future__ import annotations

import math
from dataclasses import astuple, replace

import numpy as np
from pydantic import Field, NonNegativeFloat

from halolith.contract.moves import Moves
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.geometry.raster import filled
from halolith_services.inference.model import Footprint, LithographyModel, Tile
from halolith_services.inference.solver.edge_recipes import FIELD_RESOLUTIONS, shape_and_settle
from halolith_services.inference.solver.moving.fragments import lattice_px
from halolith_services.inference.solver.recipe import IN_ONE_PLACE, EdgeTerms, Moving, Ramp, Recipe, Settling, Urgency
from halolith_services.inference.solver.settings import WindowSettings
from halolith_services.process.node import ProcessNodeConfig

MOVING = Moving(steps=48, learning_rate=Ramp(0.03, 0.004), farthest=0.28, jog=0.01)
TERMS = EdgeTerms(place=7.0, window=1.2, topology=48.0, knee=Ramp(0.04, 0.01))
# With no assists to steepen the image, urgency only moves edges. So it is kept for those under a tighter limit.
_STRICT_TERMS = replace(TERMS, urgency=Urgency(0.72, 0.25, 30.0))


class EdgeOpcSettings(WindowSettings):
    """The settings of `edge-opc`."""

    jog_nm: NonNegativeFloat | None = None
    """Trades shots for accuracy: an edge gets no jog that would be much lower than this. By default λ/NA ÷ 100."""
    assists: bool = False
    """Add assist bars where they widen the process window."""
    iterations: int = Field(MOVING.steps, ge=10)
    """Steps of moving the edges."""
    pvb_weight: NonNegativeFloat = 1.0
    """Raise it for a wider common window. Nominal accuracy pays for that."""


class EdgeOpc(LithographyModel[EdgeOpcSettings]):
    """Model-based OPC: fragments of the drawn edges, moved within the mask rules until the print is in place."""

    NAME = "edge-opc"
    RECEPTIVE_FIELD_PX = 64
    USES_TORCH = False
    Settings = EdgeOpcSettings

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: EdgeOpcSettings) -> Footprint:
        """The field, the alignment and the recipe, and that this model moves the drawn edges."""
        node.require_imageable(settings.window(node), "model.settings.corners")
        return Footprint(
            max(self.receptive_field_px, math.ceil(FIELD_RESOLUTIONS * node.resolution_nm / pixel_nm)),
            max(_recipe(node, pixel_nm, settings).alignment_px, lattice_px(node, pixel_nm)),
            recipe=repr((astuple(_recipe(node, pixel_nm, settings)), MOVING)),
            iterations=settings.iterations,
            wants_outline=True,
            moves="drawn edges",
            refines=settings.process_window,
            follows_edges=not settings.assists,
        )

    def move_edges(self, tile: Tile, settings: EdgeOpcSettings) -> Moves:
        """The tile's drawn edges, cut into fragments, and how far each has moved."""
        from halolith_services.inference.solver.moving.descent import move_edges

        jog = MOVING.jog if settings.jog_nm is None else settings.jog_nm / tile.node.resolution_nm
        whole = replace(MOVING, steps=settings.iterations, assists=settings.assists)
        moving = replace(whole if tile.movable is None else IN_ONE_PLACE, jog=jog)
        terms = _STRICT_TERMS if tile.strictness is not None and tile.strictness.max() > 1 else TERMS
        return move_edges(tile, _recipe(tile.node, tile.pixel_nm, settings, terms), moving, self.device)

    def predict(self, tile: Tile, settings: EdgeOpcSettings) -> Raster:
        """The moved polygons as a raster, for a caller that takes only pixels."""
        moves = self.move_edges(tile, settings)
        (height, width), rings = tile.target.shape, [*moves.outline().rings(), *moves.assists.rings()]
        raster = filled(Outline.of(rings), height, width, tile.pixel_nm)
        return np.zeros_like(tile.target) if raster is None else raster


def _recipe(node: ProcessNodeConfig, pixel_nm: float, settings: EdgeOpcSettings, terms: EdgeTerms = TERMS) -> Recipe:
    """The default model's recipe, of which only the grids, the corners and the loss of its settling are used."""
    recipe = shape_and_settle(node, pixel_nm, settings, "default", None)
    recipe = replace(recipe, settling=Settling(replace(recipe.settling.stage, edges=terms)))
    return recipe.with_window_scaled(settings.pvb_weight * settings.process_window)
