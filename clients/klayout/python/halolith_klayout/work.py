"""Correct and Check, each as a list of commands."""

from pathlib import Path
from typing import Callable, List, NamedTuple, Sequence

import pya

from halolith_klayout.overlay import Overlay

_DRAWN, _WAIVED = pya.LayerInfo(1, 0), pya.LayerInfo(2, 0)
WAIVING = "--waive=2/0"


class Errand(NamedTuple):
    title: str
    arguments: Sequence[object]
    then: Callable[[], None]
    """Called once the command has succeeded."""


def write_layers(cell: pya.Cell, layers: Sequence[int], path: Path, waived: Sequence[int] = ()) -> Path:
    """A copy of a cell as it stands in the editor, with all of `layers` on one, and those `waived` on another."""
    copy = pya.Layout()
    copy.dbu = cell.layout().dbu
    top, cells, mapping = copy.create_cell(cell.name), pya.CellMapping(), pya.LayerMapping()
    cells.for_single_cell_full(top, cell)
    for layer in (*layers, *waived):
        mapping.map(layer, copy.layer(_WAIVED if layer in waived else _DRAWN))
    top.copy_tree_shapes(cell, cells, mapping)
    copy.write(str(path))
    return path


def correcting(target: Path, mask: Path, model: str, flags: Sequence[str], overlay: Overlay) -> List[Errand]:
    """Checking follows, and does what the job's own check would."""
    arguments = ["optimize", target, "-o", mask, f"--model={model}", "--no-verify", *flags]
    return [Errand("Correcting", arguments, lambda: overlay.show_mask(mask)), *checking(target, mask, flags, overlay)]


def checking(target: Path, mask: Path, flags: Sequence[str], overlay: Overlay) -> List[Errand]:
    markers, printed = target.with_name("hotspots.lyrdb"), target.with_name("print.oas")
    unwaived = [flag for flag in flags if flag != WAIVING]
    return [
        Errand(
            "Checking",
            ["evaluate", target, mask, "--mask-layer=1/0", "--markers", markers, *flags],
            lambda: overlay.show_hotspots(markers),
        ),
        Errand(
            "Printing", ["simulate", mask, "--layer=1/0", "-o", printed, *unwaived], lambda: overlay.show_print(printed)
        ),
    ]
