"""The default model, `multiscale-ilt`: coarse-to-fine ILT on the edge loss or the area loss."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

from pydantic import Field, NonNegativeFloat

from halolith_services.inference.model import Footprint
from halolith_services.inference.models.gradient import GradientModel
from halolith_services.inference.solver.area_recipes import coarse_to_fine
from halolith_services.inference.solver.edge_recipes import FIELD_RESOLUTIONS, shape_and_settle
from halolith_services.inference.solver.recipe import Effort, Recipe
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.process.node import ProcessNodeConfig

_RECIPE_REVISION = 3
"""Saved in checkpoints, so that one resumes under the recipe that wrote it."""


class MultiscaleSettings(SolverSettings):
    """The settings of `multiscale-ilt`."""

    objective: Literal["edges", "area"] | None = None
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

        On the edge loss, settling counts among its steps unless `iterations` is set. A run resumed from revision 1 gets
        neither change.
        """
        footprint = super().footprint(node, pixel_nm, settings)
        if self._revision(settings) == 1:
            return footprint
        if footprint.wants_outline and settings.iterations is None:  # settling is half of the edge recipes' work
            settling = self.recipe(node, pixel_nm, settings).settling
            footprint = replace(footprint, iterations=footprint.iterations + settling.stage.steps)
        felt_px = math.ceil(FIELD_RESOLUTIONS * node.resolution_nm / pixel_nm)
        return replace(footprint, receptive_field_px=max(self.receptive_field_px, felt_px))

    def recipe(self, node: ProcessNodeConfig, pixel_nm: float, settings: MultiscaleSettings) -> Recipe:
        """The recipe on the edge loss or on the area loss, as the settings ask. A resumed run gets its revision's."""
        revision = self._revision(settings)
        objective = settings.objective or ("area" if node.kernel_tables or revision == 1 else "edges")
        build = shape_and_settle if objective == "edges" else coarse_to_fine
        recipe = build(node, pixel_nm, settings, settings.effort, settings.iterations)
        if revision == 2 and objective == "edges" and node.kernel_tables:
            recipe = _as_in_revision_2(recipe, settings)
        return replace(recipe.with_window_scaled(settings.pvb_weight), revision=revision)

    def _revision(self, settings: MultiscaleSettings) -> int:
        """The revision to run as: that of the checkpoints to resume from, or else the current one.

        So a resumed run goes on as it began. Revision 1 had only the area objective, and a field of 64 px.
        """
        if settings.resume_from is None:
            return _RECIPE_REVISION
        from halolith_services.inference.solver.checkpoints import saved_marks

        return int(marks.get("revision", 1)) if (marks := saved_marks(settings.resume_from)) else _RECIPE_REVISION


def _as_in_revision_2(recipe: Recipe, settings: MultiscaleSettings) -> Recipe:
    """The edge recipe that wrote that revision's checkpoints under kernel tables. Only they still need it."""
    if settings.effort == "default":
        shaping = replace(recipe.stages[0], steps=settings.iterations or 56, draft_pairs=8)
        settling = replace(recipe.settling, stage=replace(recipe.settling.stage, steps=48, draft_pairs=8))
        recipe = replace(recipe, stages=(shaping,), settling=settling)
    return recipe.with_window_scaled(1.5)
