"""Where a solve has got to, and how it takes a step."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from halolith_services.inference.solver.recipe import Adam, Momentum


@dataclass
class State:
    """All that the next step depends on."""

    step: int
    """Steps completed, over all stages."""
    logits: Tensor
    first_moment: Tensor
    second_moment: Tensor
    residual: Tensor
    """What the draft image last lacked. A scalar zero in a stage with no draft."""

    @classmethod
    def fresh(cls, step: int, logits: Tensor) -> State:
        return cls(step, logits.contiguous(), torch.zeros_like(logits), torch.zeros_like(logits), logits.new_zeros(()))

    def descend(self, gradient: Tensor, optimiser: Adam | Momentum, rate: float, step_in_stage: int) -> None:
        """The updates of `torch.optim.Adam` and `torch.optim.SGD`, in fewer passes over memory."""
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
