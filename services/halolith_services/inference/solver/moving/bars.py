"""Candidate bars for assist features (SRAFs).

The optics give their width and distance from an edge, and the drawing alone gives the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from halolith.contract.moves import Edges, Floats, Points
from halolith_services.backends.in_torch.shapes import sampled
from halolith_services.backends.lazy_torch import torch
from halolith_services.geometry.nearby import near_pairs
from halolith_services.inference.kernel_cache import node_imager
from halolith_services.inference.model import MaskGrid
from halolith_services.process.node import ProcessCorner, ProcessNodeConfig

Boxes = Floats
"""Rectangles, as rows of left, bottom, right and top."""

# The trials, in λ/NA.
_LINE = 0.5
_BIASES = np.linspace(-0.2, 0.3, 11)
_GAPS = np.linspace(0.4, 1.1, 15)
_WIDTHS = np.linspace(0.08, 0.32, 13)
_PIXELS, _SHAPE = 20, (8, 320)  # to λ/NA, and in the window
_SAFE_SHARE = 0.6  # of the way from the empty field's intensity to the threshold
_SQUEEZE = 0.75  # a bar between two edges may lie this share of its gap from each


@dataclass(frozen=True)
class BarSize:
    """The width of an assist bar, and the gap between it and the drawn edge."""

    gap_nm: float
    width_nm: float


def printing(node: ProcessNodeConfig, corners: Sequence[ProcessCorner], images: torch.Tensor) -> torch.Tensor:
    """How near each point of `images` comes to printing at its worst corner: 0 for empty field, 1 at the threshold.

    `images` is `[focus, ...]`, with the corners' foci in rising order. The result has no focus axis.
    """
    foci, field = sorted({one.defocus_nm for one in corners}), node.field_intensity
    shares = [
        (images[foci.index(one.defocus_nm)] - field) / (node.resist_threshold / one.dose - field) for one in corners
    ]
    return torch.stack(shares).amax(0)


@lru_cache(16)
def _best_size(node: ProcessNodeConfig, corners: tuple[ProcessCorner, ...], least_gap_nm: float) -> BarSize | None:
    """The size for the pair of bars that gives a lone line the steepest edge at its worst focus.

    Only bars that are far from printing count, and with none the result is None. The line is biased afresh for each
    size, so that it prints to size.
    """
    unit_nm, foci = node.resolution_nm, tuple(sorted({one.defocus_nm for one in corners}))
    gaps, widths = _GAPS[_GAPS * unit_nm >= least_gap_nm], np.maximum(_WIDTHS, node.mask_rules.safe_width_nm / unit_nm)
    gap, width, bias = (one.reshape(-1, len(_BIASES), 1) for one in np.meshgrid(gaps, widths, _BIASES, indexing="ij"))
    if not len(gap):
        return None
    middle = _SHAPE[1] / 2
    away = abs(np.arange(_SHAPE[1]) + 0.5 - middle)

    def within(distance: Floats) -> Floats:
        return ((_LINE / 2 + distance) * _PIXELS - away + 0.5).clip(0, 1)

    masks = torch.from_numpy(within(bias) + within(gap + width) - within(gap)).float()
    imager = node_imager(node, foci, _SHAPE, unit_nm / _PIXELS, False, "cpu")
    images = torch.stack([imager.in_torch.image(one[:, None].expand(-1, *_SHAPE))[..., :1, :] for one in masks])
    edge = [[middle + (_LINE / 2 + by) * _PIXELS, 0.5] for by in (-0.05, 0, 0.05)]
    inside, on_edge, outside = sampled(images, torch.tensor(edge)).unbind(-1)
    error = (on_edge[..., foci.index(0)] - node.resist_threshold).abs().numpy()
    weights = (error <= np.sort(error)[:, 1:2]) / (error + 1e-9)  # between the two biases that come nearest
    beside = torch.from_numpy(away > (_LINE / 2 + _GAPS[0] - 0.1) * _PIXELS)
    nearness = printing(node, corners, images[..., 0, beside].movedim(2, 0)).amax(-1)
    slope, danger = (np.average(one, 1, weights) for one in ((inside - outside).abs().amin(-1), nearness))
    best = np.where(danger <= _SAFE_SHARE, slope, -1).argmax()
    return BarSize(gap[best, 0, 0] * unit_nm, width[best, 0, 0] * unit_nm) if danger[best] <= _SAFE_SHARE else None


def possible_bars(
    edges: Edges, node: ProcessNodeConfig, corners: Sequence[ProcessCorner], farthest_nm: float, grid: MaskGrid
) -> Boxes:
    """The candidate assist bars beside `edges`, as boxes in nm on the mask grid.

    Any of these may be kept or left out, and the mask keeps its rules while no edge moves past `farthest_nm`.
    """
    rules, step_nm = node.mask_rules, grid.pitch_nm
    rule_nm = max(rules.safe_width_nm, rules.min_space_nm, _WIDTHS[0] * node.resolution_nm)
    least_gap_nm = farthest_nm + rules.min_space_nm + 2 * step_nm
    if (size := _best_size(node, tuple(corners), least_gap_nm)) is None:
        return np.empty((0, 4))
    size = BarSize(size.gap_nm, math.ceil(size.width_nm / step_nm - 1e-6) * step_nm)
    phase_nm = np.array([grid.phase_nm.real, grid.phase_nm.imag] * 2)
    boxes = _beside_fragments(edges, size, least_gap_nm, rule_nm + step_nm) + phase_nm
    return _without_clashes(np.floor(boxes / step_nm + 0.501) * step_nm - phase_nm, rule_nm)


def _beside_fragments(edges: Edges, size: BarSize, least_gap_nm: float, rule_nm: float) -> Boxes:
    """A piece of bar beside each fragment that has room for one: its own, or one that it shares across a gap."""
    gap_nm, width_nm = size.gap_nm, size.width_nm
    least_gap_nm, pair_nm = max(least_gap_nm, _SQUEEZE * gap_nm), 2 * (gap_nm + width_nm) + gap_nm / 2
    own = np.flatnonzero(edges.square & (edges.length >= rule_nm))
    clear = np.full(len(own), np.inf)
    for row, other in near_pairs(edges.middle[own], pair_nm + 4 * rule_nm, edges.middle):
        one = own[row]
        ends = [(end[other] - edges.start[one]) * edges.direction[one].conj() for end in (edges.start, edges.end)]
        along, across = np.real(ends), np.imag(ends).min(axis=0)
        ahead = (across > 1e-6) & (along.max(axis=0) > 1e-6) & (along.min(axis=0) < edges.length[one] - 1e-6)
        np.minimum.at(clear, row[ahead], across[ahead])

    shared = clear < pair_nm
    near = np.where(shared, (clear - width_nm) / 2, gap_nm)
    kept = (near >= least_gap_nm) & ~(shared & (edges.normal.real + edges.normal.imag < 0)[own])
    own, near = own[kept], near[kept]
    boxes = _boxes(edges.start[own] + near * edges.normal[own], edges.end[own] + (near + width_nm) * edges.normal[own])

    crowded, drawn = np.zeros(len(boxes), bool), _boxes(edges.start, edges.end)
    for row, other in near_pairs(centres(boxes), least_gap_nm + width_nm + 6 * rule_nm, edges.middle):
        crowded[row[_apart(boxes[row], drawn[other]).max(axis=1) < least_gap_nm - 1e-6]] = True
    return boxes[~crowded]


def _without_clashes(boxes: Boxes, rule_nm: float) -> Boxes:
    """The pieces of bar that lie a rule apart, or run on into each other. Of two that clash, the lower one stays."""
    centre, lost = centres(boxes), np.zeros(len(boxes), bool)
    for one, other in near_pairs(centre, 1.5 * (boxes[:, 2:] - boxes[:, :2]).max(initial=0) + 2 * rule_nm):
        apart, same = _apart(boxes[one], boxes[other]).max(axis=1), abs(boxes[one] - boxes[other]) < 1e-6
        run_on = (same[:, :2] & same[:, 2:]).any(axis=1) & (abs(apart) < 1e-6)
        up = (centre[one] - centre[other]).round(6)
        lost[one[(apart < rule_nm) & ~run_on & ((up.imag > 0) | ((up.imag == 0) & (up.real > 0)))]] = True
    return boxes[~lost]


def centres(boxes: Boxes) -> Points:
    """The centre of each box, as x + iy."""
    return boxes @ np.array([0.5, 0.5j, 0.5, 0.5j])


def _boxes(one: Points, other: Points) -> Boxes:
    corners = np.array([[one.real, one.imag], [other.real, other.imag]])
    return np.vstack([corners.min(axis=0), corners.max(axis=0)]).T


def _apart(one: Boxes, other: Boxes) -> Floats:
    """The gap between each pair of boxes, as rows of x and y. It is negative along an axis on which they overlap."""
    return np.maximum(one[:, :2] - other[:, 2:], other[:, :2] - one[:, 2:])
