"""Writing GDSII and OASIS as runs of records that can be put end to end. KLayout encodes the polygons."""

from __future__ import annotations

import re
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import starmap
from typing import ClassVar, NamedTuple

import klayout.db as db

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb

Layer = tuple[int, int]
Copy = tuple[bytes, db.Trans]
"""One placed copy of a cell: the cell's name, and its placement in database units."""

NOTE_NAME, NOTE_CELL = "HALOLITH", b"HALOLITH_NOTE"

_PROPERTY_BYTES, _PROPERTIES = 126, 4  # the most that GDSII allows a property, and a placement
_FIRST_VERTEX = struct.Struct("8x2s4x2s4x8s")  # the layer, the datatype and the first point of a BOUNDARY
_ANGLES = b"", b"\x42\x5a", b"\x42\xb4", b"\x43\x10\xe0"  # 0°, 90°, 180° and 270° as its real numbers
_NOWHERE = 2**31 - 8  # beyond any mask


class Noted(NamedTuple):
    """The head and the tail of a file with a note, and the records that its top cell gets for it."""

    head: bytes
    records: bytes
    tail: bytes


class Format(ABC):
    """An encoder for one mask file format, whose methods give the bytes of each part of a file.

    A file is its head, any number of cells, and its tail. A cell is its opening, its records, and its closing.
    """

    NAME: ClassVar[str]
    KLAYOUT_NAME: ClassVar[str]
    MAX_LAYER: ClassVar[int]
    MAX_NAME: ClassVar[int]
    """The most characters in a name that Halolith makes."""

    def __init__(self, unit_nm: float) -> None:
        self.unit_nm = unit_nm

    @abstractmethod
    def head(self) -> bytes:
        """The bytes that begin a file."""

    @abstractmethod
    def tail(self) -> bytes:
        """The bytes that end a file."""

    @abstractmethod
    def noted(self, note: bytes, beside: bytes | None = None) -> Noted:
        """The parts of a file that has a note, where other readers pass it over.

        A flat file may place no cell. There the note goes `beside` some records of polygons, which may be none.
        """

    @abstractmethod
    def opening(self, name: bytes) -> bytes:
        """The bytes that begin a cell of this name."""

    def closing(self) -> bytes:
        """The bytes that end a cell, if the format has any."""
        return b""

    def allowed_name(self, name: bytes) -> bytes:
        """A cell name with any characters that the format forbids replaced."""
        return name

    @abstractmethod
    def polygons(self, region: db.Region, layer: Layer) -> bytes:
        """The records of a region's polygons on a layer. They depend on no record before them."""

    @abstractmethod
    def placements(self, placed: Iterable[Copy]) -> bytes:
        """The records that place other cells in the open one."""

    def whole(self, name: bytes, records: bytes) -> bytes:
        """A complete file with one cell, which holds these records."""
        return self.head() + self.opening(name) + records + self.closing() + self.tail()

    def _by_klayout(self, *layers: tuple[Layer, db.Region | db.Path]) -> bytes:
        layout, options = db.Layout(), db.SaveLayoutOptions()
        layout.dbu = self.unit_nm / 1000
        cell = layout.create_cell("CELL")
        for layer, shapes in layers:
            cell.shapes(layout.layer(*layer)).insert(shapes)
        options.format = self.KLAYOUT_NAME
        options.write_context_info = options.gds2_write_timestamps = False
        options.oasis_strict_mode = options.oasis_write_cblocks = options.oasis_write_std_properties = False
        options.oasis_compression_level = 0
        return layout.write_bytes(options)

    @staticmethod
    def _between(encoded: bytes, without: bytes, tail_bytes: int) -> bytes:
        """The bytes that the file `encoded` has beyond the file `without`, just before their shared tail."""
        head, tail = without[:-tail_bytes], without[-tail_bytes:]
        if not (encoded.startswith(head) and encoded.endswith(tail)):
            raise RuntimeError("this release of KLayout frames its files in a new way")
        return encoded[len(head) : -tail_bytes]


