"""Finding the faults of one mask in one tile, with one function for each thing that a fab asks of a mask."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats, Indices, Points
from halolith.v1 import metrics_pb2 as pb
from halolith_services.compiled.pieces import chains, members
from halolith_services.compiled.segments import close_pairs
from halolith_services.geometry.biased import biased
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.rule_check import violations
from halolith_services.geometry.sites import Sites
from halolith_services.geometry.types import BoxNm, Region, SegmentNm, Vector
from halolith_services.process.node import ProcessCorner, ProcessNodeConfig
from halolith_services.tiling.verify.defects import SAME_PLACE_RESOLUTIONS, Defect, find_defects
from halolith_services.tiling.verify.epe import holds
from halolith_services.tiling.verify.narrows import find_narrows
from halolith_services.tiling.verify.prints import CornerPrint, Image
from halolith_services.tiling.verify.strays import Strays
from halolith_services.tiling.verify.topology import Drawn
from halolith_services.tiling.verify.zones import Zone, Zones

_RULE_KINDS = {
    "width": pb.HOTSPOT_KIND_MASK_WIDTH,
    "space": pb.HOTSPOT_KIND_MASK_SPACE,
    "area": pb.HOTSPOT_KIND_MASK_AREA,
}
_ETCHED_THROUGH = {  # by whether the narrow place prints, and whether it is an island
    (True, False): pb.HOTSPOT_KIND_BREAK,
    (True, True): pb.HOTSPOT_KIND_MISSING,
    (False, False): pb.HOTSPOT_KIND_BRIDGE,
    (False, True): pb.HOTSPOT_KIND_CLOSED_HOLE,
}
_WORSENS_TO = {pb.HOTSPOT_KIND_PINCH: pb.HOTSPOT_KIND_BREAK, pb.HOTSPOT_KIND_NEAR_SHORT: pb.HOTSPOT_KIND_BRIDGE}
_TRIED_AT_ONCE = 512


@dataclass(frozen=True)
class Fault:
    """One fault in one tile. It becomes a hotspot once it is known how often it repeats."""

    kind: pb.HotspotKind.ValueType
    place_nm: complex
    zone: Zone
    size_nm: float = 0.0
    corner: ProcessCorner | None = None
    middle_nm: complex | None = None
    """The middle of a fault that has a length. It tells the pattern, as the worst place may lie anywhere along it."""
    limit_nm: float = 0.0
    """The limit that an edge is beyond."""


def shape_faults(
    node: ProcessNodeConfig, drawn: Drawn, prints: Sequence[CornerPrint], context_px: int, zones: Zones
) -> list[Fault]:
    """The defects, pinches and near-shorts of the shapes after etch, from the print at each corner."""
    found = find_defects(drawn.bits, (one.bits for one in prints), node.resolution_nm / prints[0].pixel_nm, context_px)
    faults, near_nm = list[Fault](), SAME_PLACE_RESOLUTIONS * node.resolution_nm
    for _, of_print in groupby(chain(found, _crowded(drawn, prints[0])), lambda defect: defect.print_index):
        earlier = defaultdict(list)
        for one in faults:
            earlier[one.kind, one.zone].append(one.place_nm)
        for one in (part for defect in of_print for part in _parts(node, defect, prints[0], zones)):
            if not (abs(np.array(earlier[one.kind, one.zone]) - one.place_nm) < near_nm).any():
                faults.append(one)

    narrow, rules, etch_nm = [], node.print_rules, 2 * node.etch_bias_nm
    for printed, corner in zip(prints, node.process_window, strict=True):
        limits_nm = rules.min_width_nm - etch_nm, rules.min_space_nm + etch_nm
        for neck in find_narrows(printed, *limits_nm, whole=not zones.is_plain):
            for zone, at in zones.firsts(neck.places_nm):
                kind = pb.HOTSPOT_KIND_PINCH if neck.prints else pb.HOTSPOT_KIND_NEAR_SHORT
                if (finished_nm := neck.across_nm[at] + (etch_nm if neck.prints else -etch_nm)) < 0:
                    kind = _ETCHED_THROUGH[neck.prints, neck.is_island]
                narrow.append(Fault(kind, neck.places_nm[at], zone, max(finished_nm, 0), corner))

    # What is a defect at one corner is narrow at the next, and counts only as the defect.
    narrow.sort(key=lambda fault: fault.size_nm)
    faults, narrow = (
        [one for one in some if holds(zones.owned_nm, np.array(one.place_nm))] for some in (faults, narrow)
    )
    every = faults + narrow
    places, in_zone = np.array([one.place_nm for one in every], complex), np.array([one.zone for one in every])
    return faults + [every[group[0]] for group in _groups(node, places, in_zone) if group[0] >= len(faults)]


def stray_faults(
    node: ProcessNodeConfig, strays: Strays, prints: Sequence[CornerPrint], context_px: int, zones: Zones
) -> Iterator[Fault]:
    """The places where the print at any corner lies far from the drawing."""
    for extent, index in strays.find(prints, context_px):
        parts = _parts(node, Defect(pb.HOTSPOT_KIND_STRAY, extent, index), prints[0], zones)
        yield from (one for one in parts if holds(zones.owned_nm, np.array(one.place_nm)))


def worst_of_both(node: ProcessNodeConfig, known: list[Fault], more: list[Fault]) -> list[Fault]:
    """The faults of two cases of overlay. One that both show counts once, as the worse of the two."""
    near_nm, kept = SAME_PLACE_RESOLUTIONS * node.resolution_nm, list(known)
    places_nm = np.array([one.place_nm for one in known], complex)
    for fault in more:
        near = (at for at in np.flatnonzero(abs(places_nm - fault.place_nm) < near_nm) if known[at].zone == fault.zone)
        alike = [
            at
            for at in near
            if _WORSENS_TO.get(known[at].kind, known[at].kind) == _WORSENS_TO.get(fault.kind, fault.kind)
        ]
        if not alike:
            kept.append(fault)
        elif (fault.kind in _WORSENS_TO, fault.size_nm) < (kept[alike[0]].kind in _WORSENS_TO, kept[alike[0]].size_nm):
            kept[alike[0]] = fault
    return kept


def edge_faults(
    node: ProcessNodeConfig, sites: Sites, errors_nm: Floats, limits_nm: Floats, zones: Zones
) -> Iterator[Fault]:
    """One fault for each stretch of a shape's edge whose error is beyond its limit on one side, at its worst site.

    `errors_nm` is `[corner, site]`. Under overlay, the corners come round again for each case.
    """
    corner = abs(errors_nm).argmax(axis=0)
    worst_nm = errors_nm[corner, np.arange(len(sites))]
    off = np.argsort(limits_nm - abs(worst_nm), kind="stable")[: (abs(worst_nm) > limits_nm).sum()]
    zone = zones.at(sites.place)
    for group in _groups(node, sites.place[off], np.column_stack([sites.ring, worst_nm > 0, zone])[off]):
        site, places = off[group[0]], sites.place[off[group]]
        middle_nm = complex(places.real.min() + places.real.max(), places.imag.min() + places.imag.max()) / 2
        found = (
            worst_nm[site],
            node.process_window[corner[site] % len(node.process_window)],
            middle_nm,
            limits_nm[site],
        )
        yield Fault(pb.HOTSPOT_KIND_EPE, sites.place[site], Zone(zone[site]), *found)


def worst_places(node: ProcessNodeConfig, places_nm: Points, errors_nm: Floats, most: int) -> Iterator[Fault]:
    """The sites with the largest errors, as faults: the worst first, and no two within λ/NA of each other."""
    order, chosen = np.argsort(-abs(errors_nm), kind="stable"), list[int]()
    for some in np.split(order, range(_TRIED_AT_ONCE, len(order), _TRIED_AT_ONCE)):
        some = some[(abs(places_nm[some, None] - places_nm[chosen]) >= node.resolution_nm).all(axis=1)]
        while len(some):
            chosen.append(site := some[0])
            yield Fault(pb.HOTSPOT_KIND_EPE, places_nm[site], Zone.JUDGED, errors_nm[site])
            if len(chosen) == most:
                return
            some = some[abs(places_nm[some] - places_nm[site]) >= node.resolution_nm]


def rule_faults(
    node: ProcessNodeConfig, merged: Region, unit_nm: float, seen_nm: BoxNm, cut_nm: BoxNm | None, zones: Zones
) -> Iterator[Fault]:
    """The mask-rule violations that begin in this tile. One may run on through others, which then leave it out.

    The mask's polygons that reach into `seen_nm` are given `merged`.
    """
    cut = cut_nm.to_itype(unit_nm) if cut_nm else None
    for broken in violations(merged, node.mask_rules, unit_nm, cut=cut):
        for zone, parts in zones.parts(broken.segments, unit_nm):
            for part in parts.each():
                stretch = part.to_dtype(unit_nm).clipped(zones.region_nm or seen_nm)
                if stretch and zones.owns(_ends(stretch)):
                    own = _ends(stretch.clipped(zones.owned_nm.enlarged(unit_nm)))
                    yield Fault(_RULE_KINDS[broken.kind], own.mean(), zone, broken.found_nm)


def etch_faults(
    node: ProcessNodeConfig, drawn: Polygons, aim: Polygons, limit_nm: float, period_nm: BoxNm | None, zones: Zones
) -> Iterator[Fault]:
    """The faults that the etch bias makes unavoidable.

    They are the parts of drawn shapes, or of gaps, that even a perfect print of `aim` (the drawing, less the etch bias)
    would miss by more than the limit.
    """
    if not (bias_nm := node.etch_bias_nm):
        return
    seen_nm = zones.owned_nm.enlarged(node.resolution_nm)
    seen_nm &= zones.region_nm or period_nm or seen_nm
    reach = biased(aim, bias_nm + np.sign(bias_nm) * limit_nm, period_nm)
    unit_nm, seen = reach.unit_nm, Region(seen_nm.to_itype(reach.unit_nm))
    shapes, reached = (one.on_grid(seen.bbox(), Vector(), unit_nm) & seen for one in (drawn, reach))
    for zone, parts in zones.parts(shapes - reached if bias_nm > 0 else reached - shapes, unit_nm):
        for lost in parts.merged().each():
            corners = np.array([complex(point.x, point.y) * unit_nm for point in lost.each_point_hull()])
            if zones.owns(corners):
                middle = lost.bbox().center()
                place_nm = complex(middle.x, middle.y) * unit_nm if lost.inside(middle) else corners[0]
                yield Fault(pb.HOTSPOT_KIND_LOST_TO_ETCH, place_nm, zone)


def _parts(node: ProcessNodeConfig, defect: Defect, image: Image, zones: Zones) -> Iterator[Fault]:
    """A fault for each zone that a defect reaches into. A waiver excuses a place, and no more of the defect."""
    rows, columns = defect.extent[: 1 if zones.is_plain else None].T + 0.5
    places_nm = image.corner_nm + (columns + 1j * rows) * image.pixel_nm
    for zone, at in zones.firsts(places_nm):
        yield Fault(defect.kind, places_nm[at], zone, 0, node.process_window[defect.print_index])


def _crowded(drawn: Drawn, nominal: CornerPrint) -> Iterator[Defect]:
    """A shape that has no pixels for another's nearness is shorted to that, or else is missing."""
    pixels = np.floor([drawn.crowded.imag, drawn.crowded.real]).astype(int).T
    pixels = np.unique(pixels[((pixels >= 0) & (pixels < drawn.bits.shape)).all(axis=1)], axis=0)
    one, other = close_pairs(pixels @ [1j, 1], 3)
    for group in members(chains(len(pixels), one, other)):
        shorted = nominal.bits[*pixels[group].T].any()
        yield Defect(pb.HOTSPOT_KIND_BRIDGE if shorted else pb.HOTSPOT_KIND_MISSING, pixels[group], 0)


def _ends(edge: SegmentNm) -> Points:
    return np.array([complex(edge.x1, edge.y1), complex(edge.x2, edge.y2)])


def _groups(node: ProcessNodeConfig, places_nm: Points, marks: NDArray[np.int64]) -> list[Indices]:
    """The indices, in order, of each chain of places that lie close together and have equal rows of `marks`."""
    if not (count := len(places_nm)):
        return []
    (one, other), marks = close_pairs(places_nm, SAME_PLACE_RESOLUTIONS * node.resolution_nm), marks.reshape(count, -1)
    alike = (marks[one] == marks[other]).all(axis=1)
    return members(chains(count, one[alike], other[alike]))
