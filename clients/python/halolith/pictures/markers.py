"""KLayout's marker database, `.lyrdb`."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from halolith.files import StrPath, atomic_write
from halolith.v1 import metrics_pb2 as pb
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


def write_markers(path: StrPath, metrics: pb.Metrics, cell: str) -> None:
    """A category for each kind of hotspot, an item for each hotspot, and a box round each of its copies."""
    cell = _NOT_IN_A_NAME.sub("_", cell)
    root = Element("report-database")
    _add(root, {"description": "Halolith hotspots and mask-rule violations", "top-cell": cell})
    categories, cells, items = (SubElement(root, name) for name in ("categories", "cells", "items"))
    for name in (*_CATEGORIES.values(), _CUT_EDGE, _WAIVED):
        _add(SubElement(categories, "category"), {"name": name})
    _add(SubElement(cells, "cell"), {"name": cell})

    half_nm = _HALF_SIDE_LIMITS * metrics.epe_limit_nm
    named = [(_CATEGORIES[spot.kind], spot) for spot in metrics.hotspots]
    named += [(_CUT_EDGE, spot) for spot in metrics.cut_edge.hotspots]
    for category, spot in named + [(_WAIVED, spot) for spot in metrics.waived.hotspots]:
        item = SubElement(items, "item")
        _add(item, {"category": f"'{category}'", "cell": cell, "visited": "false"})
        _add(item, {"multiplicity": str(max(spot.count, 1))})
        values = SubElement(item, "values")
        for at in places(spot):
            low, high = (f"{(at.x_nm + by) / 1000:.4f},{(at.y_nm + by) / 1000:.4f}" for by in (-half_nm, half_nm))
            _add(values, {"value": f"box: ({low};{high})"})
        _add(values, {"value": f"text: '{describe(spot)}'"})
    indent(root)
    with atomic_write(path) as file:
        file.write(tostring(root, "utf-8", xml_declaration=True))


def _add(parent: Element, texts: dict[str, str]) -> None:
    for name, text in texts.items():
        SubElement(parent, name).text = text
