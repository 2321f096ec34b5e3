"""Opening a layout file, whatever it is called."""

from __future__ import annotations

import gzip
import re
import tempfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import klayout.db as db

from halolith.errors import InputError, require
from halolith.files import decode_text
from halolith.v1 import tiling_pb2 as pb
from halolith.wire import file_chunks
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts import images
from halolith_services.tiling.layouts.glp import looks_like_glp, read_glp
from halolith_services.tiling.layouts.origins import origin_in

_GZIP = b"\x1f\x8b"
_GDSII = b"\x00\x06\x00\x02"
_OASIS = b"%SEMI-OASIS"
_MAX_TEXT_BYTES = 64 << 20
_MAX_PACKING = 200  # real layouts shrink up to about 50 times
_ALWAYS_UNPACKED_BYTES = 64 << 20


@dataclass(frozen=True)
class Reading:
    layout: db.Layout
    origin: pb.MaskOrigin | None = None
    warnings: list[str] = field(default_factory=list)


def read_layout(file: IO[bytes], limits: Limits, image_pixel_nm: float | None = None, whole: bool = False) -> Reading:
    """GDSII, OASIS, GLP or a picture, gzipped or not, told apart by content. Only `whole` has texts and properties."""
    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
        path = Path(folder, "layout")
        _unpack(file, path, limits)
        with path.open("rb") as plain:
            head = plain.read(4096)
        require(head, "layout", "the layout file is empty")
        if head.startswith((_GDSII, _OASIS)):
            layout, origin = _read_binary(path, whole), origin_in(path)
            return Reading(layout, origin if origin and layout.has_cell(origin.cell) else None)
        if head.startswith(images.SIGNATURES):
            return Reading(images.read_image(path, head.startswith(images.NPY), image_pixel_nm))
        require(
            looks_like_glp(decode_text(head)) and path.stat().st_size <= _MAX_TEXT_BYTES,
            "layout",
            "the file is not GDSII, OASIS, GLP (up to 64 MiB), PNG, TIFF or NPY",
        )
        return Reading(read_glp(decode_text(path.read_bytes())))


def _unpack(file: IO[bytes], path: Path, limits: Limits) -> None:
    zipped = file.read(2) == _GZIP
    file.seek(0)
    with path.open("wb") as plain:
        try:
            for data in file_chunks(gzip.open(file) if zipped else file):  # type: ignore[arg-type]  # noqa: SIM115
                size = plain.tell() + len(data)
                require(
                    size <= limits.unpacked_bytes,
                    "layout",
                    f"the file unpacks to more than {limits.unpacked_bytes:,} bytes, which is this server's limit",
                )
                require(
                    size <= max(_MAX_PACKING * file.tell(), _ALWAYS_UNPACKED_BYTES),
                    "layout",
                    f"the file unpacks to more than {_MAX_PACKING} times its size: if it is a layout, unpack it first",
                )
                plain.write(data)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"the gzip file is damaged or cut short: {error}", "layout") from None


def _read_binary(path: Path, whole: bool) -> db.Layout:
    options = db.LoadLayoutOptions()
    options.text_enabled = options.properties_enabled = whole
    options.warn_level = 0
    layout = db.Layout(False)  # not editable, so arrays stay arrays
    try:
        layout.read(str(path), options)
    except (RuntimeError, UnicodeError) as error:
        require(
            "topological_sort" not in str(error),
            "layout",
            "a cell holds itself, directly or through others: break the loop",
        )
        cause = re.sub(r",? in file:.*| in Layout\.read", "", str(error))
        raise InputError(f"the layout file is damaged or cut short: {cause}", "layout") from None
    return layout
