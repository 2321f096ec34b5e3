"""What to minimise and how: plain data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Literal

from halolith_services.process.node import NOMINAL, ProcessCorner

Effort = Literal["fast", "default", "best"]


@dataclass(frozen=True)
class Ramp:
    """A value that moves geometrically from `start` to `end` over a stage."""

    start: float
    end: float


Scheduled = float | Ramp


def value_at(value: Scheduled, progress: float) -> float:
    return float(value.start * (value.end / value.start) ** progress) if isinstance(value, Ramp) else value


def _scaled(value: Scheduled, factor: float) -> Scheduled:
    start, end = (factor * value_at(value, progress) for progress in (0, 1))
    return start if start == end else Ramp(start, end)


@dataclass(frozen=True)
class EdgeTerms:
    """The weights of `EdgeLoss`."""

    place: Scheduled
    window: Scheduled
    topology: Scheduled
    knee: Scheduled
    """The edge error, in λ/NA, beyond which the pull on an edge grows no more."""


@dataclass(frozen=True)
class Stage:
    """Steps on one grid. The loss is `AreaLoss`, or `EdgeLoss` where `edges` is set, plus `mask_loss`."""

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
    edges: EdgeTerms | None = field(default=None, repr=False)
    straightening: float = field(default=0.0, repr=False)
    """How much the mask is smoothed along the drawn edges, for each unit of learning rate."""

    def progress(self, step: int) -> float:
        return step / max(self.steps - 1, 1)

    def with_window_scaled(self, factor: float) -> Stage:
        """With more or less weight on the process window."""
        if self.edges:
            return replace(self, edges=replace(self.edges, window=_scaled(self.edges.window, factor)))
        weight = _scaled(self.band_weight, factor)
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
class Settling:
    """How the edges of a binary mask are moved. The stage's learning rate is in pixels."""

    stage: Stage
    optimiser: Adam = Adam(beta1=0.75, beta2=0.9, epsilon=0.12)  # a large epsilon leaves alone what hardly matters
    calming: Scheduled = Ramp(0.4, 0.25)
    """How much of a blur the mask gets in each round. It rounds off whatever the optics do not ask for."""

    @classmethod
    def after(cls, stage: Stage, steps: int) -> Settling:
        """With the loss that `stage` ends on, less the terms that only serve to make a grey mask binary."""
        ending = {name: value_at(getattr(stage, name), 1) for name in ("resist_steepness", "band_weight")}
        binary = replace(stage, steps=steps, learning_rate=Ramp(0.2, 0.03), perimeter_weight=0, tv_weight=0)
        return cls(replace(binary, **ending))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Moving:
    """How fragments of a polygon's edges are moved. Lengths are in λ/NA, and so is the learning rate."""

    steps: int
    learning_rate: Scheduled
    farthest: float
    jog: float
    """Neighbouring fragments move as one, unless they would part by more than about this."""
    assists: bool = False
    optimiser: Adam = Adam(beta1=0.6, beta2=0.9, epsilon=0.5)


OFF_THE_PIXELS = Moving(steps=32, learning_rate=Ramp(0.01, 0.002), farthest=0.06, jog=0.03)
"""Finishes a Manhattan mask whose edges lie on whole pixels."""


@dataclass(frozen=True)
class Recipe:
    """A checkpoint holds the digest of its recipe's `repr`. So what comes after the last one is left out of that."""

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
    settling: Settling = field(kw_only=True, repr=False)
    revision: int = field(default=1, repr=False)
    """Saved in checkpoints, for a model whose defaults have changed."""

    @property
    def alignment_px(self) -> int:
        """Moving a window by a multiple of this keeps every grid in step: stages, edge sites and Manhattan cells."""
        return 4 * self.stages[0].coarsening

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def corners(self) -> tuple[ProcessCorner, ...]:
        return self.fidelity_corners + self.band_corners

    @property
    def foci_nm(self) -> tuple[float, ...]:
        """Each needs its own kernels. Dose needs none."""
        return tuple(sorted({corner.defocus_nm for corner in self.corners}))

    def dividing(self, size_px: int) -> Recipe:
        """The recipe for a window that cannot be padded: no stage is coarser than divides it."""
        return self._with_each_stage(lambda stage: replace(stage, coarsening=math.gcd(stage.coarsening, size_px)))

    def with_window_scaled(self, factor: float) -> Recipe:
        return self._with_each_stage(lambda stage: stage.with_window_scaled(factor))

    def _with_each_stage(self, change: Callable[[Stage], Stage]) -> Recipe:
        settling = replace(self.settling, stage=change(self.settling.stage))
        return replace(self, stages=tuple(map(change, self.stages)), settling=settling)

    @property
    def identity(self) -> str:
        """Equal for recipes that take the same steps for as long as both run."""
        *earlier, last = self.stages
        if last.edges:
            return repr((self, [(stage.edges, stage.straightening) for stage in self.stages]))
        if last.draft_pairs or any(isinstance(getattr(last, one.name), Ramp) for one in fields(last)):
            return repr(self)
        return repr(replace(self, stages=(*earlier, replace(last, steps=0))))
