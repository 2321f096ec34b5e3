"""Polygons as arrays, and as streams of chunks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from google.protobuf.wrappers_pb2 import BytesValue
from numpy.typing import NDArray

from halolith.errors import InputError, require
from halolith.v1 import geometry_pb2 as pb

_CHUNK_VALUES = 100_000
_FARTHEST_NM = 1e9
_XY_TAG = bytes([pb.OutlineChunk.XY_NM_FIELD_NUMBER << 3 | 2])  # a field that is given with its length


@dataclass(frozen=True, eq=False)
class Outline:
    """Closed rings, end to end, with what is drawn on their right. A ring's last vertex joins its first."""

    vertices_nm: NDArray[np.float64]
    """Rows of x and y."""
    ring_sizes: NDArray[np.int64]

    @classmethod
    def of(cls, rings_nm: Iterable[NDArray[np.float64]]) -> Outline:
        rings = list(rings_nm)
        return cls(np.concatenate([np.empty((0, 2)), *rings]), np.array([len(ring) for ring in rings], np.int64))

    def rings(self) -> list[NDArray[np.float64]]:
        return np.split(self.vertices_nm, np.cumsum(self.ring_sizes))[:-1]

    def moved(self, x_nm: float, y_nm: float) -> Outline:
        return Outline(self.vertices_nm + np.array([x_nm, y_nm]), self.ring_sizes)

    def only(self, vertices: NDArray[np.bool_]) -> Outline:
        """The outline through some of its vertices, less the rings that are left with under three."""
        ring = np.repeat(np.arange(len(self.ring_sizes)), self.ring_sizes)
        sizes = np.bincount(ring[vertices], minlength=len(self.ring_sizes))
        return Outline(self.vertices_nm[vertices & (sizes >= 3)[ring]], sizes[sizes >= 3])

    def chunks(self) -> Iterator[pb.OutlineChunk]:
        values = self.vertices_nm.ravel()
        for start in range(0, len(values), _CHUNK_VALUES):
            part = slice(start, start + _CHUNK_VALUES)
            chunk = pb.OutlineChunk(ring_sizes=self.ring_sizes[part].tolist())
            # Packed doubles lie on the wire as bytes would, and so go in with no Python number made of each.
            packed = BytesValue(value=values[part].astype("<f8").tobytes()).SerializeToString()
            chunk.MergeFromString(_XY_TAG + packed[1:])
            yield chunk


def read_outline(chunks: Iterable[pb.OutlineChunk | None], field: str, max_vertices: int) -> Outline:
    """None stands for a chunk that was announced and did not come."""
    sizes, values, count = [np.empty(0, np.int64)], [np.empty(0)], 0
    for chunk in chunks:
        if chunk is None:
            raise InputError(f"{field} ended before all its chunks had come", field)
        count += max(len(chunk.xy_nm) // 2, len(chunk.ring_sizes), 1)
        require(count <= max_vertices, field, f"{field} has over {max_vertices:,} vertices: use smaller tiles")
        sizes.append(np.array(chunk.ring_sizes, np.int64))
        values.append(np.array(chunk.xy_nm))
    ring_sizes, xy_nm = np.concatenate(sizes), np.concatenate(values)
    require(
        2 * ring_sizes.sum() == len(xy_nm) and (ring_sizes >= 3).all(),
        field,
        f"each ring of {field} needs three or more vertices, and each vertex an x and a y",
    )
    require((abs(xy_nm) < _FARTHEST_NM).all(), field, f"the vertices of {field} must lie within 1 m of the window")
    return Outline(xy_nm.reshape(-1, 2), ring_sizes)
