"""The sources that an illuminator can make. Each has both mirrors, so one quadrant stands for it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats
from halolith_services.optics.source import as_array, cell_centres
from halolith_services.process.node import ProcessNodeConfig, Source

RIM_DOUBT_PCT = 4.0
"""About how far a job would overrate its latitude against Abbe's sum, if all the light lay on the pupil's rim."""
CELLS = 64
"""Across a free source. With so many, a tool that takes each cell as one point gets the same image."""

STANDARD_SHAPES = (
    Source("annular"),
    Source("quasar"),
    Source("quasar", rotation_deg=45),
    Source("dipole"),
    Source("dipole", rotation_deg=90),
    Source("circular"),
)

_SMOOTHING_CELLS = 1.0
_SPARE_FILL = 1.005  # for other ways to count the cells on the pupil's rim
_FAINTEST = 0.02  # of the peak
_SIGMA_STEP = 0.02
_FILLS = (1, 1.2, 1.5, 2, 3, 5)  # times the least
_LEAST_FILL_TRIED = 0.05
_POLE_SHARES = np.arange(2, 9) / 9


@dataclass(frozen=True)
class Illuminator:
    """What can be built. A source's *cells* are those of one quadrant that may be lit."""

    min_fill: float
    """The least mean intensity over the pupil, as a share of the peak."""
    max_sigma: float

    @cached_property
    def lit(self) -> NDArray[np.bool_]:
        """Which cells of the quadrant may be lit."""
        return self._radius <= self.max_sigma

    @cached_property
    def least_sum(self) -> float:
        """What cells from 0 to 1 must sum to."""
        return min(_SPARE_FILL * self.min_fill * int((self._radius <= 1).sum()), int(self.lit.sum()))

    @cached_property
    def smoothing(self) -> Floats:
        """The matrix that gives each cell the mean of those near it."""
        places = np.argwhere(self.lit)
        near = np.exp(-((places[:, None] - places) ** 2).sum(-1) / (2 * _SMOOTHING_CELLS**2))
        return near / near.sum(axis=1, keepdims=True)

    def on_the_rim(self, node: ProcessNodeConfig) -> Floats:
        """How far each cell lies within the rim that a node's kernels blur, from 0 to 1."""
        return _on_the_rim(self._radius[self.lit], node)

    def cells(self, source: Source) -> Floats:
        """Those of a source with both mirrors. Each edge of a standard shape is a ramp that is one cell wide."""
        if source.shape == "array":
            return as_array(source, CELLS)[CELLS // 2 :, CELLS // 2 :][self.lit].astype(float)
        radius, apart_deg = self._radius[self.lit], _apart_deg(source)
        depths = [source.sigma_outer - radius, radius - (source.sigma_inner or -1)]
        if _has_poles(source):
            first_deg = source.rotation_deg + 45 * (source.shape == "quasar")
            off_pole_deg = abs((self._angle_deg - first_deg + apart_deg / 2) % apart_deg - apart_deg / 2)
            depths.append(np.radians(source.opening_deg / 2 - off_pole_deg) * radius)
        return (np.array(depths) * (CELLS / 2) + 0.5).clip(0, 1).prod(axis=0)

    def free(self, cells: Floats) -> Source:
        """The array that can be built, and is most like some cells. If they lack fill, their peaks are cut off."""
        cells = np.where(cells > _FAINTEST * cells.max(), cells / cells.max(), 0)
        while cells.sum() < self.least_sum:
            cells = np.minimum(1.005 * cells + (np.count_nonzero(cells) < self.least_sum) * 1e-3, 1)
        (quadrant := np.zeros(self.lit.shape))[self.lit] = np.ceil((100 * cells).round(6)) / 100
        rows = np.pad(quadrant, (CELLS // 2, 0), "symmetric").tolist()
        return Source("array", sigma_outer=self.max_sigma, intensity=tuple(map(tuple, rows)))

    def standard(self, shape: Source) -> Iterator[Source]:
        """The sources of one standard shape that can be built, in steps that are too small to matter much."""
        least = max(self.min_fill, min(_LEAST_FILL_TRIED, self.most_fill(shape)))
        outers = np.arange(self.max_sigma, math.sqrt(least) - 1e-9, -_SIGMA_STEP).round(6).tolist()
        shares = _POLE_SHARES.tolist() if _has_poles(shape) else [1]
        for outer, share, times in product(outers, shares, _FILLS[: 1 if shape.shape == "circular" else None]):
            if (hole := outer**2 - times * least / share) >= -1e-9:
                inner = math.floor(100 * math.sqrt(max(hole, 0))) / 100 * (shape.shape != "circular")
                ring = replace(shape, sigma_inner=inner, sigma_outer=outer)
                yield replace(ring, opening_deg=float(round(share * _apart_deg(shape)))) if _has_poles(shape) else ring

    def most_fill(self, shape: Source) -> float:
        """That of the largest source of a standard shape. Poles keep a gap between them."""
        return self.max_sigma**2 * (float(_POLE_SHARES[-1]) if _has_poles(shape) else 1)

    def round(self, shape: Source, sigma: float) -> Source:
        """A source of a standard shape that lies round some σ, or as near to that as it can, and is rather thin."""
        share = 2 / 3 if shape.shape == "quasar" else 1 / 2 if _has_poles(shape) else 1
        area = min(1.1 * max(self.min_fill, _LEAST_FILL_TRIED) / share, self.max_sigma**2)
        outer = min(math.sqrt(max(sigma**2 + area / 2, area)), self.max_sigma)
        inner = math.sqrt(max(outer**2 - area, 0)) * (shape.shape != "circular")
        return replace(shape, sigma_inner=inner, sigma_outer=outer, opening_deg=share * _apart_deg(shape))

    @cached_property
    def _radius(self) -> Floats:
        return np.hypot(*self._centres)

    @cached_property
    def _angle_deg(self) -> Floats:
        return np.degrees(np.arctan2(*self._centres))[self.lit]

    @property
    def _centres(self) -> Floats:
        return np.moveaxis(cell_centres(CELLS)[CELLS // 2 :, CELLS // 2 :], -1, 0).astype(float)


def fill_of(source: Source) -> float:
    """A source's mean intensity over the pupil, as a share of its peak."""
    if source.shape == "array":
        cells = np.array(source.intensity)
        return float(cells[np.hypot(*cell_centres(len(cells)).T) <= 1].mean() / cells.max())
    share = source.opening_deg / _apart_deg(source) if _has_poles(source) else 1
    return (source.sigma_outer**2 - source.sigma_inner**2) * share


def rim_share(source: Source, node: ProcessNodeConfig) -> float:
    """The share of a source's light that lies in the rim that a node's kernels blur."""
    return float(np.average(_on_the_rim(np.hypot(*cell_centres(CELLS).T), node), weights=as_array(source, CELLS).T))


def _on_the_rim(sigma: Floats, node: ProcessNodeConfig) -> Floats:
    """Light near the pupil's edge reaches further than the optical radius, so the kernels miss some of its effect."""
    blur = node.resolution_nm / (2 * node.optical_radius_nm)
    return (2 - 2 * (1 - sigma) / blur).clip(0, 1)


def _has_poles(source: Source) -> bool:
    return source.shape in ("dipole", "quasar")


def _apart_deg(source: Source) -> int:
    return 180 if source.shape == "dipole" else 90
