"""Choosing the clips that stand for a layout, and laying them out side by side so that one job corrects them all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product

import numpy as np

from halolith.contract.moves import Floats
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm, Region, VectorNm
from halolith_services.tiling.layouts.survey import least_common, pitches_of, runs_nm

# These lengths are in λ/NA.
CLIP, SURROUNDINGS = 10, 4
"""The side of the largest clip, and how far round it the light that matters comes from."""
WHOLE = 3 * CLIP
"""A layout no larger than this is corrected whole."""
_NEIGHBOURS = 2  # shapes that come so near a clip go with it, as far as its surroundings
_BINS = 0.2 * 1.35 ** np.arange(9)  # of widths and spaces
_LOOKED_AT = 400


@dataclass(frozen=True)
class Clip:
    """A square of a layout, and where it lies in the layout that is corrected."""

    box_nm: BoxNm
    reason: str
    moved_nm: VectorNm = VectorNm()  # noqa: RUF009 (it is never changed)

    @property
    def placed_nm(self) -> BoxNm:
        """Its box there."""
        return self.box_nm.moved(self.moved_nm)


def squares(box_nm: BoxNm, resolution_nm: float) -> list[BoxNm]:
    """A box as equal parts, none larger than a clip."""
    xs, ys = (
        np.linspace(low, high, math.ceil((high - low) / resolution_nm / CLIP) + 1)
        for low, high in ((box_nm.left, box_nm.right), (box_nm.bottom, box_nm.top))
    )
    return [BoxNm(left, bottom, right, top) for (bottom, top), (left, right) in product(pairwise(ys), pairwise(xs))]


def typical(shapes: Polygons, within_nm: BoxNm, resolution_nm: float, count: int) -> list[Clip]:
    """So many clips of a large layout: its tightest pitches along x and y, its most corners, and then unlike places."""
    boxes, rows, pitches_nm = [], [], []
    for box_nm in _sample(shapes, within_nm, CLIP * resolution_nm):
        lines, outline = list(runs_nm(shapes, box_nm)), shapes.outline(box_nm)
        if len(lines) == 2 and len(outline.ring_sizes) and not shapes.fills(box_nm):
            boxes.append(box_nm)
            pitches_nm.append([least_common(list(chain(*map(pitches_of, own)))) for own in lines])
            rows.append(
                [*chain(*(_histograms(own, resolution_nm) for own in lines)), min(len(outline.vertices_nm), 400)]
            )
    if not boxes:
        return []
    looks, chosen = np.sqrt(rows), dict[int, str]()
    for axis, own in zip("xy", np.transpose(pitches_nm), strict=True):
        if np.isfinite(own.min()):  # of several that are about as tight, the busiest
            at = np.where(own <= 1.02 * own.min(), looks.sum(axis=1), -1).argmax()
            chosen.setdefault(int(at), f"tightest pitch along {axis}, {own[at]:.3g} nm")
    chosen.setdefault(int(looks[:, -1].argmax()), "most corners")
    while len(chosen) < count and (apart := np.linalg.norm(looks[:, None] - looks[list(chosen)], axis=2).min(1)).any():
        chosen[int((apart * looks.sum(axis=1)).argmax())] = "unlike the others"
    for at in np.linspace(len(boxes) - 1, 0, count).round().astype(int).tolist():
        if len(chosen) < count:
            chosen.setdefault(at, "like the others")
    return [Clip(boxes[at], reason) for at, reason in chosen.items()]


def side_by_side(shapes: Polygons, clips: Sequence[Clip], resolution_nm: float) -> tuple[list[Clip], Region]:
    """Some clips in rows, and the polygons of that layout. Each moves by whole units."""
    across, step_nm = math.ceil(math.sqrt(len(clips))), (CLIP + 2 * SURROUNDINGS + 1) * resolution_nm
    placed, polygons = [], Region()
    for at, clip in enumerate(clips):
        by = (VectorNm(at % across, at // across) * step_nm - clip.box_nm.center().to_v()).to_itype(shapes.unit_nm)
        near = Region(clip.box_nm.enlarged(_NEIGHBOURS * resolution_nm).to_itype(shapes.unit_nm))
        polygons += (
            shapes.clipped(clip.box_nm.enlarged(SURROUNDINGS * resolution_nm)).merged().interacting(near).moved(by)
        )
        placed.append(replace(clip, moved_nm=by.to_dtype(shapes.unit_nm)))
    return placed, polygons


def _sample(shapes: Polygons, within_nm: BoxNm, side_nm: float) -> list[BoxNm]:
    """Squares that hold shapes, from all over a box. It is quartered again and again, and a seeded few are kept."""
    levels = max(math.ceil(math.log2(max(within_nm.width(), within_nm.height()) / side_nm)), 0)
    corners, random = [within_nm.p1], np.random.RandomState(0)
    for size_nm in side_nm * 2.0 ** np.arange(levels)[::-1]:
        quarters = (one + VectorNm(x, y) * size_nm for one in corners for x, y in product((0, 1), repeat=2))
        boxes = ((one, BoxNm(one, one + VectorNm(size_nm, size_nm)) & within_nm) for one in quarters)
        corners = [one for one, box in boxes if box.area() and shapes.any_within(box) and not shapes.fills(box)]
        corners = [corners[at] for at in sorted(random.permutation(len(corners))[:_LOOKED_AT])]
    return [BoxNm(one, one + VectorNm(side_nm, side_nm)) for one in corners]


def _histograms(lines: list[list[tuple[float, float]]], resolution_nm: float) -> Floats:
    """How many widths, and then how many spaces, of each size some lines cross."""
    widths = [stop - start for runs in lines for start, stop in runs]
    spaces = [b[0] - a[1] for runs in lines for a, b in pairwise(runs)]
    return np.concatenate([np.histogram(one, [0, *_BINS * resolution_nm])[0] for one in (widths, spaces)])
