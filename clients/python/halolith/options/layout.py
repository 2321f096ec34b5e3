"""What to work on."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from numpy.typing import NDArray

from halolith.files import StrPath
from halolith.formats.cells import Cell, is_cell
from halolith.options.declaring import Declared, declared, fill, flags_of, well_typed
from halolith.options.forms import BOX_UM, LAYERS, Form
from halolith.v1 import tiling_pb2 as pb

_LAYOUT = "Layout"


@dataclass(frozen=True)
class Layout:
    """One layer of one cell, of a file or in memory; or an array from 0 to 1, whose pixel is `Options.pixel_nm`."""

    source: StrPath | NDArray[Any] | Cell
    layer: Annotated[
        str | tuple[int, int] | None,
        Declared(
            "layer", _LAYOUT, "As 11/0, 11/*, a name or an expression. Needed if several hold shapes.", form=LAYERS
        ),
    ] = None
    cell: Annotated[str | None, Declared("cell", _LAYOUT, "Needed if there are several top cells.")] = None
    region_um: Annotated[
        tuple[float, float, float, float] | None,
        Declared("region", _LAYOUT, "Work on this area alone, in µm. Shapes beyond count as neighbours.", form=BOX_UM),
    ] = None
    unit: Annotated[
        str | None,
        Declared("dxf_unit", _LAYOUT, "Of the lengths in a DXF file.", "the file's", Form("nm|um|mm|mil|in")),
    ] = None
    reduction: float | tuple[float, float] | None = None
    """For a mask that has lost its note: how many times the wafer's scale it is at, or that along x and along y."""
    mirror: bool = False
    """For such a mask: whether x is negated."""
    names: Mapping[str, str] | None = field(default=None, hash=False)
    """Names for expressions to use, each with the layer or the expression that it stands for."""

    @classmethod
    def of(cls, layout: LayoutLike) -> Layout:
        return layout if isinstance(layout, Layout) else cls(layout)

    @property
    def name(self) -> str:
        if isinstance(self.source, str | os.PathLike):
            return Path(self.source).name
        return f"{getattr(self.source, 'name', 'layout')}.gds" if is_cell(self.source) else "array"

    def flags(self) -> list[str]:
        """As the command line takes them."""
        return [*flags_of(self), *["--reticle"] * bool(self.reduction), *["--mirror"] * self.mirror]

    def selection(self, layout_id: str, pixel_nm: float | None) -> pb.LayoutSelection:
        """The message that chooses it, once its file is stored."""
        reduction = [self.reduction] if isinstance(self.reduction, int | float) else self.reduction
        with well_typed("pixel_nm, reduction, mirror or names"):
            selection = pb.LayoutSelection(
                layout_id=layout_id,
                image_pixel_nm=pixel_nm,
                reduction=reduction,
                mirrored=self.mirror,
                layer_names=self.names,
            )
        for name, option in declared(Layout).items():
            fill(selection, option.into, option, getattr(self, name))
        return selection


LayoutLike = Layout | StrPath | NDArray[Any] | Cell
