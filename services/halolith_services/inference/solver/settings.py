"""The settings that the models built on the solver share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from halolith_services.inference.model import ModelSettings
from halolith_services.process.node import MAX_CORNERS, NOMINAL, ProcessCorner, ProcessNodeConfig

Corner = tuple[PositiveFloat, float] | tuple[PositiveFloat, float, PositiveFloat]


class WindowSettings(ModelSettings):
    """The settings that choose the process corners to optimise over."""

    process_window: bool = True
    """Optimise over dose and focus corners, and not at nominal alone."""
    corners: Annotated[tuple[Corner, ...], Field(min_length=1, max_length=MAX_CORNERS)] | None = None
    """The corners, as [[dose, defocus_nm, weight], ...]; the weight may be left out. By default, the node's."""

    def window(self, node: ProcessNodeConfig) -> tuple[ProcessCorner, ...]:
        """The process corners to optimise over: those given, or the node's, or with no process window only nominal."""
        if not self.process_window:
            return (NOMINAL,)
        return tuple(ProcessCorner(*corner) for corner in self.corners) if self.corners else node.process_window

    def band(self, node: ProcessNodeConfig) -> tuple[ProcessCorner, ...]:
        """The process corners that bound the PV band: those of `window` that are not nominal.

        There are none if nothing varies. If there is only one, nominal is added as the band's other side.
        """
        others = tuple(corner for corner in self.window(node) if (corner.dose, corner.defocus_nm) != (1, 0))
        return (NOMINAL, *others) if len(others) == 1 else others


class SolverSettings(WindowSettings):
    """The settings of every gradient model: its process corners, its checkpoints and compiling."""

    checkpoint_dir: Path | None = None
    """A folder to save checkpoints in."""
    save_freq: PositiveInt = 50
    """Steps between checkpoints."""
    resume_from: Path | None = None
    """A checkpoint, or a folder of them, to go on from."""
    compile_forward: bool = False
    """Run the forward model through torch.compile."""
