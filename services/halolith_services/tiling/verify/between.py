"""The checks between two masks' prints, cover and space: in one tile, and added up over all."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from halolith.contract.moves import Floats, Indices, Points
from halolith.v1 import tiling_pb2 as pb
from halolith_services.compiled.pieces import chains
from halolith_services.compiled.segments import close_pairs
from halolith_services.geometry import overlay
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import cut_off
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.types import Box, BoxNm, Region, Vector
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.storage.arrays import packed, unpacked
from halolith_services.tiling.tiles.cutouts import Cutout

SEARCH_RESOLUTIONS = 0.5
"""How far beyond failing a gap is still measured, in λ/NA."""

_STEP_RESOLUTIONS = 1 / 40
_MOST_PLACES = 1000

Contours = list[tuple[Vector, Block]]
"""The blocks of a print round a tile, each with its origin."""


@dataclass(frozen=True)
class Pairing:
    """How two prints are compared in one tile. Boxes are in steps of their grid, from the tile's origin."""

    zone: Box
    seen: Box
    phase_nm: tuple[float, float]
    grid_nm: float
    resolution_nm: float
    etch_biases_nm: tuple[float, float]
    overlay_nm: float

    def finished(self, contours: Contours, which: int) -> Region:
        """One of the two prints after etch, merged."""
        shapes = Mosaic([(block.layers[0], origin) for origin, block in contours], 1).touching(self.seen.to_dtype(1))
        bias = round(self.etch_biases_nm[which] / self.grid_nm)
        return cut_off(shapes.merged().sized(bias).merged() if bias else shapes.merged(), self.seen)


@dataclass(frozen=True)
class Parts:
    """The part of each printed shape that lies in one tile, in nm from its origin."""

    place_nm: Points
    """For cover its centre, and for space the middle of its least gap."""
    values: Floats
    """For cover a row of its area and of what is covered in each direction, and for space one of its least gap."""
    joint_nm: Points
    """The middle of each edge along which one goes on into another tile."""
    joint_part: Indices

    @classmethod
    def of(cls, pairing: Pairing, parts: list[Region], place: Points, values: Floats) -> Parts:
        """Those of some polygons that were cut off at a tile's zone."""
        zone, rings = pairing.zone, Rings(one for part in parts for one in part.each())
        (start, end), part = rings.edges(), np.repeat(np.arange(len(parts)), [one.count() for one in parts])
        upright = (start.real == end.real) & np.isin(start.real, (zone.left, zone.right))
        on_seam = upright | ((start.imag == end.imag) & np.isin(start.imag, (zone.bottom, zone.top)))
        owner = part[np.repeat(rings.polygon, rings.sizes)[on_seam]]
        return cls(place * pairing.grid_nm, values, (start + end)[on_seam] / 2 * pairing.grid_nm, owner)

    def encode(self) -> bytes:
        """The parts as compressed arrays."""
        return packed(self.place_nm.view(float), self.values, self.joint_nm.view(float), self.joint_part)

    @classmethod
    def decode(cls, data: bytes) -> Parts:
        """What `encode` was given."""
        place_nm, values, joint_nm, joint_part = unpacked(data)
        return cls(place_nm.view(complex), values, joint_nm.view(complex), joint_part)


def cover(inner: Contours, outer: Contours, pairing: Pairing) -> Parts | None:
    """How much of each inner shape lies under the outer print."""
    cut = (cut_off(Region(one), pairing.zone) for one in pairing.finished(inner, 0).each())
    if not (parts := [one for one in cut if not one.is_empty()]):
        return None
    covered = overlay.covered_areas(parts, pairing.finished(outer, 1), pairing.overlay_nm / pairing.grid_nm)
    centres = np.array([complex(at.x, at.y) for at in (one.bbox().center() for one in parts)])
    return Parts.of(pairing, parts, centres, np.column_stack([[float(one.area()) for one in parts], covered]))


