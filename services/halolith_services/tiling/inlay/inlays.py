"""Inlays: new polygons that take the place of a mask's own within some zones."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_message
from halolith_services.geometry.polygons import cut_off
from halolith_services.geometry.splicing import bridged, outside
from halolith_services.geometry.types import Box, Region, Vector
from halolith_services.tiling.maskfile.blocks import MAX_VERTICES, Block, as_oasis, from_oasis
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.storage.arrays import packed, unpacked

RIVAL_RESOLUTIONS = 1
"""Two tiles that refine places within this many λ/NA of each other have each judged theirs without the other's."""


@dataclass(frozen=True)
class Inlay:
    """One zone and its polygons, in steps of the mask grid."""

    zone: Region
    layers: tuple[Region, Region]
    """The main shapes, and the assist features if those are apart."""
    changed: Box
    """It holds the zone, and each slanted edge that the zone cuts."""
    dose_margin: float | None = None
    """That of the weak place which it refines, if it is such a one."""

    def moved(self, by: Vector) -> Inlay:
        """The same inlay, shifted."""
        layers = self.layers[0].moved(by), self.layers[1].moved(by)
        return replace(self, zone=self.zone.moved(by), layers=layers, changed=self.changed.moved(by))


class Inlays(list[Inlay]):
    """The inlays of one task, in the order that they are laid, from the origin of its tile."""

    def encode(self) -> bytes:
        """Their numbers, and all their polygons as an OASIS file."""
        boxes = [(one.changed.left, one.changed.bottom, one.changed.right, one.changed.top) for one in self]
        oasis = as_oasis(region for one in self for region in (one.zone, *one.layers))
        return packed(boxes, np.array([one.dose_margin for one in self], float), np.frombuffer(oasis, np.uint8))

    @classmethod
    def decode(cls, data: bytes) -> Inlays:
        """What `encode` was given."""
        boxes, margins, oasis = unpacked(data)
        regions = iter(from_oasis(oasis.tobytes(), 3 * len(boxes)))
        return cls(
            Inlay(next(regions).merged(), (next(regions), next(regions)), Box(*box), None if np.isnan(its) else its)
            for box, its in zip(boxes.tolist(), margins.tolist(), strict=True)
        )


Round = list[tuple[Vector, Inlays]]
"""The inlays that some tiles made in one stage, each with that tile's origin."""


def in_order(rounds: Iterable[Round], rules: PolygonRules) -> list[Inlay]:
    """The inlays of some stages, in place. Of two rivals, only that for the weaker place is kept."""
    reach, found = round(RIVAL_RESOLUTIONS * rules.resolution_nm / rules.grid_nm), list[Inlay]()
    for made in rounds:
        placed = [(origin, one.moved(origin)) for origin, inlays in made for one in inlays]
        ranked = [(one.dose_margin, at.y, at.x, one.zone.bbox()) for at, one in placed if one.dose_margin is not None]
        for origin, one in placed:
            near, rank = one.zone.bbox().enlarged(reach), (one.dose_margin, origin.y, origin.x)
            rivals = (other[:3] for other in ranked if other[1:3] != rank[1:] and other[3].overlaps(near))
            if one.dose_margin is None or not any(other < rank for other in rivals):
                found.append(one)
    return found


def inlaid(block: Block | None, zone: Box, rules: PolygonRules, lists_changes: bool, *rounds: Round) -> Block | None:
    """A tile's block with inlays laid into it. If it had none, its zone is the one given."""
    block = block or Block((Region(), Region()), pb.Job(), zone)
    reach = block.zone + block.layers[0].bbox() + block.layers[1].bbox()
    if not (inlays := [one for one in in_order(rounds, rules) if one.zone.bbox().touches(reach)]):
        return block if block.counts.ListFields() else None
    counts, (left, bottom) = pb.Job(), (block.zone.left, block.zone.bottom)
    counts.CopyFrom(block.counts)
    for one in inlays:
        if block.zone.contains(at := one.zone.bbox().center()) and at.x < block.zone.right and at.y < block.zone.top:
            counts.places_refined += one.dose_margin is not None
            if lists_changes:
                counts.changed_areas.append(box_message(one.changed.moved(-left, -bottom).to_dtype(rules.grid_nm)))
    layers = [
        _laid_into(own, [(one.zone, one.layers[index]) for one in inlays], block.zone)
        for index, own in enumerate(block.layers)
    ]
    return Block.of(layers, block.zone, rules.counts_shots, counts)


def _laid_into(own: Region, inlays: Sequence[tuple[Region, Region]], box: Box) -> Region:
    cut, new = Region(), Region()
    for zone, shapes in inlays:
        own, newly_cut = outside(own, zone)
        cut, new = sum(outside(cut, zone), newly_cut), sum(outside(new, zone), shapes)
    parts = cut + cut_off(new, box)
    merged = parts.merged()  # but a polygon that had to be halved again could get a vertex far from any zone
    return own + bridged(merged if all(one.num_points() < MAX_VERTICES // 2 for one in merged.each()) else parts)
