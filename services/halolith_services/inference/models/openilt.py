"""The SimpleILT recipe that the OpenILT project describes."""

from __future__ import annotations

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from halolith_services.inference.models.gradient import GradientModel, settling_steps
from halolith_services.inference.solver.recipe import Momentum, Recipe, Settling, Stage
from halolith_services.inference.solver.settings import SolverSettings
from halolith_services.process.node import ProcessNodeConfig


class OpenIltSettings(SolverSettings):
    """The settings of `openilt`."""

    iterations: PositiveInt = 60
    """Steps of SGD."""
    lr: PositiveFloat = 0.2
    """The step size, for a loss summed over pixels."""
    momentum: float = Field(0.9, ge=0, lt=1)
    """SGD's momentum."""
    pvb_weight: NonNegativeFloat = 1.0
    """Weight of the PV-band term against the L2 term."""


class OpenIlt(GradientModel[OpenIltSettings]):
    """SimpleILT: SGD with momentum on L2 and PV band, under Hopkins optics."""

    NAME = "openilt"
    Settings = OpenIltSettings

    def recipe(self, node: ProcessNodeConfig, pixel_nm: float, settings: OpenIltSettings) -> Recipe:
        """One recipe stage on the job's pixel: SGD with momentum on the L2 and PV-band terms."""
        stage = Stage(
            settings.iterations, settings.lr, mask_steepness=4.0, resist_steepness=50.0, band_weight=settings.pvb_weight
        )
        return Recipe(
            stages=(stage,),
            optimiser=Momentum(settings.momentum),
            start_logit=1.0,
            threshold=node.resist_threshold,
            band_corners=settings.band(node),
            settling=Settling.after(stage, settling_steps(node)),
        )
