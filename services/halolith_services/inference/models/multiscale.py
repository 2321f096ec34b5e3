"""The default model, `multiscale-ilt`: coarse-to-fine ILT on the edge loss or the area loss."""

from __future__ import annotations

import math
from dataclasses import replace

from pydantic import Field, NonNegativeFloat

from halolith_services.inference.model import Footprint
from halolith_services.inference.models.gradient import GradientModel
from halolith_services.inference.solver.area_recipes import coarse_to_fine
from halolith_services.inference.solver.earlier_checkpoints import Beginning, Objective
from halolith_services.inference.solver.edge_recipes import FIELD_RESOLUTIONS, shape_and_settle
from halolith_services.inference.solver.recipe import Effort, Recipe
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.process.node import ProcessNodeConfig


class MultiscaleSettings(SolverSettings):
    """The settings of `multiscale-ilt`."""

    objective: Objective | None = None
    """edges: no defects, edges in place and a wide window. area: L2 and PV band. By default edges, or area under
    --kernels."""
    effort: Effort = "default"
    """fast, default or best: how much time to trade for quality."""
    iterations: int | None = Field(None, ge=2)
    """Steps on the grey mask, before its edges settle. By default, effort decides."""
    pvb_weight: NonNegativeFloat = 1.0
    """Raise it for a narrower PV band and, with edges, a wider common window. Nominal accuracy pays for that."""


class MultiscaleIlt(GradientModel[MultiscaleSettings]):
    """Coarse-to-fine, process-window ILT on Hopkins optics, within the mask rules."""

    NAME = "multiscale-ilt"
    Settings = MultiscaleSettings

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: MultiscaleSettings) -> Footprint:
        """A gradient model's footprint, with the receptive field widened to at least `FIELD_RESOLUTIONS` λ/NA.

        On the edge loss, settling counts among its steps unless `iterations` is set.
        """
        footprint = super().footprint(node, pixel_nm, settings)
        if Beginning.of(settings.resume_from).keeps_first_footprint:
            return footprint
        if footprint.wants_outline and settings.iterations is None:  # settling is half of the edge recipes' work
            settling = self.recipe(node, pixel_nm, settings).settling
            footprint = replace(footprint, iterations=footprint.iterations + settling.stage.steps)
        felt_px = math.ceil(FIELD_RESOLUTIONS * node.resolution_nm / pixel_nm)
        refines = footprint.wants_outline and settings.process_window and settings.effort != "fast"
        field_px = max(self.receptive_field_px, felt_px)
        return replace(footprint, receptive_field_px=field_px, refines=refines, follows_edges=footprint.wants_outline)

    def recipe(self, node: ProcessNodeConfig, pixel_nm: float, settings: MultiscaleSettings) -> Recipe:
        """The recipe on the edge loss or on the area loss, as the settings ask."""

        def recipe_for(objective: Objective | None) -> Recipe:
            on_edges = objective == "edges" if objective else not node.kernel_tables
            build = shape_and_settle if on_edges else coarse_to_fine
            return build(node, pixel_nm, settings, settings.effort, settings.iterations)

        began = Beginning.of(settings.resume_from)
        recipe = began.default_recipe(recipe_for, settings.objective, node, settings.effort, settings.iterations)
        return recipe.with_window_scaled(settings.pvb_weight)
