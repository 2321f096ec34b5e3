"""The settings that every user of the solver has."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from halolith_services.inference.model import ModelSettings
from halolith_services.process.node import MAX_CORNERS, NOMINAL, ProcessCorner, ProcessNodeConfig

Corner = tuple[PositiveFloat, float] | tuple[PositiveFloat, float, PositiveFloat]


class WindowSettings(ModelSettings):
    process_window: bool = True
    """Optimise over dose and focus corners, and not at nominal alone."""
    corners: Annotated[tuple[Corner, ...], Field(min_length=1, max_length=MAX_CORNERS)] | None = None
    """The corners, as [[dose, defocus_nm, weight], ...]; the weight may be left out. By default, the node's."""

    def window(self, node: ProcessNodeConfig) -> tuple[ProcessCorner, ...]:
        """The corners to optimise over."""
        if not self.process_window:
            return (NOMINAL,)
        return tuple(ProcessCorner(*corner) for corner in self.corners) if self.corners else node.process_window

    def band(self, node: ProcessNodeConfig) -> tuple[ProcessCorner, ...]:
        """The corners that bound the PV band: none if there is nothing to vary, and nominal only if needed."""
        others = tuple(corner for corner in self.window(node) if (corner.dose, corner.defocus_nm) != (1, 0))
        return (NOMINAL, *others) if len(others) == 1 else others


class SolverSettings(WindowSettings):
    checkpoint_dir: Path | None = None
    """A folder to save checkpoints in."""
    save_freq: PositiveInt = 50
    """Steps between checkpoints."""
    resume_from: Path | None = None
    """A checkpoint, or a folder of them, to go on from."""
    compile_forward: bool = False
    """Run the forward model through torch.compile."""
