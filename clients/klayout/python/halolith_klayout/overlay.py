"""What is shown over the open layout. The layout itself is never changed."""

from pathlib import Path
from typing import List

import pya

_MASK_COLOUR, _PRINT_COLOUR, _HOTSPOT_COLOUR = 0x2B7BDE, 0xD7301F, 0x8E0EE0
_HOLLOW, _DOTTED = 1, 2  # KLayout's stipples
_PREFIX = "Halolith "


class Overlay:
    def __init__(self, view: pya.LayoutView) -> None:
        self.view = view
        self.markers: List[pya.Marker] = []

    def show_mask(self, path: Path) -> None:
        self._show("mask", path, _MASK_COLOUR, _DOTTED, width=1)

    def show_print(self, path: Path) -> None:
        self._show("print", path, _PRINT_COLOUR, _HOLLOW, width=2)

    def show_hotspots(self, path: Path) -> None:
        """As boxes, and in the marker browser."""
        found = pya.ReportDatabase(_PREFIX + "hotspots")
        found.load(str(path))
        for value in (value for item in found.each_item() for value in item.each_value() if value.is_box()):
            marker = pya.Marker(self.view)
            self.markers.append(marker)
            marker.set(value.box())
            marker.color, marker.line_width, marker.vertex_size = _HOTSPOT_COLOUR, 3, 0
        self.view.add_rdb(found)

    def clear(self) -> None:
        view = self.view
        while self.markers:
            self.markers.pop()._destroy()
        for index in reversed(range(view.num_rdbs())):
            if view.rdb(index).description.startswith(_PREFIX):
                view.remove_rdb(index)
        for index in reversed(range(view.cellviews())):
            if is_ours(view.cellview(index)):
                view.erase_cellview(index)

    def _show(self, name: str, path: Path, colour: int, stipple: int, width: int) -> None:
        view = self.view
        active, shown, levels = view.active_cellview().index(), view.box(), view.max_hier_levels
        index = view.load_layout(str(path), True)
        view.rename_cellview(_PREFIX + name, index)
        for layer in view.each_layer():
            if layer.cellview() == index:
                layer.name, layer.fill_color, layer.frame_color = _PREFIX + name, colour, colour
                layer.dither_pattern, layer.width = stipple, width
        view.set_active_cellview_index(active)
        view.max_hier_levels = max(levels, 2)  # a mask's repeats are cells
        view.zoom_box(shown)


def is_ours(cellview: pya.CellView) -> bool:
    return cellview.name.startswith(_PREFIX)
