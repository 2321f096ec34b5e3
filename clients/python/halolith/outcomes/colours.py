"""What decomposition gives back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from halolith.files import StrPath
from halolith.pictures.markers import Markers
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.colours import describe_colours


@dataclass(frozen=True)
class Decomposition:
    """A layer that has been shared among several exposures, and written."""

    summary: pb.Decomposition
    conflicts: Sequence[pb.Conflict]
    """All that are left, from the narrowest, each with the shapes that force it."""
    cell: str
    path: Path

    def __str__(self) -> str:
        return "\n".join(describe_colours(self.summary))

    def write_markers(self, path: StrPath) -> None:
        """The conflicts and the stitches, as a KLayout marker database (`.lyrdb`)."""
        (markers := Markers(self.cell)).add_colours(self.summary, self.conflicts)
        markers.write(path)
