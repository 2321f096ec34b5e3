"""KLayout's marker database, `.lyrdb`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from halolith.files import StrPath, atomic_write
from halolith.v1 import metrics_pb2 as pb
from halolith.v1 import tiling_pb2
from halolith.verdicts.checks import describe_place, title_of
from halolith.verdicts.colours import describe_conflict
from halolith.verdicts.hotspots import KINDS, describe, places

_HALF_SIDE_LIMITS = 2  # of a marker, in EPE limits
_CATEGORIES = {kind: known.name for kind, known in KINDS.items()} | {  # scripts select markers by these names
    pb.HOTSPOT_KIND_BREAK: "Break",
    pb.HOTSPOT_KIND_BRIDGE: "Bridge",
    pb.HOTSPOT_KIND_PRINTED_ASSIST: "Printed assist feature",
}
_CUT_EDGE = "At the cut edge of the region"
_WAIVED = "Waived"
_NOT_IN_A_NAME = re.compile(
    "[\x00-\x1f\ud800-\udfff\ufffe\uffff:]"
)  # XML lacks these, and KLayout parts names at a colon


class Markers:
    """A marker database that is being put together."""

    def __init__(self, cell: str) -> None:
        self._root, self._cell = Element("report-database"), _NOT_IN_A_NAME.sub("_", cell)
        _add(self._root, {"description": "Halolith hotspots and mask-rule violations", "top-cell": self._cell})
        self._categories, cells, self._items = (SubElement(self._root, one) for one in ("categories", "cells", "items"))
        _add(SubElement(cells, "cell"), {"name": self._cell})

    def add_mask(self, metrics: pb.Metrics, name: str = "") -> None:
        """A category for each kind of hotspot, under the mask's `name` if it has one, and an item for each hotspot."""
        categories, under = self._categories, f"'{name}'." * bool(name)
        if name:
            _add(own := SubElement(categories, "category"), {"name": name})
            categories = SubElement(own, "categories")
        for kind in (*_CATEGORIES.values(), _CUT_EDGE, _WAIVED):
            _add(SubElement(categories, "category"), {"name": kind})
        named = [(_CATEGORIES[spot.kind], spot) for spot in metrics.hotspots]
        named += [(_CUT_EDGE, spot) for spot in metrics.cut_edge.hotspots]
        for category, spot in named + [(_WAIVED, spot) for spot in metrics.waived.hotspots]:
            half_nm = _HALF_SIDE_LIMITS * metrics.epe_limit_nm
            self._add_item(f"{under}'{category}'", places(spot), half_nm, describe(spot), spot.count)

    def add_check(self, number: int, result: tiling_pb2.PrintCheckResult, half_nm: float) -> None:
        """A category for a check between two masks, and an item for each shape that fails it."""
        name = f"Check {number}, {title_of(result.check)}"
        _add(SubElement(self._categories, "category"), {"name": name})
        for place in result.places:
            self._add_item(f"'{name}'", [place], half_nm, describe_place(place), 1)

    def add_colours(
        self, found: tiling_pb2.Decomposition, conflicts: Sequence[tiling_pb2.Conflict], name: str = ""
    ) -> None:
        """An item for each conflict, with the outlines of the shapes that force it, and one for each listed stitch."""
        conflict, stitch = (kind + f" of {name}" * bool(name) for kind in ("Conflict", "Stitch"))
        for category in (conflict, stitch):
            _add(SubElement(self._categories, "category"), {"name": category})
        for one in conflicts:
            self._add_item(f"'{conflict}'", [one], found.min_space_nm / 2, describe_conflict(one), 1, one.shapes)
        for place in found.stitch_places:
            self._add_item(f"'{stitch}'", [place], found.min_space_nm / 2, "Stitch", 1)

    def write(self, path: StrPath) -> None:
        indent(self._root)
        with atomic_write(path) as file:
            file.write(tostring(self._root, "utf-8", xml_declaration=True))

    def _add_item(
        self,
        category: str,
        copies: Sequence[pb.Place | tiling_pb2.CheckedPlace | tiling_pb2.Conflict],
        half_nm: float,
        text: str,
        count: int,
        shapes: Sequence[tiling_pb2.Ring] = (),
    ) -> None:
        item = SubElement(self._items, "item")
        _add(item, {"category": category, "cell": self._cell, "visited": "false", "multiplicity": str(max(count, 1))})
        values = SubElement(item, "values")
        for at in copies:
            low, high = (f"{(at.x_nm + by) / 1000:.4f},{(at.y_nm + by) / 1000:.4f}" for by in (-half_nm, half_nm))
            _add(values, {"value": f"box: ({low};{high})"})
        for ring in shapes:
            points = (f"{x / 1000:.6f},{y / 1000:.6f}" for x, y in zip(ring.xy_nm[::2], ring.xy_nm[1::2], strict=True))
            _add(values, {"value": f"polygon: ({';'.join(points)})"})
        _add(values, {"value": f"text: '{text}'"})


def write_markers(path: StrPath, metrics: pb.Metrics, cell: str) -> None:
    """The markers of one mask, with a box round each copy of each hotspot."""
    (markers := Markers(cell)).add_mask(metrics)
    markers.write(path)


def _add(parent: Element, texts: dict[str, str]) -> None:
    for name, text in texts.items():
        SubElement(parent, name).text = text
