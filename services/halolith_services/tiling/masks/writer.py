"""Writing polygons to GDSII or OASIS as they come, so that the whole mask is never in memory."""

from __future__ import annotations

import hashlib
import math
import zlib
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import IO

import klayout.db as db

from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.masks.rules import shot_count
from halolith_services.tiling.masks.written import Batch, WrittenMask

MAX_VERTICES = 4000

_BATCH_VERTICES = 200_000
_GDSII_END_BYTES = 8  # ENDSTR and ENDLIB
_OASIS_END_BYTES = 256  # the END record
_SLIVER_UNITS = 5  # rounding turns a longer edge by no more than about the 5° that repair keeps in hand
_NOWHERE = 2**31 - 8  # beyond any mask


class PolygonWriter:
    """One cell with one layer.

    KLayout encodes each batch as a file of its own. All those files begin and end alike, and what lies between
    stands alone, so the middles are written one after another.

    OASIS leaves out a coordinate that equals the one before it, and takes the first to be zero. So each batch is
    encoded after a primer, far away and on another layer, which makes its first shape state everything. The primer
    is cut off with the file's head.
    """

    def __init__(
        self, file: IO[bytes], file_format: int, cell: str, layer: tuple[int, int], grid_nm: float, count_shots: bool
    ) -> None:
        self._file, self._cell, self._layer, self._count_shots = file, cell, layer, count_shots
        self._oasis = file_format == pb.FILE_FORMAT_OASIS
        self._summary = pb.MaskSummary(grid_nm=grid_nm)
        self._digest = hashlib.sha256()
        self._batch: list[db.Polygon] = []
        self._flushed_vertices = 0
        self._batches: list[Batch] = []
        empty = self._encoded([], primed=False)
        end = _OASIS_END_BYTES if self._oasis else _GDSII_END_BYTES
        self._head, self._tail = empty[:-end], empty[-end:]
        self._primed_head = self._encoded([], self._oasis)[:-end]
        self._write(self._head)

    def add(self, polygons: Iterable[db.Polygon]) -> None:
        for polygon in polygons:
            if self._count_shots:
                self._summary.shots += shot_count(polygon)
            for piece in _without_slivers(_pieces(polygon), polygon):
                self._batch.append(piece)
                self._summary.polygons += 1
                self._summary.vertices += piece.num_points()
        if self._summary.vertices - self._flushed_vertices > _BATCH_VERTICES:
            self._flush()

    def finish(self) -> pb.MaskSummary:
        self._flush()
        self._write(self._tail)
        self._summary.sha256 = self._digest.hexdigest()
        return self._summary

    def written(self) -> WrittenMask:
        self._file.flush()
        return WrittenMask(self._file, self._head, self._tail, self._batches, self._summary.grid_nm)

    def _flush(self) -> None:
        if not self._batch:
            return
        encoded = self._encoded(self._batch, self._oasis)
        if not (encoded.startswith(self._primed_head) and encoded.endswith(self._tail)):
            raise RuntimeError("this release of KLayout frames its files in a new way")
        middle = encoded[len(self._primed_head) : -len(self._tail)]
        records = _compressed_block(middle) if self._oasis else middle
        box = sum((polygon.bbox() for polygon in self._batch), db.Box())
        self._batches.append(Batch(self._summary.size_bytes, len(records), box))
        self._write(records)
        self._batch, self._flushed_vertices = [], self._summary.vertices

    def _encoded(self, polygons: list[db.Polygon], primed: bool) -> bytes:
        layout = db.Layout()
        layout.dbu = self._summary.grid_nm / 1000
        cell = layout.create_cell(self._cell)
        if primed:
            primer = db.Path([db.Point(_NOWHERE, _NOWHERE), db.Point(_NOWHERE + 2, _NOWHERE)], 2)
            cell.shapes(layout.layer(self._layer[0] ^ 1, self._layer[1] ^ 1)).insert(primer)
        shapes = cell.shapes(layout.layer(*self._layer))
        for polygon in polygons:
            shapes.insert(polygon)
        options = db.SaveLayoutOptions()
        options.format = "OASIS" if self._oasis else "GDS2"
        options.write_context_info = options.gds2_write_timestamps = False
        options.oasis_strict_mode = options.oasis_write_cblocks = False
        options.oasis_compression_level = 0
        options.oasis_write_std_properties = False
        return layout.write_bytes(options)

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._digest.update(data)
        self._summary.size_bytes += len(data)


def _pieces(polygon: db.Polygon) -> list[db.Polygon]:
    """Neither format has holes, so each is joined to its outline by a cut of no width, which adds vertices."""
    if polygon.num_points() + 4 * polygon.holes() <= MAX_VERTICES:
        return [polygon.resolved_holes() if polygon.holes() else polygon]
    return [piece for half in polygon.split() for piece in _pieces(half)]


def _without_slivers(pieces: list[db.Polygon], whole: db.Polygon) -> list[db.Polygon]:
    """A vertex that lies beside the end of a cut gives way to it.

    That end is rounded to the grid, so the tiny edge between the two could point any way, and break a mask rule.
    """
    if pieces[0] is whole or whole.is_rectilinear():
        return pieces
    drawn = {(edge.x1, edge.y1) for edge in whole.each_edge()}
    rings = [[(point.x, point.y) for point in piece.each_point_hull()] for piece in pieces]
    uses = Counter(point for ring in rings for point in ring)
    dropped = {
        vertex
        for ring in rings
        for pair in pairwise([*ring, ring[0]])
        if math.dist(*pair) < _SLIVER_UNITS
        for end, vertex in (pair, pair[::-1])
        if end not in drawn and vertex in drawn and uses[vertex] == 1
    }
    if not dropped:
        return pieces
    return [db.Polygon([db.Point(*point) for point in ring if point not in dropped], raw=True) for ring in rings]


def _compressed_block(records: bytes) -> bytes:
    """An OASIS CBLOCK: record 34, method 0 (raw deflate), both sizes, the data."""
    packed = zlib.compress(records, wbits=-15)
    return bytes([34, 0]) + _unsigned(len(records)) + _unsigned(len(packed)) + packed


def _unsigned(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _unsigned(value // 128)
