"""Cutting edges into fragments, the pieces that move. Only the shapes decide, so overlapping windows cut alike."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from halolith.contract.moves import Edges, Floats, Indices, counting
from halolith.contract.outline import Outline
from halolith_services.geometry.sites import ROUNDING_RESOLUTIONS
from halolith_services.inference.solver.moving.simplify import simplified
from halolith_services.process.node import ProcessNodeConfig

_LEAST_RESOLUTIONS = 0.12
_STRAY_RESOLUTIONS = 0.05


@dataclass(frozen=True)
class Sizes:
    """The lengths that decide how edges are cut into fragments."""

    least_nm: float
    """The least length of a fragment. One that stands out is a mask feature, and so must keep the rules."""
    corner_nm: float
    """The length of the fragment on each side of a shape's corner, which becomes a serif or a hammerhead."""
    pitch_nm: float
    """The pitch of the lattice that the rest of an edge is cut on."""
    stray_nm: float
    """How far from a curve's vertex the fragments may pass, before they move."""

    @classmethod
    def of(cls, node: ProcessNodeConfig, pitch_nm: float, grid_nm: float) -> Sizes:
        """The sizes for a node's optics and mask rules, with cuts `pitch_nm` apart and a mask grid of `grid_nm`."""
        least_nm = max(
            math.ceil(_rule_nm(node) / grid_nm + 1 - 1e-6) * grid_nm, _LEAST_RESOLUTIONS * node.resolution_nm
        )
        corner_nm = max(ROUNDING_RESOLUTIONS * node.resolution_nm, 1.8 * least_nm)
        return cls(least_nm, corner_nm, pitch_nm, _STRAY_RESOLUTIONS * node.resolution_nm)


def lattice_px(node: ProcessNodeConfig, pixel_nm: float) -> int:
    """The pitch of the lattice that edges are cut on, in pixels.

    It is a power of two, like the solver's alignment, which it may exceed.
    """
    pitch_px = 4 * node.oversampling(pixel_nm)
    return pitch_px << max(math.ceil(math.log2((_rule_nm(node) + node.mask_grid_nm) / pixel_nm / pitch_px)), 0)


def _rule_nm(node: ProcessNodeConfig) -> float:
    return max(node.mask_rules.safe_width_nm, node.mask_rules.min_space_nm)


def fragmented(outline: Outline, sizes: Sizes) -> Outline:
    """The outline with a vertex at every cut, so that each of its edges is one fragment.

    Edges are cut `corner_nm` from each corner of a shape, and on the lattice between. Curves are then simplified.
    """
    outline = _without_repeats(outline)
    edges = Edges(outline)
    corners = np.array([edges.at_corner, edges.at_corner[edges.following]])
    clear = sizes.least_nm + sizes.corner_nm * corners  # of lattice cuts, at each end

    edge, along = _lattice_crossings(edges, sizes.pitch_nm)
    free = (along >= clear[0, edge] - 1e-6) & (along <= (edges.length - clear[1])[edge] + 1e-6)
    near_start, near_end = corners & (edges.length >= sizes.corner_nm + clear[::-1])
    halved = corners.all(axis=0) & ~near_start & (edges.length >= 2 * sizes.corner_nm)
    every = np.arange(len(edges))
    cuts = [
        (every, np.zeros(len(edges))),
        (edge[free], along[free]),
        (every[near_start], np.full(near_start.sum(), sizes.corner_nm)),
        (every[near_end], edges.length[near_end] - sizes.corner_nm),
        (every[halved], edges.length[halved] / 2),
    ]
    edge, along = np.concatenate([one for one, _ in cuts]), np.concatenate([one for _, one in cuts])
    order = np.lexsort((along, edge))
    points = edges.start[edge[order]] + edges.direction[edge[order]] * along[order]
    ring_sizes = np.bincount(counting(outline.ring_sizes)[0][edge], minlength=len(outline.ring_sizes))
    return simplified(Outline(np.column_stack([points.real, points.imag]), ring_sizes), sizes.least_nm, sizes.stray_nm)


def _lattice_crossings(edges: Edges, pitch_nm: float) -> tuple[Indices, Floats]:
    """Where the edges cross the lattice lines that lie most across them: each crossing's edge, and nm along it."""
    level = abs(edges.direction.real) >= abs(edges.direction.imag) - 1e-6
    start, end, slope = (np.where(level, one.real, one.imag) for one in (edges.start, edges.end, edges.direction))
    first, stop = (np.ceil(bound(start, end) / pitch_nm).astype(np.int64) for bound in (np.minimum, np.maximum))
    edge, index = counting(stop - first)
    return edge, ((first[edge] + index) * pitch_nm - start[edge]) / slope[edge]


def _without_repeats(outline: Outline) -> Outline:
    """The outline without the vertices that repeat or make no turn, and without rings that are then too small."""
    for turning in (False, True):
        edges = Edges(outline)
        outline = outline.only((abs(edges.turn) if turning else edges.length) > 1e-9)
    return outline
