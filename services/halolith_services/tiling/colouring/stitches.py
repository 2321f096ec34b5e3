"""Where a shape may be stitched: across its straight wires, wherever fewer neighbours are near than to either side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import networkx as nx
import numpy as np

from halolith.contract.moves import Indices, Points
from halolith_services.geometry.boxes import region_of_boxes
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.types import Box, Placement, Polygon, Region
from halolith_services.tiling.colouring.nearness import Nearness
from halolith_services.tiling.colouring.problem import Pair

# These are multiples of the least space.
_WIDEST_WIRE = 3
AMPLE_OVERLAP = 1.5  # at which the rounding of neither end reaches the middle


class Cut(NamedTuple):
    """A shape as pieces. Two that meet share a rectangle, so that they overlap if their colours differ."""

    pieces: list[Polygon]
    joints: dict[Pair, Box]


def cut(shape: Polygon, neighbours: Sequence[Polygon], least: float, overlap: float) -> Cut:
    """A shape's pieces, given the shapes that are nearer than `least`. They overlap by `overlap` or more."""
    found = list[Box]()
    for turn in (Placement.R0, Placement.M45):
        rings = Rings(one.transformed(turn) for one in neighbours)
        edges, owner = np.array(rings.edges()), rings.polygon.repeat(rings.sizes)
        for wire in (turned := shape.transformed(turn)).decompose_trapezoids(Polygon.TD_vtrapezoids):
            if wire.is_box() and (box := wire.bbox()).height() <= _WIDEST_WIRE * least:
                found += (turn * one for one in _across(box, edges, owner, least, overlap) if _severs(one, turned))
    zones = list[Box]()
    for box in sorted(found, key=Box.area):
        zones += [] if any(box.touches(one) for one in zones) else [box]

    whole = _in_pieces(shape, zones)
    if not whole.joints:
        return whole
    near = Nearness.of([*whole.pieces, *neighbours], least)
    return _in_pieces(shape, _useful(whole, near.pairs[:, near.too_near]))


def _in_pieces(shape: Polygon, zones: list[Box]) -> Cut:
    parts = list((Region(shape) - region_of_boxes(zones)).merged().each()) if zones else [shape]
    pieces, joints = list(map(Region, parts)), dict[Pair, Box]()
    for box in zones:
        beside = [at for at, one in enumerate(parts) if one.touches(box)]
        for at in beside:
            pieces[at].insert(box)
        if len(beside) > 2 or tuple(beside) in joints:
            return Cut([shape], {})
        if len(beside) == 2:  # a ring that is cut once stays one piece
            joints[beside[0], beside[1]] = box
    return Cut([next(iter(one.merged().each())) for one in pieces], joints)


def _useful(whole: Cut, too_near: Indices) -> list[Box]:
    """The zones that are worth keeping. A piece along a wire joins the next if that is near all that it is near."""
    graph = nx.Graph((*pair, {"zone": box}) for pair, box in whole.joints.items())
    seen = {at: set(too_near[1, (too_near[0] == at) & (too_near[1] >= len(whole.pieces))].tolist()) for at in graph}
    while idle := [(at, by) for at in graph if graph.degree[at] <= 2 for by in graph[at] if seen[at] <= seen[by]]:
        for piece, into in sorted(idle, key=lambda pair: graph.edges[pair]["zone"].area()):
            if graph.has_edge(piece, into) and graph.degree[piece] <= 2:
                graph.add_edges_from([(into, other, joint) for other, joint in graph[piece].items() if other != into])
                graph.remove_node(piece)
    return [zone for _, _, zone in graph.edges(data="zone")]


def _across(wire: Box, edges: Points, owner: Indices, least: float, overlap: float) -> Iterator[Box]:
    """The stitch zones of a wire along x. `edges` are its neighbours', as `[(start, end), edge]`."""
    first, last = wire.left + overlap, wire.right - overlap  # of a zone's middle
    gap = np.maximum(edges.imag.min(axis=0) - wire.top, wire.bottom - edges.imag.max(axis=0)).clip(0)
    if first >= last or not (near := gap < least).any():
        return
    reach = np.sqrt(least**2 - gap[near] ** 2) + overlap / 2
    low, high = edges.real.min(axis=0)[near] - reach, edges.real.max(axis=0)[near] + reach
    marks = np.unique(np.concatenate([[first, last], low, high]).clip(first, last))
    seen = (frozenset(owner[near][(low < at) & (at < high)].tolist()) for at in (marks[:-1] + marks[1:]) / 2)
    runs = [(who, [at for at, _ in run]) for who, run in groupby(enumerate(seen), lambda one: one[1])]
    for index, (who, run) in enumerate(runs):
        if not any(other < who for other, _ in runs[max(index - 1, 0) : index + 2]):
            start, stop = marks[run[0]], marks[run[-1] + 1]
            half = min(overlap + 0.9 * (stop - start), max(AMPLE_OVERLAP * least, overlap)) / 2
            yield Box(round((start + stop) / 2 - half), wire.bottom, round((start + stop) / 2 + half), wire.top)


def _severs(zone: Box, shape: Polygon) -> bool:
    """Whether a zone in a wire along x has the shape's own edges above and below it."""
    return not any(shape.touches(Box(zone.left, y, zone.right, y)) for y in (zone.bottom - 1, zone.top + 1))
