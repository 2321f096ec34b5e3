"""The unit of a DXF file's lengths."""

from __future__ import annotations

from halolith.errors import require
from halolith_services.tiling.layouts.dxf.document import Document

UNITS_NM = {"nm": 1, "um": 1e3, "mm": 1e6, "cm": 1e7, "dm": 1e8, "m": 1e9, "å": 0.1}
UNITS_NM |= {"uin": 25.4, "mil": 25.4e3, "in": 25.4e6, "ft": 304.8e6, "yd": 914.4e6}
_INSUNITS = {1: "in", 2: "ft", 4: "mm", 5: "cm", 6: "m", 8: "uin", 9: "mil", 10: "yd", 11: "å", 12: "nm", 13: "um"}
_INSUNITS |= {14: "dm"}
_OTHER_NAMES = {"µm": "um", "μm": "um", "micron": "um", "inch": "in"}


def unit_of(document: Document, given: str) -> tuple[str, list[str]]:
    """The unit that is given, or else the one that the file states, and any warning of doubt."""
    if given:
        unit = _OTHER_NAMES.get(given.lower(), given.lower())
        require(unit in UNITS_NM, "layout.dxf_unit", f"there is no unit {given[:20]!r}: choose nm, um, mm, mil or in")
        return unit, []
    if not (code := document.header.get("$INSUNITS")):
        return "um", ["this DXF file states no unit, so its lengths are taken as µm: check its extent, or give --unit"]
    require(code in _INSUNITS, "layout.dxf_unit", f"the file's $INSUNITS of {code} is no unit for a mask: give one")
    told = f"this DXF file states its lengths in {_INSUNITS[code]}: if it was drawn in µm, give --unit um"
    return _INSUNITS[code], [told] * (_INSUNITS[code] != "um")
