"""Which stretches of a drawing's outline are smooth, so that their mask is the same all along them.

An edge is *smooth* where it bends gently, and either has nothing near it or runs beside one other edge at an even
distance. Any other place is *rough*. All lengths are in database units, and a box is a row of its four sides.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from halolith.contract.moves import Floats, Indices, Points, counting
from halolith_services.geometry.perimeter import Contacts, Perimeter, Stretches
from halolith_services.geometry.rings import Rings
from halolith_services.process.node import ProcessNodeConfig

BAND_RESOLUTIONS = 2.25
"""How far to each side of a smooth edge its mask may reach. Edges twice as far apart hardly feel each other."""

_ANY_WAY = 1j * cmath.rect(1, 0.07)  # a slanted edge meets the pixels in every way, so their errors average out
_CHORD_RESOLUTIONS = 0.5
_MOST_TURN = math.radians(4.5)  # between two chords, which also allows a radius down to 6.4 λ/NA
_EVEN_RESOLUTIONS = 0.02  # how far a width may vary. Each edge's mask follows that edge, and not its neighbour
_LEAST_STEP_RESOLUTIONS = 0.004


class CrossSection(NamedTuple):
    """All that decides a smooth edge's mask."""

    across_nm: float
    """To the edge beside it: negative across a shape, positive across a gap, and zero if there is none."""
    facing: complex
    """Its normal, where the optics tell directions apart, and else the one at which its profile is solved."""


class SmoothEdges(NamedTuple):
    """Some stretches in order, each with its cross-section."""

    stretches: Stretches
    sections: list[CrossSection]


def perimeter_of(rings: Rings, resolution: float) -> Perimeter:
    """The perimeter of some merged polygons, as light sees it."""
    return Perimeter(rings, 2 * BAND_RESOLUTIONS * resolution, _CHORD_RESOLUTIONS * resolution)


def rough_boxes(perimeter: Perimeter, contacts: Contacts, resolution: float, any_direction: bool) -> Floats:
    """Boxes round the sharp turns, and round the stretches that near another edge or have one to either side.

    Unless edges may run in `any_direction`, the slanted ones are rough too.
    """
    sharp = perimeter.start[perimeter.turns() > _MOST_TURN]
    slanted = np.flatnonzero((abs(perimeter.along.real * perimeter.along.imag) > 0) & (not any_direction))
    edge, first, last, across = contacts
    is_gap, count = (across.sum(axis=0) > 0).astype(np.int64), len(perimeter.start)
    begins, ends = np.full((2, count), np.inf), np.full((2, count), -np.inf)
    np.minimum.at(begins, (is_gap, edge), first)
    np.maximum.at(ends, (is_gap, edge), last)
    low, high = np.maximum(first, begins[1 - is_gap, edge]), np.minimum(last, ends[1 - is_gap, edge])
    uneven, between = abs(across[1] - across[0]) > _EVEN_RESOLUTIONS * resolution, low < high
    found = (
        (edge[uneven], first[uneven], last[uneven]),
        (edge[between], low[between], high[between]),
        (slanted, perimeter.arc[slanted], perimeter.arc[slanted] + perimeter.length[slanted]),
    )
    return np.vstack([boxes_between(sharp, sharp), *(boxes_along(perimeter, *one) for one in found)])


def boxes_along(perimeter: Perimeter, edge: Indices, first: Floats, last: Floats) -> Floats:
    """The bounding boxes of some parts of edges."""
    return boxes_between(perimeter.on(edge, first), perimeter.on(edge, last))


def boxes_between(one: Points, other: Points) -> Floats:
    """The boxes with these opposite corners, rounded to whole units in a way that mirroring does not change."""
    ends = np.array([[one.real, one.imag], [other.real, other.imag]])
    return np.vstack([np.floor(ends.min(axis=0) + 0.01), np.ceil(ends.max(axis=0) - 0.01)]).T


def smooth_edges(
    perimeter: Perimeter, contacts: Contacts | None, stretches: Stretches, node: ProcessNodeConfig, unit_nm: float
) -> tuple[SmoothEdges, Floats]:
    """The cross-sections of stretches that pass no rough box, and more such boxes if a width drifts along one."""
    if contacts is None:
        return SmoothEdges(stretches, []), np.empty((0, 4))
    widths, more = _widths(perimeter, contacts, stretches, node.resolution_nm / unit_nm)
    step_nm = 2.0 ** math.ceil(math.log2(_LEAST_STEP_RESOLUTIONS * node.resolution_nm))  # so that few need solving
    widths_nm = (widths * (unit_nm / step_nm)).round() * step_nm + 0.0
    facing = np.where(node.is_isotropic, _ANY_WAY, perimeter.normals(stretches.ring, stretches.middle).round() + 0.0)
    return SmoothEdges(stretches, list(map(CrossSection, widths_nm.tolist(), facing.tolist()))), more


def _widths(perimeter: Perimeter, contacts: Contacts, stretches: Stretches, resolution: float) -> tuple[Floats, Floats]:
    """The distance across from the middle of each stretch, or zero, and boxes round wherever it is not that."""
    ends = (perimeter.begin + perimeter.girth)[stretches.ring]
    run, girths = np.tile(np.arange(len(stretches)), 2), perimeter.girth[stretches.ring]
    first = np.append(np.minimum(stretches.first, ends), np.maximum(stretches.first, ends) - girths)
    last = np.append(np.minimum(stretches.last, ends), np.maximum(stretches.last, ends) - girths)
    order = np.flatnonzero(first < last)[np.argsort(first[first < last], kind="stable")]
    run, first, last = run[order], first[order], last[order]

    starts = np.searchsorted(last, contacts.first, "right")
    contact, index = counting((np.searchsorted(first, contacts.last) - starts).clip(0))
    part = starts[contact] + index
    low, high = np.maximum(contacts.first[contact], first[part]), np.minimum(contacts.last[contact], last[part])
    run, across, lengths = run[part], contacts.across[:, contact].mean(axis=0), high - low

    whole, order = stretches.last - stretches.first, np.argsort(run, kind="stable")
    covered = np.bincount(run, lengths, len(whole))
    middle = np.searchsorted(lengths[order].cumsum(), covered.cumsum() - covered / 2).clip(0, len(order) - 1)
    usual = np.where(covered > whole / 2, across[order][middle] if len(order) else 0, 0)
    stray = (abs(across - usual[run]) > _EVEN_RESOLUTIONS * resolution) & (lengths > 0.01)
    # Round the outside of a bend, contacts leave small wedges between them.
    bare = (usual != 0) & (whole - covered > 0.02 * whole + resolution)
    stray |= bare[run] & (np.bincount(run, stray, len(whole)) == 0)[run]
    return usual, boxes_along(perimeter, contacts.edge[contact[stray]], low[stray], high[stray])
