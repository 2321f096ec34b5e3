"""The names of a DXF file's layers, and the numbers that they stand for."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

import klayout.db as db

_NUMBERED = re.compile(r"L?(\d{1,9})(?:[D.](\d{1,9}))?(?:[_ ](.*))?", re.ASCII)


def numbered(name: str) -> db.LayerInfo | None:
    """The layer that a name such as 11, L11D0 or L11D0_metal stands for."""
    found = _NUMBERED.fullmatch(name)
    return db.LayerInfo(int(found[1]), int(found[2] or 0), found[3] or "") if found else None


def layer_infos(names: Iterable[str]) -> dict[str, db.LayerInfo]:
    """A layer for each name. Where two would get the same numbers or the same label, they keep their whole names."""
    infos = {name: numbered(name) or db.LayerInfo(name) for name in names}
    numbers, labels = (
        Counter((one.layer, one.datatype) for one in infos.values()),
        Counter(one.name for one in infos.values()),
    )
    for name, info in infos.items():
        if info.layer >= 0 and numbers[info.layer, info.datatype] > 1:
            infos[name] = db.LayerInfo(name)
        elif info.name and labels[info.name] > 1:
            info.name = name
    return infos
