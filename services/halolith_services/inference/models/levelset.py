"""The reference ILT recipe."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from halolith_services.inference.models.gradient import GradientModel, settling_steps
from halolith_services.inference.solver.recipe import Adam, Ramp, Recipe, Settling, Stage
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.process.node import ProcessNodeConfig

GAUSSIAN_THRESHOLD = 0.5

# Hardening moves every edge. Under a process window, the band term keeps it from undoing what the corners gained.
_HARDENING = Stage(
    0,
    Ramp(0.2, 0.03),
    Ramp(1, 8),
    resist_steepness=50.0,
    smoothing=1,
    band_weight=5.0,
    band_area_weight=0.5,
    perimeter_weight=0.1,
)


class LevelsetSettings(SolverSettings):
    """The settings of `levelset-ilt`."""

    process_window: bool = False
    """Make the fidelity term a weighted mean over the dose and focus corners."""
    iterations: PositiveInt = 200
    """Steps of Adam."""
    lr: PositiveFloat = 0.1
    """Adam's learning rate."""
    tv_weight: NonNegativeFloat = 0.01
    """Weight of the mask's total variation."""
    forward_model: Literal["gaussian", "hopkins"] = "gaussian"
    """gaussian is a plain blur with threshold 0.5; hopkins is the node's optics and threshold."""
    sigma_px: float = Field(2.0, gt=0, le=16)
    """Width of the Gaussian blur."""
    harden_iterations: NonNegativeInt = 40
    """With hopkins, further steps that steepen the grey mask until it is binary. At 0 it is cut at one half."""


class LevelsetIlt(GradientModel[LevelsetSettings]):
    """The reference recipe: Adam on squared error and total variation, under Gaussian or Hopkins optics."""

    NAME = "levelset-ilt"
    Settings = LevelsetSettings

    def recipe(self, node: ProcessNodeConfig, pixel_nm: float, settings: LevelsetSettings) -> Recipe:
        """One recipe stage of Adam on the job's pixel, followed under Hopkins optics by hardening."""
        gaussian = settings.forward_model == "gaussian"
        stage = Stage(
            settings.iterations, settings.lr, mask_steepness=1.0, resist_steepness=50.0, tv_weight=settings.tv_weight
        )
        hardening = replace(_HARDENING, steps=settings.harden_iterations, tv_weight=settings.tv_weight)
        hardens = not gaussian and hardening.steps > 0
        return Recipe(
            stages=(stage,),
            optimiser=Adam(),
            start_logit=2.0,
            threshold=GAUSSIAN_THRESHOLD if gaussian else node.resist_threshold,
            fidelity_corners=settings.window(node),
            band_corners=() if gaussian else settings.band(node),
            mean_loss=True,
            gaussian_sigma_px=settings.sigma_px if gaussian else None,
            hardening=hardening if hardens else None,
            settling=Settling.after(hardening if hardens else stage, settling_steps(node)),
        )