def space(first: Contours, second: Contours, pairing: Pairing, min_nm: float, *drawn: Cutout) -> Parts | None:
    """How near each first shape comes to the second print, but for the shapes that its drawing touches."""
    cut = ((one, cut_off(Region(one), pairing.zone)) for one in pairing.finished(first, 0).each())
    if not (own := [pair for pair in cut if not pair[1].is_empty()]):
        return None
    shapes, others = [shape for shape, _ in own], list(pairing.finished(second, 1).each())
    drawn_first, drawn_second = (list(one.on_grid(pairing.grid_nm, pairing.phase_nm).merged().each()) for one in drawn)
    exempt = overlay.touching(shapes, drawn_first)
    for step in (overlay.touching(drawn_first, drawn_second), overlay.touching(drawn_second, others)):
        exempt = [set[int]().union(*(step[index] for index in reached)) for reached in exempt]
    reach_nm = min_nm + pairing.overlay_nm + SEARCH_RESOLUTIONS * pairing.resolution_nm
    lengths = (nm / pairing.grid_nm for nm in (pairing.overlay_nm, reach_nm, _STEP_RESOLUTIONS * pairing.resolution_nm))
    gaps, middles = overlay.least_gaps(shapes, others, exempt, pairing.zone, *lengths)
    centres = np.array([complex(at.x, at.y) for at in (part.bbox().center() for _, part in own)])
    places = np.where(np.isinf(gaps), centres, middles)
    return Parts.of(pairing, [part for _, part in own], places, gaps[:, None] * pairing.grid_nm)


def added_up(
    check: pb.PrintCheck, tiles: Iterable[tuple[complex, Parts]], grid_nm: float, judged_nm: BoxNm | None
) -> pb.PrintCheckResult:
    """The result of a check, from each tile's origin and parts. With a box, only shapes within it are judged."""
    result, is_cover = pb.PrintCheckResult(check=check), check.HasField("cover")
    limit, worst = check.cover.min_pct if is_cover else check.space.min_nm, np.empty((0, 3))

    def count(place_nm: Points, values: Floats, shape: Indices) -> None:
        nonlocal worst
        rows = _by_shape(place_nm, values, shape, is_cover)
        if judged_nm:
            x, y = rows[:, 1:].T
            rows = rows[(x > judged_nm.left) & (x < judged_nm.right) & (y > judged_nm.bottom) & (y < judged_nm.top)]
        result.count += len(rows)
        result.failed += int((rows[:, 0] < limit).sum())
        worst = (both := np.vstack([worst, rows]))[np.lexsort(both.T[::-1])[:_MOST_PLACES]]

    jointed, parts = list[tuple[Points, Floats, Points, Indices]](), 0
    for origin_nm, own in tiles:
        whole = ~np.isin(np.arange(len(own.values)), own.joint_part)
        count(own.place_nm[whole] + origin_nm, own.values[whole], np.arange(whole.sum()))
        index = parts + np.cumsum(~whole)[own.joint_part] - 1
        jointed.append((own.place_nm[~whole] + origin_nm, own.values[~whole], own.joint_nm + origin_nm, index))
        parts += int((~whole).sum())
    if parts:
        place_nm, values, joint_nm, part = (np.concatenate(column) for column in zip(*jointed, strict=True))
        one, other = part[close_pairs(joint_nm, 2 * grid_nm)]
        count(place_nm, values, np.unique(chains(parts, one, other), return_inverse=True)[1])

    found = "covered_pct" if is_cover else "space_nm"
    places = [pb.CheckedPlace(x_nm=x, y_nm=y, **{found: its}) for its, x, y in worst.round(2).tolist() if its < np.inf]
    result.places.extend(places[: result.failed])
    result.passed = not result.failed
    if places:
        result.worst_place.CopyFrom(places[0])
        setattr(result, "worst_pct" if is_cover else "worst_nm", getattr(places[0], found))
    return result


def _by_shape(place_nm: Points, values: Floats, shape: Indices, is_cover: bool) -> Floats:
    """For each shape, a row of what was found and of its x and y, from those of its parts."""
    if is_cover:
        sums = np.zeros((shape.max(initial=-1) + 1, values.shape[1] + 2))
        np.add.at(sums, shape, np.column_stack([values, values[:, 0] * place_nm.real, values[:, 0] * place_nm.imag]))
        return np.column_stack([100 * sums[:, 1:-2].min(axis=1), sums[:, -2:]]) / sums[:, :1].clip(1e-9)
    order = np.lexsort((values[:, 0], shape))
    least = order[np.unique(shape[order], return_index=True)[1]]
    return np.column_stack([values[least, 0], place_nm[least].real, place_nm[least].imag])
