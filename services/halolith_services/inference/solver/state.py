"""Where a solve has got to, and how it takes a step."""

from __future__ import annotations

from dataclasses import dataclass

from halolith_services.backends.choice import backend_of, copied, namespace, zero_like
from halolith_services.backends.interface import Array
from halolith_services.compiled.formulas import AdamStep
from halolith_services.inference.solver.recipe import Adam, Momentum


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
        return cls(step, logits, xp.zeros_like(logits), xp.zeros_like(logits), zero_like(logits))

    def descend(self, gradient: Array, optimiser: Adam | Momentum, rate: float, step_in_stage: int) -> None:
        """Take one optimiser step on the logits, in place, as `torch.optim.Adam` or `torch.optim.SGD` would."""
        if isinstance(optimiser, Momentum):
            self.first_moment *= optimiser.decay
            self.first_moment += gradient
            self.logits -= self.first_moment * rate
        else:
            step = AdamStep(*optimiser.numbers(rate, step_in_stage))
            backend_of(gradient).adam(self.logits, self.first_moment, self.second_moment, gradient, step)
        self.step += 1
