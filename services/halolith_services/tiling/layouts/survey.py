"""A quick look at a layout's smallest features, to warn before any solving."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, pairwise, product

import klayout.db as db
import numpy as np

from halolith.contract.wire import MAX_EXPOSURES
from halolith.errors import InputError
from halolith_services.geometry.hairlines import narrow_pairs
from halolith_services.geometry.polygons import Polygons
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.shapes import Shapes

Runs = list[tuple[float, float]]
"""Where a line enters and leaves each shape that it crosses whole."""

_WINDOW_RESOLUTIONS = 16
_WINDOWS_ACROSS = 4
_LINES_ACROSS = 24
_MAX_SHAPES = 20_000
_COMMON_SHARE = 0.1  # a line that grazes a curve or a vertex is no feature, and such lines are rarer than this
_LEAST_FEATURE_PX = 2
_LEAST_THICK_PITCH_RESOLUTIONS = 0.75
_SLIVER_RESOLUTIONS = 1 / 30


class FeatureSurvey:
    """The widths, spaces and pitches along lines across a few sample windows, and any sliver in those."""

    def __init__(self, shapes: Shapes, extent_nm: db.DBox, resolution_nm: float, closed_nm: float = 0) -> None:
        """Slivers under `closed_nm` are hairlines."""
        sizes_nm, pitches_nm, self._slivers = list[float](), list[float](), list[str]()
        sliver_nm, few = _SLIVER_RESOLUTIONS * resolution_nm, replace(shapes, max_window_shapes=_MAX_SHAPES)
        for window_nm in _windows(shapes, extent_nm, _WINDOW_RESOLUTIONS * resolution_nm):
            with suppress(InputError):  # too crowded for a quick look
                self._slivers = self._slivers or list(islice(_slivers(few, window_nm, sliver_nm, closed_nm), 1))
                for runs in chain(*runs_nm(few, window_nm)):
                    sizes_nm += [stop - start for start, stop in runs] + [b[0] - a[1] for a, b in pairwise(runs)]
                    pitches_nm += pitches_of(runs)
        self.pitch_nm, self.size_nm = least_common(pitches_nm), least_common([nm for nm in sizes_nm if nm >= sliver_nm])
        """The least that are common."""

    def exposures_needed(self, least_pitch_nm: float) -> int:
        """How many it takes for each to have a pitch that is resolved."""
        return math.floor(least_pitch_nm / self.pitch_nm) + 1

    def warnings(self, node: ProcessNodeConfig, pixel_nm: float, exposures: int) -> list[str]:
        """Those of slivers, of pitches too fine for the node or its model, and of features too small for the pixel."""
        warnings = list(self._slivers)
        if self.pitch_nm * exposures < node.least_pitch_nm:
            cause = self.unresolved(node.name, node.least_pitch_nm)
            warnings.append(f"{cause}: no mask can print them, so {self.cure(node.least_pitch_nm)}")
        else:
            warnings += thick_mask_doubts(node, self.pitch_nm * exposures)
        if self.size_nm < _LEAST_FEATURE_PX * pixel_nm:
            warnings.append(
                f"a {pixel_nm:g} nm pixel is too coarse for the layout's {self.size_nm:.3g} nm features: "
                f"use {self.size_nm / _LEAST_FEATURE_PX:.3g} nm or less"
            )
        return warnings

    def unresolved(self, optics: str, least_pitch_nm: float) -> str:
        """Says that its pitch is too fine for some optics."""
        found = f"the layout has pitches of {self.pitch_nm:.3g} nm"
        return f"{found}, and {optics} resolves none under {least_pitch_nm:.3g} nm"

    def cure(self, least_pitch_nm: float) -> str:
        """What to do about that."""
        count = self.exposures_needed(least_pitch_nm)
        split = f"use --exposures {count}, " * (count <= MAX_EXPOSURES)
        return f"{split}check the layer, or choose another node"


def thick_mask_doubts(node: ProcessNodeConfig, pitch_nm: float) -> list[str]:
    """A warning if a pitch is so fine that the edges of a thick EUV mask affect each other, which the model lacks."""
    least_nm = _LEAST_THICK_PITCH_RESOLUTIONS * node.resolution_nm
    if not (node.mask.stack and node.mask.stack.mirror and pitch_nm < least_nm):
        return []
    return [
        f"under a pitch of {least_nm:.3g} nm the thick mask's model loses accuracy, and the layout has {pitch_nm:.3g} "
        "nm: the latitude may be 7 points too high, so check the mask with a rigorous solver"
    ]


def pitches_of(runs: Runs) -> list[float]:
    """The distances between the middles of the shapes along one line."""
    return [(b[0] + b[1] - a[0] - a[1]) / 2 for a, b in pairwise(runs)]


def _slivers(shapes: Shapes, window_nm: db.DBox, sliver_nm: float, closed_nm: float) -> Iterator[str]:
    """A warning for each gap or shape between parallel edges that is under `sliver_nm` wide, and many times as long."""
    merged = shapes.clipped(window_nm.enlarged(2 * sliver_nm)).merged()
    for kind, fate in (("gap", "closed"), ("shape", "left out")):
        for pair in narrow_pairs(merged, sliver_nm / shapes.unit_nm, are_gaps=kind == "gap"):
            if (box_nm := pair.bbox() * shapes.unit_nm).touches(window_nm):
                width_nm = max(map(pair.first.distance_abs, (pair.second.p1, pair.second.p2))) * shapes.unit_nm
                place = f"{box_nm.center().x / 1000:.3f}, {box_nm.center().y / 1000:.3f} µm"
                outcome = f"it is {fate}" if width_nm < closed_nm else "correct the drawing if it is a slip"
                sliver = f"a {kind} {width_nm:.2g} nm wide at {place}"
                yield f"the layout has a sliver, {sliver}: no mask can print it, so {outcome}"


def least_common(lengths_nm: list[float]) -> float:
    """The least of some lengths, but for the rare ones."""
    return float(np.quantile(lengths_nm, _COMMON_SHARE, method="higher")) if lengths_nm else np.inf


def _windows(shapes: Shapes, extent_nm: db.DBox, side_nm: float) -> Iterator[db.DBox]:
    """A sample window for each part of the extent that holds shapes: in its middle, or else round one of them."""
    across, up = (min(int(side / side_nm) + 1, _WINDOWS_ACROSS) for side in (extent_nm.width(), extent_nm.height()))
    first = db.DBox(0, 0, extent_nm.width() / across, extent_nm.height() / up).moved(extent_nm.left, extent_nm.bottom)
    for column, row in product(range(across), range(up)):
        part = first.moved(column * first.width(), row * first.height())
        window = db.DBox(side_nm).moved(part.center().x, part.center().y)
        if shapes.any_within(window & part):
            yield window & part.enlarged(side_nm / _LINES_ACROSS)
        elif shapes.any_within(part) and not (found := shapes.within(part)).at_end():
            centre = db.DBox(found.shape().bbox().transformed(found.trans())).center() * shapes.unit_nm
            yield db.DBox(side_nm).moved(centre.x, centre.y)


def runs_nm(shapes: Polygons, window_nm: db.DBox) -> Iterator[list[Runs]]:
    """The runs of each sample line across a window: first of those along x, and then of those along y."""
    if shapes.box(window_nm).empty():
        return
    region, box = shapes.touching(window_nm), shapes.box(window_nm).enlarged(1, 1)
    for _ in range(2):
        heights = {round(y) for y in np.linspace(box.bottom, box.top, _LINES_ACROSS + 2)[1:-1]}
        crossed = db.Edges([db.Edge(box.left, y, box.right, y) for y in heights]).inside_part(region).merged()
        lines: dict[int, list[tuple[float, float]]] = {}
        for edge in crossed.each():
            if box.left < edge.x1 < edge.x2 < box.right:
                lines.setdefault(edge.y1, []).append((edge.x1 * shapes.unit_nm, edge.x2 * shapes.unit_nm))
        yield list(map(sorted, lines.values()))
        region, box = region.transformed(db.Trans.M45), box.transformed(db.Trans.M45)
