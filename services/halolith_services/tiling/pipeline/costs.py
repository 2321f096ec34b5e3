"""What a job's stages cost, roughly. The constants are fitted to the block in the benchmarks."""

from __future__ import annotations

from dataclasses import dataclass

from halolith_services.tiling.pipeline.job_plan import JobPlan

# Core-seconds for each square λ/NA of a tile's window.
_SOLVER_STEP_S = 1.7e-5
_MOVING_STEP_S = 1.3e-5
_SENDING_S = 4e-5  # rasterising, and the way to the model and back
_TRACING_S = 2e-4
_VERIFYING_S = 7e-4
_FINISHING_STEPS = 32  # that take a Manhattan mask's edges off the pixels


@dataclass(frozen=True)
class Costs:
    """Core-seconds for each nm² of window, for the stages that take any time."""

    solve: float
    move: float
    trace: float
    verify: float

    @classmethod
    def of(cls, plan: JobPlan) -> Costs:
        """Those of a job, which follow its λ/NA and its model's number of steps."""
        steps = plan.model.iterations
        moves = _FINISHING_STEPS if plan.model.can_mend else steps
        seconds = (_SENDING_S + steps * _SOLVER_STEP_S, _SENDING_S + moves * _MOVING_STEP_S, _TRACING_S, _VERIFYING_S)
        return cls(*(one / plan.grid.node.resolution_nm**2 for one in seconds))
