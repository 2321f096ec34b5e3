"""Recipes on the edge loss: a grey mask on a coarse grid finds the shapes, and settling puts their edges in place."""

from __future__ import annotations

from dataclasses import replace

from halolith_services.inference.solver.edge_loss import WINDOW_MARGIN
from halolith_services.inference.solver.recipe import Adam, EdgeTerms, Effort, Ramp, Recipe, Settling, Stage, Urgency
from halolith_services.inference.solver.settings import WindowSettings
from halolith_services.process.node import ProcessNodeConfig

FIELD_RESOLUTIONS = 6
"""The solver's receptive field, in λ/NA.

Each step passes an edge's pull on to its neighbours, so this does not shrink with the optical radius.
"""

# With more kernels in the draft, neighbouring tiles agree less, and the print is no better.
# Only here can assist features (SRAFs) be born, so the window weighs most. The perimeter term and Adam's epsilon keep
# those from growing that would hardly help.
SHAPING = Stage(
    steps=40,
    learning_rate=Ramp(0.25, 0.12),
    mask_steepness=Ramp(2.0, 4.7),
    resist_steepness=0.0,
    draft_pairs=3,
    perimeter_weight=0.008,
    # A sharper knee, or a rate that does not fall, makes the steps overshoot. Neighbouring tiles then drift apart.
    edges=EdgeTerms(place=Ramp(0.4, 1.2), window=Ramp(0.8, 4.0), topology=15.0, knee=Ramp(0.07, 0.03)),
    straightening=1.0,
)
SETTLING = Stage(
    steps=36,
    learning_rate=Ramp(0.3, 0.05),
    mask_steepness=0.0,
    resist_steepness=0.0,
    draft_pairs=3,
    edges=EdgeTerms(place=7.0, window=1.2, topology=48.0, knee=Ramp(0.01, 0.005), urgency=Urgency(0.3, 0.4, 40.0)),
    straightening=0.4,
)
OPTIMISER = Adam(beta1=0.78, beta2=0.82, epsilon=0.045)
START_LOGIT = 1.1

_AT_WEAK_PLACE = Urgency(span=0.25, most=100.0)
_MOST_LACK = 0.8
_EFFORTS = {  # steps of shaping, steps of settling, and packed kernels in the draft
    "fast": (24, 32, 2),
    "default": (SHAPING.steps, SETTLING.steps, SHAPING.draft_pairs),
    "best": (160, 160, 20),
}


def shape_and_settle(
    node: ProcessNodeConfig, pixel_nm: float, settings: WindowSettings, effort: Effort, iterations: int | None
) -> Recipe:
    """The recipe on the edge loss: one coarse recipe stage that finds the shapes, then settling on a finer grid.

    `iterations`, if given, replaces the number of steps that `effort` gives the coarse one.
    """
    shaping_steps, settling_steps, pairs = _EFFORTS[effort]
    coarse, fine = node.oversampling(pixel_nm / 2), node.oversampling(pixel_nm)
    recipe = Recipe(
        (replace(SHAPING, steps=iterations or shaping_steps, draft_pairs=pairs, coarsening=coarse),),
        OPTIMISER,
        START_LOGIT,
        node.resist_threshold,
        band_corners=settings.band(node),
        logit_limit=1,
        settling=Settling(replace(SETTLING, steps=settling_steps, draft_pairs=pairs, coarsening=fine)),
    )
    return recipe.with_window_scaled(settings.process_window)


def at_weak_place(recipe: Recipe, dose_margin: float) -> Recipe:
    """A recipe that settles longer and more exactly, and presses on the sites that have about so little margin."""
    if not (stage := recipe.settling.stage).edges:
        return recipe
    lack = 1 - (dose_margin - max(abs(corner.dose - 1) for corner in recipe.corners)) / WINDOW_MARGIN
    edges = replace(stage.edges, urgency=replace(_AT_WEAK_PLACE, start=min(lack, _MOST_LACK) - _AT_WEAK_PLACE.span))
    stage = replace(stage, edges=edges, steps=max(stage.steps, 64), draft_pairs=max(stage.draft_pairs, 6))
    return replace(recipe, settling=replace(recipe.settling, stage=stage))