class Gdsii(Format):
    """The encoder for GDSII."""

    NAME, KLAYOUT_NAME, MAX_LAYER, MAX_NAME = "GDSII", "GDS2", 65535, 32

    def head(self) -> bytes:
        """The library's header records, as KLayout writes them."""
        return self._by_klayout()[: -len(self.opening(b"CELL") + self.closing() + self.tail())]

    def tail(self) -> bytes:
        """The ENDLIB record."""
        return _record(0x0400)

    def noted(self, note: bytes, beside: bytes | None = None) -> Noted:
        """The note as properties 1, 2 and so on: of placements of an empty cell, or of texts on a polygon's vertex.

        On polygons, properties would keep KLayout from merging those with their neighbours.
        """
        parts = [
            _record(0x2B02, number.to_bytes(2)) + _record(0x2C06, note[at : at + _PROPERTY_BYTES])
            for number, at in enumerate(range(0, len(note), _PROPERTY_BYTES), start=1)
        ]
        start, end, cell = (
            self.placements([(NOTE_CELL, db.Trans())])[:-4],
            _record(0x1100),
            self.opening(NOTE_CELL) + self.closing(),
        )
        if beside is not None:
            layer, datatype, vertex = _FIRST_VERTEX.unpack_from(beside or bytes(_FIRST_VERTEX.size))
            text = (0x0C00, b""), (0x0D02, layer), (0x1602, datatype), (0x1003, vertex), (0x1906, NOTE_NAME.encode())
            start, cell = b"".join(_record(*one) for one in text), b""
        placed = (start + b"".join(parts[at : at + _PROPERTIES]) + end for at in range(0, len(parts), _PROPERTIES))
        return Noted(self.head(), b"".join(placed), cell * bool(note) + self.tail())

    def opening(self, name: bytes) -> bytes:
        """The BGNSTR record, with no dates, and the STRNAME record that begin a cell."""
        return _record(0x0502, bytes(24)) + _record(0x0606, name)

    def closing(self) -> bytes:
        """The ENDSTR record that ends a cell."""
        return _record(0x0700)

    def polygons(self, region: db.Region, layer: Layer) -> bytes:
        """The records of a region's polygons on a layer, cut out of a file that KLayout writes."""
        return self._between(self._by_klayout((layer, region)), self._by_klayout(), 8)

    def placements(self, placed: Iterable[Copy]) -> bytes:
        """The SREF, SNAME, XY and ENDEL records of each placement, with STRANS and ANGLE if it is turned."""

        def records(name: bytes, by: db.Trans) -> bytes:
            turn = _record(0x1A01, bytes([0x80 * by.is_mirror(), 0])) * bool(by.rot)
            turn += _record(0x1C05, _ANGLES[by.angle].ljust(8, b"\0")) * bool(by.angle)
            place = _record(0x1003, struct.pack(">ii", by.disp.x, by.disp.y))
            return _record(0x0A00) + _record(0x1206, name) + turn + place + _record(0x1100)

        return b"".join(starmap(records, placed))


class Oasis(Format):
    """The encoder for OASIS, which compresses polygons and placements."""

    NAME, KLAYOUT_NAME, MAX_LAYER, MAX_NAME = "OASIS", "OASIS", 2**31 - 2, 2**31

    def head(self) -> bytes:
        """The magic bytes and the START record, with the unit as a double and no tables."""
        steps_per_um = float(f"{1000 / self.unit_nm:.12g}")
        return b"%SEMI-OASIS\r\n\x01" + _string(b"1.0") + b"\x07" + struct.pack("<d", steps_per_um) + bytes(13)

    def noted(self, note: bytes, beside: bytes | None = None) -> Noted:
        """The note as a PROPERTY of the file."""
        record = note and b"\x1c\x14" + _string(NOTE_NAME.encode()) + b"\x0b" + _string(note)
        return Noted(self.head() + record, b"", self.tail())

    def tail(self) -> bytes:
        """The END record, padded to 256 bytes, with no checksum."""
        return b"\x02" + _string(bytes(252)) + b"\x00"

    def opening(self, name: bytes) -> bytes:
        """The CELL record that begins a cell, by name."""
        return b"\x0e" + _string(name)

    def allowed_name(self, name: bytes) -> bytes:
        """The name with each run of spaces, or of bytes that are not printable ASCII, replaced by an underscore."""
        return re.sub(rb"[^!-~]+", b"_", name)

    def polygons(self, region: db.Region, layer: Layer) -> bytes:
        """The compressed records of a region's polygons on a layer, which depend on no record before them.

        OASIS leaves out a coordinate that equals the one before it, and takes the first to be zero. So the polygons are
        encoded after a primer, a path far away and on another layer, which makes the first of them state everything.
        The primer is cut off with the file's head.
        """
        primer = (
            (layer[0] ^ 1, layer[1] ^ 1),
            db.Path([db.Point(_NOWHERE, _NOWHERE), db.Point(_NOWHERE + 2, _NOWHERE)], 2),
        )
        return _compressed(self._between(self._by_klayout(primer, (layer, region)), self._by_klayout(primer), 256))

    def placements(self, placed: Iterable[Copy]) -> bytes:
        """The compressed PLACEMENT records, each with its turn, its cell's name and both coordinates."""
        records = (
            bytes([0x11, 0xB0 | by.angle << 1 | by.is_mirror()])
            + _string(name)
            + _signed(by.disp.x)
            + _signed(by.disp.y)
            for name, by in placed
        )
        return _compressed(b"".join(records))


def format_of(file_format: int, unit_nm: float) -> Format:
    """The encoder for a `FileFormat` value, with a database unit of `unit_nm`. The default is GDSII."""
    require(file_format in pb.FileFormat.values(), "mask.format", f"there is no file format {file_format}")
    return Oasis(unit_nm) if file_format == pb.FILE_FORMAT_OASIS else Gdsii(unit_nm)


def _record(kind: int, data: bytes = b"") -> bytes:
    data += bytes(len(data) % 2)
    return struct.pack(">HH", len(data) + 4, kind) + data


def _compressed(records: bytes) -> bytes:
    """The records packed as an OASIS CBLOCK: record 34, method 0 (raw deflate), both sizes, and the data."""
    packed = zlib.compress(records, wbits=-15)
    return records and bytes([34, 0]) + _unsigned(len(records)) + _unsigned(len(packed)) + packed


def _string(text: bytes) -> bytes:
    return _unsigned(len(text)) + text


def _signed(value: int) -> bytes:
    return _unsigned(2 * abs(value) + (value < 0))


def _unsigned(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _unsigned(value // 128)
