"""Reading a layout file of any supported format, which is told from its content and not from its name."""

from __future__ import annotations

import os
import re
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import klayout.db as db

from halolith.errors import InputError, require
from halolith.files import decode_text
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts import images
from halolith_services.tiling.layouts.glp import looks_like_glp, read_glp
from halolith_services.tiling.layouts.oddities import readable_names, rounded_paths, undefined_cells
from halolith_services.tiling.layouts.origins import origin_in
from halolith_services.tiling.layouts.packing import Allowance, check_oasis, unpacked

_GDSII = b"\x00\x06\x00\x02"
_OASIS = b"%SEMI-OASIS"
_BINARY_DXF = b"AutoCAD Binary DXF"
_DXF = re.compile(r"\s*(999\s*\n.*\n\s*)*0\s*\n\s*SECTION\b")
_CIF = re.compile(r"\s*(\((?:[^()]|\([^()]*\))*\)\s*;?\s*)*(DS\s*\d|L\s*\w+\s*;)")
_NAMES_OTHER_FILES = re.compile("pcb-project|BEGIN +MALY")  # KLayout would take these for formats that do
_MAX_TEXT_BYTES = 64 << 20
_MAX_REMARKS = 5
_OTHER_FILES = {
    rb"%PDF": "a PDF",
    rb"\xff\xd8\xff": "a JPEG picture",
    rb"GIF8": "a GIF picture",
    rb"BM....\0\0\0\0": "a BMP picture",
    rb"AC10\d\d": "an AutoCAD DWG drawing",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!": "a RAR archive",
    rb"\x28\xb5\x2f\xfd": "packed with zstd",
    rb"\x1f\x8b|\xfd7zXZ|BZh|PK\x03\x04": "packed twice over",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"(?i).*<svg": "an SVG drawing",
    rb"(?i).*<html": "a web page",
    rb".*%FS[LT][AI]X": "a Gerber file",
    rb".*\bDESIGN \S+ ;": "a DEF file",
    rb".*\bMACRO \S+": "a LEF file",
    rb"magic\s": "a Magic cell",
}

_printing = threading.Lock()


@dataclass(frozen=True)
class Reading:
    """A layout as read from a file, with any warnings, and its origin if it is a mask that Halolith wrote."""

    layout: db.Layout
    origin: pb.MaskOrigin | None = None
    warnings: list[str] = field(default_factory=list)
    raw_names: dict[str, bytes] = field(default_factory=dict)
    """The bytes of each cell name that is not UTF-8 in the file, keyed by the cell's name in `layout`."""


def read_layout(file: IO[bytes], limits: Limits, image_pixel_nm: float | None = None, whole: bool = False) -> Reading:
    """Unpack and read a layout file, whose format is told from its content.

    `image_pixel_nm` is the pixel size if the file is a picture. With `whole`, the layout keeps its texts, properties,
    paths and names as they are.
    """
    allowance = Allowance(file.seek(0, os.SEEK_END), limits.unpacked_bytes)
    file.seek(0)
    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
        path = unpacked(file, Path(folder), allowance)
        with path.open("rb") as plain:
            head = plain.read(4096)
        require(head, "layout", "the layout file is empty")
        if head.startswith(_OASIS):
            check_oasis(path, allowance)
        if head.startswith((_GDSII, _OASIS)):
            return _by_klayout(path, whole)
        if head.startswith(images.SIGNATURES):
            return Reading(images.read_image(path, head.startswith(images.NPY), image_pixel_nm))
        text = decode_text(head)
        if not _NAMES_OTHER_FILES.search(text):
            if head.startswith(_BINARY_DXF) or _DXF.match(text):
                reading = _by_klayout(path if head.startswith(_BINARY_DXF) else _as_plain_text(path, ".dxf"), whole)
                reading.warnings.append("the lengths in this DXF file are taken as µm: check its extent")
                return reading
            if _CIF.match(text):
                return _by_klayout(_as_plain_text(path, ".cif"), whole)
        if looks_like_glp(text):
            return Reading(read_glp(_text_of(path)))
    known = "GDSII, OASIS, DXF, CIF, GLP, PNG, TIFF or NPY"
    kind = next((f"{name}, and " for mark, name in _OTHER_FILES.items() if re.match(mark, head, re.DOTALL)), "")
    raise InputError(f"the file is {kind}not {known}: save the layout as one of those", "layout")


def _text_of(path: Path) -> str:
    require(path.stat().st_size <= _MAX_TEXT_BYTES, "layout", "a text layout may have up to 64 MiB: save it as GDSII")
    return decode_text(path.read_bytes())


def _as_plain_text(path: Path, suffix: str) -> Path:
    (plain := path.with_suffix(suffix)).write_bytes(
        re.sub(r"(?<![ \t])[ \t]+$", "", _text_of(path), flags=re.M).encode()
    )
    return plain


def _by_klayout(path: Path, whole: bool) -> Reading:
    options = db.LoadLayoutOptions()
    options.text_enabled = options.properties_enabled = whole
    options.dxf_dbu = options.cif_dbu = options.dxf_circle_accuracy = 1e-4
    options.dxf_circle_points, options.dxf_keep_other_cells = 4096, False
    layout = db.Layout(False)  # not editable, so arrays stay arrays
    try:
        with _remarks() as remarks:
            layout.read(str(path), options)
    except (RuntimeError, UnicodeError) as error:
        raise InputError(_cause_of(str(error)), "layout") from None
    if whole:
        return Reading(layout)
    raw_names, origin = readable_names(layout), origin_in(path)
    warnings = [*remarks, *undefined_cells(layout), *rounded_paths(layout)]
    return Reading(layout, origin if origin and layout.has_cell(origin.cell) else None, warnings, raw_names)


def _cause_of(error: str) -> str:
    if "topological_sort" in error:
        return "a cell holds itself, directly or through others: break the loop"
    if twice := re.search("A cell with name (.*) already exists", error):
        return f"the file defines the cell {twice[1]} twice, as when two libraries are merged: rename or remove one"
    return f"the layout file is damaged or cut short: {re.sub(r',? in file:.*| in Layout[.]read', '', error)}"


@contextmanager
def _remarks() -> Iterator[list[str]]:
    """Collect the warnings of KLayout's reader in a list, which is filled when the `with` statement ends.

    KLayout can only print them, so the process's stdout is captured meanwhile.
    """
    remarks: list[str] = []
    with _printing, tempfile.TemporaryFile() as caught:
        stdout = os.dup(1)
        os.dup2(caught.fileno(), 1)
        try:
            yield remarks
        finally:
            os.dup2(stdout, 1)
            os.close(stdout)
            caught.seek(0)
            lines = caught.readlines()
            os.write(1, b"".join(line for line in lines if not line.startswith(b"Warning:")))  # another thread's
    texts = (line[8:].decode(errors="replace").strip() for line in lines if line.startswith(b"Warning:"))
    causes = Counter(
        re.sub(r"(position|record number|line)=\d+,? ?", "", text)
        for text in texts
        if not text.startswith(("In file", "..."))
    )
    for cause, times in causes.most_common(_MAX_REMARKS):
        more = ", and more like it" * (times > 1)
        remarks.append(f"the reader may have changed or left out shapes: {cause.removesuffix(' ()')}{more}")
