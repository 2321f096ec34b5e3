"""All that inference does only so that a checkpoint of an earlier release goes on as it began.

The tiler's part, which is to cut and rasterise targets as release 0.1 did, is in its own `earlier_releases`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from safetensors import SafetensorError, safe_open

from halolith_services.inference.solver.recipe import Effort, Recipe
from halolith_services.process.node import ProcessNodeConfig

Objective = Literal["edges", "area"]

_RECIPE_REVISION = 3  # of the default model. Raise it when its recipe is retuned, and keep the old one here


@dataclass(frozen=True)
class Beginning:
    """What a run began with, as its checkpoints record it. A new run begins with today's."""

    revision: int = _RECIPE_REVISION
    """That of the default model's recipe. The first had only the area objective, and a receptive field of 64 px."""
    rasteriser: str = "2"
    """The one that made the targets which the checkpoints are named for. Release 0.1 had the first."""

    @classmethod
    def of(cls, resume_from: Path | None) -> Beginning:
        """That of a checkpoint, or of the newest in a folder. One that cannot be read is refused when it is loaded."""
        if resume_from is None:
            return cls()
        try:
            saved = resume_from.glob("*.safetensors") if resume_from.is_dir() else [resume_from]
            with safe_open(max(saved, key=lambda one: one.stat().st_mtime), "np") as file:
                marks: dict[str, str] = file.metadata() or {}
            return cls(int(marks.get("revision", 1)), marks.get("rasteriser", "1")) if marks else cls()
        except (OSError, SafetensorError, ValueError):
            return cls()

    @property
    def has_earlier_targets(self) -> bool:
        """Whether the tiler must make the targets as release 0.1 did."""
        return self.rasteriser == "1"

    @property
    def keeps_first_footprint(self) -> bool:
        """Whether the default model has the footprint of any gradient model, as it first had."""
        return self.revision == 1

    def default_recipe(
        self,
        today: Callable[[Objective | None], Recipe],
        objective: Objective | None,
        node: ProcessNodeConfig,
        effort: Effort,
        iterations: int | None,
    ) -> Recipe:
        """The default model's recipe as the run began with it, from the one that it has `today` for an objective."""
        recipe = today(objective or ("area" if self.revision == 1 else None))
        if self.revision == 2 and objective == "edges" and node.kernel_tables:
            if effort == "default":
                shaping = replace(recipe.stages[0], steps=iterations or 56, draft_pairs=8)
                settling = replace(recipe.settling, stage=replace(recipe.settling.stage, steps=48, draft_pairs=8))
                recipe = replace(recipe, stages=(shaping,), settling=settling)
            recipe = recipe.with_window_scaled(1.5)
        return replace(recipe, revision=self.revision)
