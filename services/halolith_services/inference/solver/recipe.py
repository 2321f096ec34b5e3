"""What to minimise and how: plain data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace

from halolith_services.process.node import NOMINAL, ProcessCorner


@dataclass(frozen=True)
class Ramp:
    """A value that moves geometrically from `start` to `end` over a stage."""

    start: float
    end: float


Scheduled = float | Ramp


def value_at(value: Scheduled, progress: float) -> float:
    return float(value.start * (value.end / value.start) ** progress) if isinstance(value, Ramp) else value


@dataclass(frozen=True)
class Stage:
    """Steps on one grid. With print z, target T, mask m and blur B, the loss sums over pixels:

    (1 + depth_weight·depth)·Σ_corners weight·(z − T)²   fidelity; depth is 0 at drawn edges and 1 well off them
    edge_weight·huber(B(z − T))                          the nominal edge's distance from the drawn one
    band_weight·(z_max − z_min)² + band_area_weight·(z_max − z_min)                    the PV band
    perimeter_weight·m·(1 − B m)                         against thin, small and grey features
    tv_weight·(|∂m/∂x| + |∂m/∂y|)
    """

    steps: int
    learning_rate: Scheduled
    mask_steepness: Scheduled
    resist_steepness: Scheduled
    coarsening: int = 1
    """The stage's pixel, in the job's pixels. A power of two."""
    smoothing: int = 0
    """Passes of a [1 2 1] blur from the logits to the level set."""
    draft_pairs: int = 0
    """Where set, steps use only this many packed kernels. The rest enter as an image that is refreshed now and then."""
    depth_weight: float = 0.0
    edge_weight: float = 0.0
    band_weight: Scheduled = 0.0
    band_area_weight: float = 0.0
    perimeter_weight: float = 0.0
    tv_weight: float = 0.0

    def progress(self, step: int) -> float:
        return step / max(self.steps - 1, 1)

    def with_band_scaled(self, factor: float) -> Stage:
        start, end = (factor * value_at(self.band_weight, progress) for progress in (0, 1))
        weight = start if start == end else Ramp(start, end)
        return replace(self, band_weight=weight, band_area_weight=factor * self.band_area_weight)


@dataclass(frozen=True)
class Adam:
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8


@dataclass(frozen=True)
class Momentum:
    decay: float


@dataclass(frozen=True)
class Recipe:
    stages: tuple[Stage, ...]
    optimiser: Adam | Momentum
    start_logit: float
    """Logits begin at this inside the target, and at minus this outside."""
    threshold: float
    fidelity_corners: tuple[ProcessCorner, ...] = (NOMINAL,)
    band_corners: tuple[ProcessCorner, ...] = ()
    logit_limit: float | None = None
    mean_loss: bool = False
    """Divide the loss by the number of pixels."""
    gaussian_sigma_px: float | None = None
    """Where set, a blur stands in for the node's optics."""
    hardening: Stage | None = field(default=None, repr=False)
    """For a recipe that ends on a grey mask, which no writer can draw: steps after the last checkpoint."""

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def foci_nm(self) -> tuple[float, ...]:
        """Each needs its own kernels. Dose needs none."""
        return tuple(sorted({corner.defocus_nm for corner in self.fidelity_corners + self.band_corners}))

    def dividing(self, size_px: int) -> Recipe:
        """The recipe for a window that cannot be padded: no stage is coarser than divides it."""
        stages = (replace(stage, coarsening=math.gcd(stage.coarsening, size_px)) for stage in self.stages)
        return replace(self, stages=tuple(stages))

    @property
    def identity(self) -> str:
        """Equal for recipes that take the same steps for as long as both run."""
        *earlier, last = self.stages
        if last.draft_pairs or any(isinstance(getattr(last, one.name), Ramp) for one in fields(last)):
            return repr(self)
        return repr(replace(self, stages=(*earlier, replace(last, steps=0))))
