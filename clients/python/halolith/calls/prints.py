"""Prints to calibrate on, and the folder that holds them."""

from __future__ import annotations

import difflib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from halolith.errors import require
from halolith.files import StrPath, read_toml
from halolith.formats.gauge_columns import DOSES
from halolith.options import LayoutLike

_EXPOSURE = "exposure.toml"
_KEYS = ("dose", "defocus_nm", "defocus_um", "pixel_nm", "near_um")


@dataclass(frozen=True)
class WaferPrint:
    """A mask, and how it printed: as shapes in the mask's coordinates, or as a picture of any part."""

    mask: LayoutLike
    printed: LayoutLike
    dose: float = 1.0
    """A factor on the nominal dose."""
    defocus_nm: float = 0.0
    pixel_nm: float | None = None
    """The scale of the picture, if that is not `Options.pixel_nm`."""
    near_um: tuple[float, float] | None = None
    """A point near the picture's centre, where the mask is large or repeats."""


Print = WaferPrint
"""Its name in the SDK."""


def read_prints(folder: StrPath, nominal_dose: float | None = None) -> dict[str, WaferPrint]:
    """The print in each sub-folder, by its name. A folder that holds the files itself is one such."""
    require(Path(folder).is_dir(), "prints", f"there is no folder {folder}")
    inner = sorted(one for one in Path(folder).iterdir() if one.is_dir() and not one.name.startswith((".", "__")))
    return {one.name: _print_in(one, nominal_dose) for one in inner or [Path(folder)]}


def _print_in(folder: Path, nominal_dose: float | None) -> WaferPrint:
    mask, printed, exposure = (
        sorted(path for path in folder.iterdir() if path.name.lower().startswith(stem))
        for stem in ("mask.", "print.", _EXPOSURE)
    )
    require(
        len(mask) == len(printed) == 1,
        "prints",
        f"{folder} must hold one mask.* and one print.*, and has {len(mask)} and {len(printed)}",
    )
    keys = _exposure(exposure[0]) if exposure else {}
    dose = keys["dose"] / (nominal_dose or 1) if "dose" in keys else 1
    cure = "check --nominal-dose" if nominal_dose else "give a factor such as 1.05, or give --nominal-dose"
    require(DOSES[0] <= dose <= DOSES[1], "prints", f"{folder}: the dose is {dose:g} times the nominal: {cure}")
    defocus_nm, near_um = keys.get("defocus_nm", 1000 * keys.get("defocus_um", 0)), keys.get("near_um")
    return WaferPrint(mask[0], printed[0], dose, defocus_nm, keys.get("pixel_nm"), near_um and (near_um[0], near_um[1]))


def _exposure(path: Path) -> dict[str, Any]:
    keys = read_toml(path)
    for key, value in keys.items():
        guess = "".join(f" (did you mean {one}?)" for one in difflib.get_close_matches(key, _KEYS, 1, 0.5))
        require(key in _KEYS, "prints", f"{path} has the key {key!r}{guess}: it takes {', '.join(_KEYS)}")
        numbers = value if key == "near_um" and isinstance(value, list) else [value]
        sound = all(type(one) in (int, float) and math.isfinite(one) for one in numbers)
        wanted = "[x, y]" if key == "near_um" else "a number"
        require(sound and len(numbers) == 1 + (key == "near_um"), "prints", f"{path}: {key} must be {wanted}")
    require(not {"defocus_nm", "defocus_um"} <= keys.keys(), "prints", f"{path} gives the defocus twice: keep one")
    return keys
