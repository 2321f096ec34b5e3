"""The drawing as a two-level image that has the topology of its polygons, wherever they lie among the pixels.

A pixel is set if half of it is drawn. That would close some narrow gaps, and part some narrow necks. So beside a
narrow gap only wholly drawn pixels are set, and beside a narrow neck every pixel that is touched.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Edges, Indices, Points, counting
from halolith.contract.outline import Outline
from halolith_services.compiled.segments import facing_pairs
from halolith_services.geometry.rings import nearest_points
from halolith_services.tiling.verify.prints import Image

Bits = NDArray[np.bool_]

_NARROW_PX = 3.0  # two pixels that touch can hold points nearly so far apart
_PIECES_PX = (16, 1)  # edges are cut into pieces of each length in turn, and only those at narrow places are kept
_TOUCHED = 1e-4  # of a pixel's area. Any less is rounding
_THIN_PX = 1.5


@dataclass(frozen=True)
class Drawn:
    """The drawing in an image."""

    bits: Bits
    crowded: Points
    """The gaps, in pixels, beside shapes that are too thin and too near another to have pixels of their own."""

    @classmethod
    def of(cls, coverage: Image, outline: Outline) -> Drawn:
        """The drawing that has this outline, and covers so much of each pixel."""
        values, origin = coverage.values, (coverage.corner_nm.real, coverage.corner_nm.imag)
        edges = Edges(Outline((outline.vertices_nm - origin) / coverage.pixel_nm, outline.ring_sizes))
        (one, other), middles, outwards = _narrow_places(edges)
        bits, is_gap, is_neck = values >= 0.5, outwards > 1e-9, outwards < -1e-9
        for places, least in ((middles[is_neck], _TOUCHED), (middles[is_gap], 1 - _TOUCHED)):
            near = _round(places, bits.shape, 2)
            bits[near] = values[near] > least
        in_turn = (edges.following[one] == other) | (edges.following[other] == one)
        bits[_round(middles[~(is_gap | is_neck | in_turn)], bits.shape, 1)] = True  # shapes that touch at a point

        ring = counting(outline.ring_sizes)[0]
        areas = np.bincount(ring, (edges.end.conj() * edges.start).imag / 2)
        thin = (areas > 0) & (2 * areas < _THIN_PX * np.bincount(ring, edges.length))
        return cls(bits, middles[is_gap & (ring[one] != ring[other]) & (thin[ring[one]] | thin[ring[other]])])


def _narrow_places(edges: Edges) -> tuple[Indices, Points, NDArray[np.float64]]:
    """Where two edges face each other closely: those two, the middle, and a figure that is positive across a gap.

    That is negative across a neck, and zero where they meet.
    """
    edge, start, along = np.arange(len(edges)), edges.start, edges.end - edges.start
    for piece_px in _PIECES_PX:
        whole, index = counting(counts := np.ceil(abs(along) / piece_px).astype(int))
        edge, along = edge[whole], along[whole] / counts[whole]
        start, normal = start[whole] + index * along, edges.normal[edge]
        pairs = facing_pairs(start + along / 2, np.zeros_like(along), normal, piece_px + _NARROW_PX, -1e-3)
        here, there = nearest_points(start[pairs], along[pairs])
        sides = ((there - here) * normal[pairs].conj()).real * [[1], [-1]]
        narrow = (abs(there - here) < _NARROW_PX) & (
            (piece_px > 1) | (sides[0] * sides[1] > 0) | (abs(there - here) < 1e-9)
        )
        found = edge[pairs[:, narrow]], (here + there)[narrow] / 2, sides[0, narrow]
        kept = np.unique(pairs[:, narrow])
        edge, start, along = edge[kept], start[kept], along[kept]
    return found


def _round(places_px: Points, shape: tuple[int, ...], reach: int) -> tuple[Indices, Indices]:
    """The rows and columns of an image's pixels that lie within reach of some places."""
    steps = np.arange(-reach, reach + 1)
    pixels = np.unique(np.floor(places_px.real) + 1j * np.floor(places_px.imag))
    near = np.add.outer(pixels, np.add.outer(steps, 1j * steps)).ravel()
    near = near[(near.real >= 0) & (near.imag >= 0) & (near.real < shape[1]) & (near.imag < shape[0])]
    return near.imag.astype(int), near.real.astype(int)
