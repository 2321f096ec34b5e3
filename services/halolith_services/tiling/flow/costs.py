"""What a stage costs, in core-seconds for each square λ/NA of a tile's window. Fitted to the benchmarks' block."""

TRACING_S = 9e-5  # with its seams
IMAGING_S = 3e-5
REFINING_S = 4e-5
VERIFYING_S = 1.4e-4
FOLLOWING_S = 4e-7
VERIFYING_SMOOTH_S = 1e-5

_SENDING_S = 2e-5  # rasterising, and the way to the model and back
_SOLVER_STEP_S = 5.5e-6
_MOVING_STEP_S = 4.5e-6
_FINISHING_STEPS = 32


def solving_s(steps: int) -> float:
    """The cost of so many steps on pixels."""
    return _SENDING_S + steps * _SOLVER_STEP_S


def moving_s(steps: int | None) -> float:
    """The cost of so many moves of edges. None stands for those that take a Manhattan mask off the pixels."""
    return _SENDING_S + (_FINISHING_STEPS if steps is None else steps) * _MOVING_STEP_S
