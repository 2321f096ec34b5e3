"""Where a solve has got to, and how it takes a step."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from halolith_services.inference.solver.recipe import Adam, Momentum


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
        return cls(step, logits.contiguous(), torch.zeros_like(logits), torch.zeros_like(logits), logits.new_zeros(()))

    def descend(self, gradient: Tensor, optimiser: Adam | Momentum, rate: float, step_in_stage: int) -> None:
        """Take one optimiser step on the logits, in place.

        Adam overwrites `gradient`. The updates are those of `torch.optim.Adam` and `torch.optim.SGD`, in fewer passes
        over memory.
        """
        if isinstance(optimiser, Momentum):
            self.logits.sub_(self.first_moment.mul_(optimiser.decay).add_(gradient), alpha=rate)
        else:
            self.first_moment.lerp_(gradient, 1 - optimiser.beta1)
            self.second_moment.lerp_(gradient.mul_(gradient), 1 - optimiser.beta2)
            first_bias = 1 - optimiser.beta1 ** (step_in_stage + 1)
            root_bias = (1 - optimiser.beta2 ** (step_in_stage + 1)) ** 0.5
            spread = torch.sqrt(self.second_moment, out=gradient).add_(optimiser.epsilon * root_bias)
            self.logits.addcdiv_(self.first_moment, spread, value=-rate * root_bias / first_bias)
        self.step += 1
