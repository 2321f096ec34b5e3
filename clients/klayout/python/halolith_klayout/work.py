"""Correct, Mend, Check and Tape out, each as a list of commands."""

from pathlib import Path
from typing import Callable, List, NamedTuple, Sequence

import pya

from halolith_klayout.overlay import Overlay

CHOSEN, WAIVED = "60001/0", "60002/0"
"""The layers that those chosen in the dialog are copied to, since they may have no numbers of their own."""
MASK = "1/0"


class Errand(NamedTuple):
    title: str
    arguments: Sequence[object]
    then: Callable[[], None]
    """Called once the command has succeeded."""


class Flags(NamedTuple):
    """The dialog's choices, by the commands that take them."""

    imaging: List[str]
    judging: List[str]
    correcting: List[str]


def write_copy(
    cell: pya.Cell, path: Path, chosen: Sequence[int], waived: Sequence[int] = (), whole: bool = True
) -> Path:
    """A copy of a cell as it stands in the editor. If it is `whole`, expressions find its numbered layers in it too."""
    layout, copy = cell.layout(), pya.Layout()
    copy.dbu = layout.dbu
    top, cells = copy.create_cell(cell.name), pya.CellMapping()
    cells.for_single_cell_full(top, cell)
    copies = [(one, pya.LayerInfo.from_string(CHOSEN)) for one in chosen if one not in waived]
    copies += [(one, pya.LayerInfo.from_string(WAIVED)) for one in waived]
    copies += [
        (one, layout.get_info(one)) for one in layout.layer_indexes() if whole and layout.get_info(one).layer >= 0
    ]
    for index, info in copies:
        mapping = pya.LayerMapping()
        mapping.map(index, copy.layer(info))
        top.copy_tree_shapes(cell, cells, mapping)
    copy.write(str(path))
    return path


def correcting(target: Path, mask: Path, flags: Flags, overlay: Overlay, then: Callable[[], None]) -> List[Errand]:
    """Checking follows, and does what the job's own check would."""
    every = [*flags.imaging, *flags.judging, *flags.correcting]
    arguments = ["optimize", target, "-o", mask, f"--mask-layer={MASK}", "--no-verify", *every]

    def show() -> None:
        then()
        overlay.show_mask(mask)

    return [Errand("Correcting", arguments, show), *checking(target, mask, MASK, flags, overlay)]


def checking(target: Path, mask: Path, layer: str, flags: Flags, overlay: Overlay) -> List[Errand]:
    markers, printed = target.with_name("hotspots.lyrdb"), target.with_name("print.oas")
    return [
        Errand(
            "Checking",
            ["evaluate", target, mask, f"--mask-layer={layer}", "--markers", markers, *flags.imaging, *flags.judging],
            lambda: overlay.show_hotspots(markers),
        ),
        Errand(
            "Printing",
            ["simulate", mask, f"--layer={layer}", "-o", printed, *flags.imaging],
            lambda: overlay.show_print(printed),
        ),
    ]


def taping_out(layout: Path, deck: Path, region: Sequence[str], overlay: Overlay) -> List[Errand]:
    """The masks go in a folder beside the deck, under its name."""
    folder = deck.with_name(f"{deck.stem}-masks")
    arguments = ["tapeout", layout, "--deck", deck, "-o", folder, *region]
    return [Errand("Taping out", arguments, lambda: overlay.show_hotspots(folder / "markers.lyrdb"))]
