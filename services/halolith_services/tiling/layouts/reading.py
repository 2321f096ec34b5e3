"""Reading a file of any supported format, which is told from its content and not from its name.

No file is read here until it has been through a trial in another process.
"""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO

import klayout.db as db

from halolith.errors import InputError, require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.isolation import KilledError, isolated
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.machine import usable_memory_bytes
from halolith_services.tiling.layouts import images, trial
from halolith_services.tiling.layouts.native import Cells, read_natively
from halolith_services.tiling.layouts.origins import origin_in

_FLOODED = "the file needs too much memory for its size, or for this machine: save it again, or only a part of it"
_SLOW = "the file took far too long to read for its size: save it again as GDSII or OASIS, or only a part of it"

_trial = isolated(trial.__name__)
_room = threading.Semaphore(max(usable_memory_bytes() // 2 // Limits.reading_bytes, 2))  # if all flood at once


@dataclass(frozen=True)
class Reading(Cells):
    """A layout as read from a file, with its origin if it is a mask that Halolith wrote."""

    origin: pb.MaskOrigin | None = None


def read_layout(
    file: IO[bytes], limits: Limits, image_pixel_nm: float | None = None, whole: bool = False, dxf_unit: str = ""
) -> Reading:
    """Unpack and read a layout file.

    `image_pixel_nm` is the pixel size if the file is a picture, and `dxf_unit` replaces the unit that a DXF file
    states. With `whole`, the layout keeps its texts, properties, paths and names as they are.
    """
    with _tried(file, limits, whole, dxf_unit) as tried:
        if tried.kind != "polygons":
            return Reading(images.read_image(Path(tried.path), tried.kind == "array", image_pixel_nm))
        cells, origin = read_natively(Path(tried.path), whole), origin_in(Path(tried.path))
    for index in cells.layout.layer_indexes() if tried.layers else ():
        layer, datatype, name = (tried.layers or [])[cells.layout.get_info(index).layer]
        cells.layout.set_info(index, db.LayerInfo(layer, datatype, name) if layer >= 0 else db.LayerInfo(name))
    origin = origin if origin and cells.layout.has_cell(origin.cell) else None
    return Reading(cells.layout, tried.warnings + cells.warnings, cells.raw_names, origin)


def read_picture(file: IO[bytes], limits: Limits) -> images.Picture | None:
    """The grey levels of a PNG, TIFF or JPEG file. None for a file of any other format that can be read."""
    with _tried(file, limits) as tried:
        return images.read_picture(Path(tried.path)) if tried.kind == "picture" else None


@contextmanager
def _tried(file: IO[bytes], limits: Limits, whole: bool = False, dxf_unit: str = "") -> Iterator[trial.Tried]:
    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
        with (path := Path(folder, "0")).open("wb") as copy:
            shutil.copyfileobj(file, copy)
        bounds = limits.unpacked_bytes, limits.reading_s, limits.reading_bytes, usable_memory_bytes() * 3 // 4
        try:
            with _room:
                answer = _trial(asdict(trial.Request(str(path), whole, dxf_unit, *bounds)))
        except KilledError as error:
            require(error.cause != "memory", "layout", _FLOODED)
            require(error.cause != "time", "layout", _SLOW)
            crashed = f"the file crashed its reader ({error.name}), so it is probably damaged: save it again"
            raise InputError(crashed, "layout") from None
        if "errno" in answer:
            raise OSError(answer["errno"], os.strerror(answer["errno"]))
        if "refused" in answer:
            raise InputError(answer["refused"], answer["field"])
        require("flooded" not in answer, "layout", _FLOODED)
        yield trial.Tried(**answer)
