"""Where a solve has got to, and how it takes a step."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from halolith_services.compiled.descent import AdamStep, adam
from halolith_services.inference.solver.recipe import Adam, Momentum
from halolith_services.optics.paths import is_compiled


@dataclass
class State:
    """A solve between two steps: the mask's logits, the optimiser's moments, and all else that the next step needs."""

    step: int
    """Steps completed, over all stages."""
    logits: Tensor
    first_moment: Tensor
    second_moment: Tensor
    residual: Tensor
    """The full image less the draft image, as last measured. A scalar zero in a recipe stage with no draft."""

    @classmethod
    def fresh(cls, step: int, logits: Tensor) -> State:
        """A state at `step` with these logits, and with the moments and the residual at zero."""
        logits = logits.contiguous()
        return cls(step, logits, torch.zeros_like(logits), torch.zeros_like(logits), logits.new_zeros(()))

    def descend(self, gradient: Tensor, optimiser: Adam | Momentum, rate: float, step_in_stage: int) -> None:
        """Take one optimiser step on the logits, in place.

        Adam overwrites `gradient`. The updates are those of `torch.optim.Adam` and `torch.optim.SGD`, in fewer passes
        over memory.
        """
        if isinstance(optimiser, Momentum):
            self.logits.sub_(self.first_moment.mul_(optimiser.decay).add_(gradient), alpha=rate)
        elif is_compiled(self.logits):
            rows = (one.view(-1).numpy() for one in (self.logits, self.first_moment, self.second_moment, gradient.contiguous()))
            adam(*rows, step=AdamStep(*optimiser.numbers(rate, step_in_stage)))  # type: ignore[misc]
        else:
            first_share, second_share, epsilon, size = optimiser.numbers(rate, step_in_stage)
            self.first_moment.lerp_(gradient, first_share)
            self.second_moment.lerp_(gradient.mul_(gradient), second_share)
            spread = torch.sqrt(self.second_moment, out=gradient).add_(epsilon)
            self.logits.addcdiv_(self.first_moment, spread, value=-size)
        self.step += 1
