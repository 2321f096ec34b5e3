"""The first reading of a file, which runs in a process of its own. It unpacks the file, and tells its format.

GDSII, OASIS and pictures are read to see that they can be. Text formats are turned into OASIS.
"""

from __future__ import annotations

import errno
import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import klayout.db as db

from halolith.errors import InputError, require
from halolith.files import decode_text
from halolith_services.runtime import isolation
from halolith_services.tiling.layouts import pictures
from halolith_services.tiling.layouts.cif import looks_like_cif, read_cif
from halolith_services.tiling.layouts.glp import looks_like_glp, read_glp
from halolith_services.tiling.layouts.native import read_natively
from halolith_services.tiling.layouts.packing import Allowance, check_oasis, unpacked

_GDSII = b"\x00\x06\x00\x02"
_OASIS = b"%SEMI-OASIS"
_BINARY_DXF = b"AutoCAD Binary DXF"
_DXF = re.compile(r"\s*(999[ \t]*\n.*\n\s*)*0\s*\n\s*SECTION\b")
_NAMES_OTHER_FILES = re.compile("pcb-project|BEGIN +MALY")  # KLayout would take these for formats that do
_MAX_TEXT_BYTES = 64 << 20
_MAX_REMARKS = 5
_MAX_LEVELS = 200
_SECONDS_PER_BYTE = 5e-6  # DXF, which is the slowest, takes a fifth of that
_MEMORY_PER_BYTE = 200  # each vertex of a curve in DXF counts as one byte more
_OTHER_FILES = {
    rb"%PDF": "a PDF",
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


@dataclass(frozen=True)
class Request:
    """A file in a scratch folder, and the limits on reading it."""

    path: str
    whole: bool
    dxf_unit: str
    unpacked_bytes: int
    seconds: float
    memory_bytes: int
    """With `seconds`, what the smallest file gets."""
    most_memory_bytes: int


@dataclass
class Tried:
    """A plain file in that folder, which is safe to read."""

    kind: Literal["polygons", "picture", "array"]
    path: str
    warnings: list[str] = field(default_factory=list)
    layers: list[tuple[int, int, str]] | None = None
    """Where text was turned into OASIS: the layer, datatype and name that each layer's number there stands for."""


def answer(fields: dict[str, Any], allow: isolation.Allow) -> dict[str, Any]:
    """The fields of a `Tried`, given those of a `Request`. Or else why there is none."""
    request = Request(**fields)
    with Path(request.path).with_name("printed").open("w+b") as printed:
        os.dup2(printed.fileno(), 1)  # KLayout can only print its warnings
        try:
            tried = _tried(request, allow)
        except InputError as error:
            return {"refused": str(error), "field": error.field}
        except MemoryError:
            return {"flooded": True}
        except Exception as error:  # the decoders raise many kinds
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # the machine's fault
                return {"errno": error.errno}
            cause = str(error).replace(str(Path(request.path).parent), "")[:200] or type(error).__name__
            return {"refused": f"the file is damaged, or of a kind that cannot be read: {cause}", "field": "layout"}
        printed.seek(0)
        tried.warnings += _remarks(printed.read(1 << 20).decode(errors="replace"))
    return asdict(tried)


def _tried(request: Request, allow: isolation.Allow) -> Tried:
    def allow_for(size: int) -> None:
        memory_bytes = min(request.memory_bytes + _MEMORY_PER_BYTE * size, request.most_memory_bytes)
        allow(request.seconds + _SECONDS_PER_BYTE * size, memory_bytes)

    allow_for(packed_bytes := Path(request.path).stat().st_size)
    path = unpacked(Path(request.path), allowance := Allowance(packed_bytes, request.unpacked_bytes))
    with path.open("rb") as plain:
        head = plain.read(4096)
    require(head, "layout", "the layout file is empty")
    allow_for(check_oasis(path, allowance) if head.startswith(_OASIS) else path.stat().st_size)
    if head.startswith((_GDSII, _OASIS)):
        _require_shallow(read_natively(path, request.whole, remarking=True).layout)
        return Tried("polygons", str(path))
    if head.startswith(pictures.SIGNATURES):
        pictures.opened(path).close()
        return Tried("picture", str(path))
    if head.startswith(pictures.NPY):
        return Tried("array", str(path))
    size = path.stat().st_size
    layout, warnings = _from_text(path, head, request.dxf_unit, lambda vertices: allow_for(size + vertices))
    return _converted(layout, warnings, path.with_name("converted"))


def _from_text(path: Path, head: bytes, dxf_unit: str, on_curves: Callable[[int], None]) -> tuple[db.Layout, list[str]]:
    def data() -> bytes:
        require(path.stat().st_size <= _MAX_TEXT_BYTES, "layout", "a text layout may have 64 MiB: save it as GDSII")
        return path.read_bytes()

    if head.startswith(_BINARY_DXF) or _DXF.match(text := decode_text(head)):
        from halolith_services.tiling.layouts.dxf.drawing import read_dxf  # ezdxf is slow to load

        return read_dxf(data(), dxf_unit, on_curves)
    if looks_like_cif(text) and not _NAMES_OTHER_FILES.search(text):
        return read_cif(decode_text(data()), path.with_name("plain.cif")), []
    if looks_like_glp(text):
        return read_glp(decode_text(data())), []
    known = "GDSII, OASIS, DXF, CIF, GLP, PNG, TIFF, JPEG or NPY"
    kind = next((f"{name}, and " for mark, name in _OTHER_FILES.items() if re.match(mark, head, re.DOTALL)), "")
    raise InputError(f"the file is {kind}not {known}: save the layout as one of those", "layout")


def _converted(layout: db.Layout, warnings: list[str], path: Path) -> Tried:
    """A layout as an OASIS file. That holds no layer with a name alone, so the layers are numbered."""
    _require_shallow(layout)
    layers = [(one.layer, one.datatype, one.name) for one in layout.layer_infos()]
    for number, index in enumerate(layout.layer_indexes()):
        layout.set_info(index, db.LayerInfo(number, 0))
    options = db.SaveLayoutOptions()
    options.format, options.oasis_substitution_char, options.oasis_compression_level = "OASIS", "", 0
    options.oasis_permissive, options.oasis_write_cblocks, options.oasis_write_std_properties = True, False, False
    path.write_bytes(layout.write_bytes(options))
    read_natively(path, whole=False)
    return Tried("polygons", str(path), warnings, layers)


def _require_shallow(layout: db.Layout) -> None:
    levels = max((cell.hierarchy_levels() for cell in layout.top_cells()), default=0)
    require(levels <= _MAX_LEVELS, "layout", f"the cells are nested {levels:,} deep, over {_MAX_LEVELS}: flatten some")


def _remarks(printed: str) -> list[str]:
    """The commonest of the warnings that KLayout has printed, each once."""
    causes = Counter(
        re.sub(r"(position|record number|line)=\d+,? ?", "", text).removesuffix(" ()")
        for text in re.findall(r"^Warning: *(.*\S)", printed, re.MULTILINE)
        if not text.startswith(("In file", "..."))
    )
    return [
        f"the reader may have changed or left out shapes: {cause[:300]}{', and more like it' * (times > 1)}"
        for cause, times in causes.most_common(_MAX_REMARKS)
    ]


if __name__ == "__main__":
    isolation.serve(answer)
