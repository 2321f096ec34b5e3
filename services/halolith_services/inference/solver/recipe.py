"""The solver's recipe, as plain data: which loss to minimise, on which grids, and with what schedule."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Literal

from halolith_services.process.node import NOMINAL, ProcessCorner

Effort = Literal["fast", "default", "best"]


@dataclass(frozen=True)
class Ramp:
    """A value that moves geometrically from `start` to `end` over a recipe stage."""

    start: float
    end: float


Scheduled = float | Ramp


def value_at(value: Scheduled, progress: float) -> float:
    """A constant or a `Ramp` evaluated at `progress`, which runs from 0 to 1 over a recipe stage."""
    return float(value.start * (value.end / value.start) ** progress) if isinstance(value, Ramp) else value


def _scaled(value: Scheduled, factor: float) -> Scheduled:
    start, end = (factor * value_at(value, progress) for progress in (0, 1))
    return start if start == end else Ramp(start, end)


@dataclass(frozen=True)
class Urgency:
    """How the window term stiffens at the few sites that bound the common window.

    From a site that lacks the share `start` of its margin to one that lacks `span` more, the pull grows by a further
    factor of `most`.
    """

    start: float = 0.0
    span: float = 1.0
    most: float = 0.0


@dataclass(frozen=True)
class EdgeTerms:
    """The weights of `EdgeLoss`."""

    place: Scheduled
    window: Scheduled
    topology: Scheduled
    knee: Scheduled
    """The edge error, in λ/NA, beyond which the pull on an edge grows no more."""
    urgency: Urgency = field(default=Urgency(), repr=False)


@dataclass(frozen=True)
class Stage:
    """A recipe stage: a number of gradient steps on one grid, with their schedules and the weights of their loss.

    The loss is `AreaLoss`, or `EdgeLoss` where `edges` is set, plus `mask_loss`.
    """

    steps: int
    learning_rate: Scheduled
    mask_steepness: Scheduled
    resist_steepness: Scheduled
    coarsening: int = 1
    """The side of this recipe stage's pixel, in the job's pixels. A power of two."""
    smoothing: int = 0
    """Passes of a [1 2 1] blur from the logits to the level set."""
    draft_pairs: int = 0
    """How many packed kernels form each step's draft image, or 0 for all of them.

    The rest enter as a residual image that is refreshed now and then.
    """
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
        """How far through this recipe stage `step` is: 0 at the first step, and 1 at the last."""
        return step / max(self.steps - 1, 1)

    def with_window_scaled(self, factor: float) -> Stage:
        """This recipe stage with the weights of its process-window terms multiplied by `factor`."""
        if self.edges:
            return replace(self, edges=replace(self.edges, window=_scaled(self.edges.window, factor)))
        weight = _scaled(self.band_weight, factor)
        return replace(self, band_weight=weight, band_area_weight=factor * self.band_area_weight)


@dataclass(frozen=True)
class Adam:
    """The parameters of the Adam optimiser, as in `torch.optim.Adam`."""

    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8

    def numbers(self, rate: float, step: int) -> tuple[float, float, float, float]:
        """For a step: the new gradient's share in each moment, then the epsilon and the step's size, less the bias."""
        first_bias, root_bias = 1 - self.beta1 ** (step + 1), (1 - self.beta2 ** (step + 1)) ** 0.5
        return 1 - self.beta1, 1 - self.beta2, self.epsilon * root_bias, rate * root_bias / first_bias


@dataclass(frozen=True)
class Momentum:
    """The parameter of gradient descent with momentum: `decay` is the `momentum` of `torch.optim.SGD`."""

    decay: float


@dataclass(frozen=True)
class Settling:
    """The schedule for settling, the last steps of a solve, in which the edges of a binary mask are moved.

    The learning rate of its `stage` is in pixels.
    """

    stage: Stage
    optimiser: Adam = Adam(beta1=0.75, beta2=0.9, epsilon=0.12)  # a large epsilon leaves alone what hardly matters
    calming: Scheduled = Ramp(0.4, 0.25)
    """How much of a blur the mask gets in each round. It rounds off whatever the optics do not ask for."""

    @classmethod
    def after(cls, stage: Stage, steps: int) -> Settling:
        """A settling of `steps` steps that goes on with the loss that `stage` ends on.

        The terms that only serve to make a grey mask binary are left out.
        """
        ending = {name: value_at(getattr(stage, name), 1) for name in ("resist_steepness", "band_weight")}
        binary = replace(stage, steps=steps, learning_rate=Ramp(0.2, 0.03), perimeter_weight=0, tv_weight=0)
        return cls(replace(binary, **ending))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Moving:
    """The schedule for moving the fragments of a polygon's edges. Lengths and the learning rate are in λ/NA."""

    steps: int
    learning_rate: Scheduled
    farthest: float
    jog: float
    """The least height of a jog, roughly. Neighbouring fragments that would part by less move as one."""
    assists: bool = False
    optimiser: Adam = Adam(beta1=0.6, beta2=0.9, epsilon=0.5)


