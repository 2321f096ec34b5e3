"""The five things that flows are made of. A stage's signature says which it reads and which it makes."""

from __future__ import annotations

from typing import TypeVar

from halolith_services.tiling.calls.exposure import TilePrint
from halolith_services.tiling.flow.graph import Product
from halolith_services.tiling.maskfile.output_format import BlockRecords
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.tiles.target import Target
from halolith_services.tiling.verify.findings import TileFindings

__all__ = ["Findings", "Mask", "Print", "Records", "Target"]

Form = TypeVar("Form", covariant=True)


class Mask(Product[Form]):
    """A mask, in the form that it has at one point of its way.

    That is a `Raster` from the model, `Patches` to lay over those, `Moved` edges, a `Block` of finished polygons, or
    an `Excerpt`: all its polygons in a window, from a file or from records.
    """


class Records(Product[BlockRecords]):
    """A mask as runs of GDSII or OASIS records. End to end, they are its file."""


class Print(Product[TilePrint[Excerpt]]):
    """How a mask prints, at any dose and focus."""


class Findings(Product[TileFindings]):
    """What a check finds in some prints: their errors and their faults."""
