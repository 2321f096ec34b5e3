"""The default model."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from pydantic import Field, NonNegativeFloat

from halolith_services.inference.models.gradient import GradientModel, SolverSettings
from halolith_services.inference.solver.recipe import Adam, Ramp, Recipe, Stage
from halolith_services.process.node import ProcessNodeConfig

# A soft mask and a soft resist, so that assist features can grow and contacts far under threshold feel a pull.
COARSE = Stage(
    steps=76,
    learning_rate=0.3,
    mask_steepness=Ramp(1.6, 4.7),
    resist_steepness=Ramp(10, 78),
    draft_pairs=12,
    depth_weight=0.4,
    edge_weight=0.1,
    band_weight=Ramp(0.5, 1.4),
    band_area_weight=0.1,
)
# Both harden, and edges settle to a fraction of a pixel. The perimeter term must clear away thin features here, where
# the solver can make up for them: widened afterwards by the stitcher, they print.
FINE = Stage(
    steps=60,
    learning_rate=Ramp(0.125, 0.06),
    mask_steepness=Ramp(2.7, 8),
    resist_steepness=Ramp(62, 110),
    draft_pairs=12,
    depth_weight=6.5,
    edge_weight=2.0,
    band_weight=5.48,
    band_area_weight=0.46,
    perimeter_weight=0.33,
)
OPTIMISER = Adam(beta1=0.78, beta2=0.82, epsilon=2e-3)  # a large epsilon leaves alone what hardly matters
START_LOGIT = 1.3

_EFFORTS = {
    "fast": (replace(COARSE, steps=36, draft_pairs=6), replace(FINE, steps=20, draft_pairs=6, band_weight=4.8)),
    "default": (COARSE, FINE),
    # Weighing the PV band from the start grows more assist features, which take longer to settle.
    "best": (
        replace(
            COARSE,
            steps=300,
            draft_pairs=24,
            resist_steepness=Ramp(14, 90),
            depth_weight=3.0,
            edge_weight=1.5,
            band_weight=Ramp(1.5, 4),
            band_area_weight=0.4,
            perimeter_weight=0.003,
        ),
        replace(FINE, steps=300, draft_pairs=24, depth_weight=7.5, perimeter_weight=0.14),
    ),
}
_RULE_PX_PER_SIGMA = 2.5


class MultiscaleSettings(SolverSettings):
    effort: Literal["fast", "default", "best"] = "default"
    """fast, default or best: how much time to trade for quality."""
    iterations: int | None = Field(None, ge=2)
    """Steps over both grids. By default, effort decides."""
    pvb_weight: NonNegativeFloat = 1.0
    """Raise it for a narrower PV band, at some cost in L2."""


class MultiscaleIlt(GradientModel[MultiscaleSettings]):
    """Coarse-to-fine, process-window ILT on Hopkins optics, steered towards the mask rules."""

    NAME = "multiscale-ilt"
    Settings = MultiscaleSettings

    def recipe(self, node: ProcessNodeConfig, pixel_nm: float, settings: MultiscaleSettings) -> Recipe:
        coarse, fine = _EFFORTS[settings.effort]
        if settings.iterations:
            coarse = replace(coarse, steps=round(settings.iterations * coarse.steps / (coarse.steps + fine.steps)))
            fine = replace(fine, steps=settings.iterations - coarse.steps)
        stages = (replace(coarse, coarsening=node.oversampling(pixel_nm / 2)), fine_stage(node, pixel_nm, fine))
        return recipe_of(tuple(stage.with_band_scaled(settings.pvb_weight) for stage in stages), node, settings)


def fine_stage(node: ProcessNodeConfig, pixel_nm: float, stage: Stage = FINE) -> Stage:
    """On the pixel that the optics call for, smoothed so that features under the mask rule cannot stand."""
    coarsening = node.oversampling(pixel_nm)
    rule_px = max(node.mask_rules.min_width_nm, node.mask_rules.min_space_nm) / (pixel_nm * coarsening)
    smoothing = min(max(round(2 * (rule_px / _RULE_PX_PER_SIGMA) ** 2), 1), 16)
    return replace(stage, coarsening=coarsening, smoothing=smoothing)


def recipe_of(stages: tuple[Stage, ...], node: ProcessNodeConfig, settings: SolverSettings) -> Recipe:
    return Recipe(
        stages, OPTIMISER, START_LOGIT, node.resist_threshold, band_corners=settings.band(node), logit_limit=1
    )
