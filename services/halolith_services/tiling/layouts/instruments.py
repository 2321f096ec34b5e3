"""The size of a pixel, as electron microscopes state it in their TIFF files."""

from __future__ import annotations

import re
from collections.abc import Mapping

_ZEISS, _FEI = (34118, 34119), (34682, 34680)
_ZEISS_WIDTH_PX = 1024  # its plain "Pixel Size" is that of a picture so wide
_NUMBER = r"([0-9]+(?:[.,][0-9]*)?(?:[eE][+-]?[0-9]+)?)"
_NM = {"p": 1e-3, "n": 1, "m": 1e6}  # by the unit's first letter. Each code page has its own bytes for µ


def stated_pixel_nm(tags: Mapping[int, object], width_px: int) -> float | None:
    """The pixel that a Zeiss or an FEI instrument has stated in the tags of a picture of this width, if one has."""
    for name, scale in (("Image Pixel Size", 1), ("Pixel Size", _ZEISS_WIDTH_PX / width_px)):
        if found := re.search(rf"^{name} *= *{_NUMBER} *(\S{{1,2}})m\b", _text(tags, _ZEISS), re.MULTILINE):
            return float(found[1].replace(",", ".")) * _NM.get(found[2], 1e3) * scale
    stated = dict(re.findall(rf"^(PixelWidth|ResolutionX) *= *{_NUMBER}", _text(tags, _FEI), re.MULTILINE))
    if "PixelWidth" in stated and stated.get("ResolutionX", str(width_px)) == str(width_px):  # or it has been resized
        return float(stated["PixelWidth"].replace(",", ".")) * 1e9
    return None


def _text(tags: Mapping[int, object], numbers: tuple[int, ...]) -> str:
    values = (tags.get(number, "") for number in numbers)
    parts = (part for value in values for part in (value if isinstance(value, tuple) else (value,)))
    texts = (part.decode("latin-1") if isinstance(part, bytes) else str(part) for part in parts)
    return "\n".join(texts).replace("\0", "").replace("\r", "\n")
