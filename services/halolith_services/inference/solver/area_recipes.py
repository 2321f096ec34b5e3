"""Coarse-to-fine recipes on the area loss.

Checkpoints hold the digest of these recipe stages, so they must not change.
"""

from __future__ import annotations

from dataclasses import replace

from halolith_services.inference.solver.recipe import Adam, Effort, Ramp, Recipe, Settling, Stage
from halolith_services.inference.solver.settings import SolverSettings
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
# Both harden, and edges settle to a fraction of a pixel. The perimeter term clears away thin features, which
# settling would otherwise widen to the mask rule.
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
_SETTLING_STEPS = {"fast": 24, "default": 40, "best": 120}
_SETTLING_BAND = 0.88  # a binary mask has a steeper image than the last grey one, so the band needs less weight


def coarse_to_fine(
    node: ProcessNodeConfig, pixel_nm: float, settings: SolverSettings, effort: Effort, iterations: int | None
) -> Recipe:
    """The recipe on the area loss: a coarse recipe stage, a fine one, then settling.

    `iterations`, if given, is shared between the two in the proportion that `effort` gives them.
    """
    coarse, fine = _EFFORTS[effort]
    if iterations:
        coarse = replace(coarse, steps=round(iterations * coarse.steps / (coarse.steps + fine.steps)))
        fine = replace(fine, steps=iterations - coarse.steps)
    stages = (replace(coarse, coarsening=node.oversampling(pixel_nm / 2)), fine_stage(node, pixel_nm, fine))
    return area_recipe(stages, node, settings, effort)


def fine_stage(node: ProcessNodeConfig, pixel_nm: float, stage: Stage = FINE) -> Stage:
    """`stage` on the pixel that the optics call for, smoothed so that features under the mask rule cannot stand."""
    coarsening = node.oversampling(pixel_nm)
    rule_px = max(node.mask_rules.min_width_nm, node.mask_rules.min_space_nm) / (pixel_nm * coarsening)
    smoothing = min(max(round(2 * (rule_px / _RULE_PX_PER_SIGMA) ** 2), 1), 16)
    return replace(stage, coarsening=coarsening, smoothing=smoothing)


def area_recipe(
    stages: tuple[Stage, ...], node: ProcessNodeConfig, settings: SolverSettings, effort: Effort = "default"
) -> Recipe:
    """A recipe that runs `stages` on the area loss, and then settles for as many steps as `effort` asks."""
    return Recipe(
        stages,
        OPTIMISER,
        START_LOGIT,
        node.resist_threshold,
        band_corners=settings.band(node),
        logit_limit=1,
        settling=Settling.after(stages[-1].with_window_scaled(_SETTLING_BAND), _SETTLING_STEPS[effort]),
    )