OFF_THE_PIXELS = Moving(steps=32, learning_rate=Ramp(0.01, 0.002), farthest=0.06, jog=0.03)
"""The small moves that finish a Manhattan mask, by taking its edges off whole pixels."""
IN_ONE_PLACE = Moving(steps=64, learning_rate=Ramp(0.02, 0.002), farthest=0.2, jog=0.01)
"""The moves that mend a part of a mask of polygons, from where its edges are."""


@dataclass(frozen=True)
class Recipe:
    """All that the solver is to do: its recipe stages, optimiser, process corners and final settling.

    A checkpoint holds a digest of the recipe's `repr`, so the fields that act only after the last checkpoint are left
    out of the `repr`.
    """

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
    """Further steps, after the last checkpoint, that make a grey mask binary. No writer can draw a grey one."""
    settling: Settling = field(kw_only=True, repr=False)
    revision: int = field(default=1, repr=False)
    """The model's revision, saved in checkpoints so that a model whose defaults have changed can resume them."""

    @property
    def alignment_px(self) -> int:
        """The step, in the job's pixels, by which a window can move and keep all of the solver's grids in line.

        Those are the grids of the recipe stages, of the sites and of the Manhattan cells.
        """
        return 4 * self.stages[0].coarsening

    @property
    def steps(self) -> int:
        """The number of steps in all recipe stages, without hardening and settling."""
        return sum(stage.steps for stage in self.stages)

    @property
    def corners(self) -> tuple[ProcessCorner, ...]:
        """The process corners that the loss uses: those for fidelity, then those for the PV band. Some may repeat."""
        return self.fidelity_corners + self.band_corners

    @property
    def foci_nm(self) -> tuple[float, ...]:
        """The distinct defocus values of the corners, in rising order. Each needs its own kernels; a dose does not."""
        return tuple(sorted({corner.defocus_nm for corner in self.corners}))

    def dividing(self, size_px: int) -> Recipe:
        """This recipe with each recipe stage's coarsening lowered until it divides `size_px`.

        It is for a periodic window, which cannot be padded.
        """
        return self._with_each_stage(lambda stage: replace(stage, coarsening=math.gcd(stage.coarsening, size_px)))

    def with_window_scaled(self, factor: float) -> Recipe:
        """This recipe with the process-window weights of its recipe stages and settling multiplied by `factor`."""
        return self._with_each_stage(lambda stage: stage.with_window_scaled(factor))

    def on_a_mask_grid(self) -> Recipe:
        """This recipe with its settling's first knee throughout. The last is finer than a Manhattan mask's grid."""
        stage = self.settling.stage
        edges = stage.edges and replace(stage.edges, knee=value_at(stage.edges.knee, 0))
        return replace(self, settling=replace(self.settling, stage=replace(stage, edges=edges)))

    def _with_each_stage(self, change: Callable[[Stage], Stage]) -> Recipe:
        settling = replace(self.settling, stage=change(self.settling.stage))
        return replace(self, stages=tuple(map(change, self.stages)), settling=settling)

    @property
    def identity(self) -> str:
        """A text that two recipes share if they take the same steps for as long as both run.

        Checkpoints hold its digest. It leaves out the last recipe stage's number of steps where no step depends on
        that, so such a run can be resumed with more.
        """
        *earlier, last = self.stages
        if last.edges:
            return repr((self, [(stage.edges, stage.straightening) for stage in self.stages]))
        if last.draft_pairs or any(isinstance(getattr(last, one.name), Ramp) for one in fields(last)):
            return repr(self)
        return repr(replace(self, stages=(*earlier, replace(last, steps=0))))
