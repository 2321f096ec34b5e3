"""Where a solve has got to, and how it takes a step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from halolith_services.compiled.descent import AdamStep, adam
from halolith_services.inference.solver.recipe import Adam, Momentum
from halolith_services.optics.paths import (
    Array,
    copied,
    is_compiled,
    like,
    namespace,
    torch,
)


@dataclass
class State:
    """A solve between two steps: the mask's logits, the optimiser's moments, and all else that the next step needs."""

    step: int
    """Steps completed, over all stages."""
    logits: Array
    first_moment: Array
    second_moment: Array
    residual: Array
    """The full image less the draft image, as last measured. A scalar zero in a recipe stage with no draft."""

    @classmethod
    def fresh(cls, step: int, logits: Array) -> State:
        """A state at `step` with these logits, and with the moments and the residual at zero."""
        logits, xp = copied(logits), namespace(logits)
        return cls(step, logits, xp.zeros_like(logits), xp.zeros_like(logits), like(np.zeros(()), logits))

    def descend(self, gradient: Array, optimiser: Adam | Momentum, rate: float, step_in_stage: int) -> None:
        """Take one optimiser step on the logits, in place.

        Adam overwrites `gradient`. The updates are those of `torch.optim.Adam` and `torch.optim.SGD`, in fewer passes
        over memory.
        """
        if isinstance(optimiser, Momentum):
            self.first_moment *= optimiser.decay
            self.first_moment += gradient
            self.logits -= self.first_moment * rate
        elif is_compiled(self.logits):
            step = AdamStep(*optimiser.numbers(rate, step_in_stage))
            adam(self.logits.ravel(), self.first_moment.ravel(), self.second_moment.ravel(), gradient.ravel(), step)
        else:
            first_share, second_share, epsilon, size = optimiser.numbers(rate, step_in_stage)
            self.first_moment.lerp_(gradient, first_share)
            self.second_moment.lerp_(gradient.mul_(gradient), second_share)
            spread = torch.sqrt(self.second_moment, out=gradient).add_(epsilon)
            self.logits.addcdiv_(self.first_moment, spread, value=-size)
        self.step += 1
