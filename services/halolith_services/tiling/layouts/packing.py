"""Unpacking a compressed or archived layout file, within a limit on its unpacked size."""

from __future__ import annotations

import bz2
import errno
import gzip
import lzma
import mmap
import re
import tarfile
import zipfile
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

from halolith.errors import InputError, require

_CHUNK_BYTES = 1 << 20
_MAX_PACKING = 200  # real layouts shrink up to about 50 times
_ALWAYS_UNPACKED_BYTES = 64 << 20
_COMPRESSED = {b"\x1f\x8b": ("gzip", gzip.open), b"\xfd7zXZ": ("xz", lzma.open), b"BZh": ("bzip2", bz2.open)}
_LAYOUT_NAME = re.compile(r"\.(gds|gds2|gdsii|oas|oasis|glp|dxf|cif)(\.\w+)?$", re.IGNORECASE)
_CBLOCK = re.compile(rb"(?:\x22|\xa2\x80*\x00)\x80*\x00(?:[\x80-\xff]{0,9}[\x00-\x7f]){2}")
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class Allowance:
    """The limit on how many bytes a file may unpack to, at any one level of packing."""

    def __init__(self, packed_bytes: int, limit_bytes: int) -> None:
        self._packed_bytes, self._limit_bytes = packed_bytes, limit_bytes

    def check(self, size: int) -> None:
        """Raise InputError if `size` bytes is over the server's limit, or too many times the packed size."""
        limit = self._limit_bytes
        require(size <= limit, "layout", f"the file unpacks to more than {limit:,} bytes, which is this server's limit")
        require(
            size <= max(_MAX_PACKING * self._packed_bytes, _ALWAYS_UNPACKED_BYTES),
            "layout",
            f"the file unpacks to more than {_MAX_PACKING} times its size: if it is a layout, unpack it first",
        )


def unpacked(path: Path, allowance: Allowance) -> Path:
    """Unpack a file within its own folder, and return the path of the plain file.

    Each kind of packing is undone once at most, as in a .tar.xz of a .gds.gz.
    """
    allowance.check(path.stat().st_size)
    folder, undone = path.parent, set[str]()
    while True:
        with ExitStack() as stack:
            packed = stack.enter_context(path.open("rb"))
            kind = _kind_of(packed.read(512))
            if not kind or kind in undone:
                return path
            undone.add(kind)
            packed.seek(0)
            try:
                inner = _saved(_opened(kind, packed, stack), folder / str(len(undone)), allowance)
            except _DAMAGE as error:
                if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # the disk's fault
                    raise
                raise InputError(f"the {kind} file is damaged or cut short: {error}", "layout") from None
            except (RuntimeError, NotImplementedError) as error:
                raise InputError(f"the {kind} file cannot be opened, so unpack it first: {error}", "layout") from None
        path.unlink()
        path = inner


def oasis_blocks(data: bytes | mmap.mmap) -> Generator[Iterator[bytes], None, None]:
    """The unpacked bytes of each compressed record (CBLOCK) of an OASIS file, a piece at a time.

    To find them without decoding every record, whatever looks like the head of one is tried. Other bytes soon fail.
    """

    def inflated(at: int) -> Iterator[bytes]:
        stream, step = zlib.decompressobj(-15), 256
        try:
            while not stream.eof and (packed := stream.unconsumed_tail or data[at : (at := at + step)]):
                yield stream.decompress(packed, _CHUNK_BYTES)
                step = min(4 * step, _CHUNK_BYTES)
        except zlib.error:
            return

    return (inflated(head.end()) for head in _CBLOCK.finditer(data))


def check_oasis(path: Path, allowance: Allowance) -> int:
    """The size of an OASIS file with its compressed records unpacked. Raises InputError if it is over the allowance."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        size, blocks = len(data), oasis_blocks(data)
        try:
            for piece in (piece for block in blocks for piece in block):
                allowance.check(size := size + len(piece))
        finally:
            blocks.close()
    return size


def _kind_of(head: bytes) -> str:
    if head[257:262] == b"ustar":
        return "tar"
    if head.startswith(b"PK\x03\x04"):
        return "zip"
    return next((kind for mark, (kind, _) in _COMPRESSED.items() if head.startswith(mark)), "")


def _opened(kind: str, packed: IO[bytes], stack: ExitStack) -> Any:
    if kind == "zip":
        archive = stack.enter_context(zipfile.ZipFile(packed))
        return archive.open(_only_layout(kind, [one.filename for one in archive.infolist() if not one.is_dir()]))
    if kind == "tar":
        tape = stack.enter_context(tarfile.open(fileobj=packed, mode="r:"))  # noqa: SIM115
        return tape.extractfile(_only_layout(kind, [one.name for one in tape if one.isfile()]))
    opener: Any = dict(_COMPRESSED.values())[kind]
    return stack.enter_context(opener(packed))


def _only_layout(kind: str, names: Sequence[str]) -> str:
    shown = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    layouts = shown if len(shown) == 1 else list(filter(_LAYOUT_NAME.search, shown))
    listed = ascii(", ".join((layouts or shown)[:10]))[1:-1]
    require(
        len(layouts) == 1,
        "layout",
        f"the file is a {kind} archive with {len(layouts) or 'no'} layouts in it ({listed}): unpack the one to use",
    )
    return layouts[0]


def _saved(file: IO[bytes], path: Path, allowance: Allowance) -> Path:
    with path.open("wb") as plain:
        while data := file.read(_CHUNK_BYTES):
            allowance.check(plain.tell() + len(data))
            plain.write(data)
    return path
