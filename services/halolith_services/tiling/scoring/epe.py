"""Edge placement error: how far the printed edge lies from the drawn one."""

from __future__ import annotations

from dataclasses import dataclass

import klayout.db as db
import numpy as np
from numpy.typing import NDArray

from halolith.v1 import metrics_pb2 as pb
from halolith.wire import Raster
from halolith_services.process.node import ARF_RESOLUTION_NM, ProcessNodeConfig
from halolith_services.tiling.layouts.polygons import Polygons, repeated
from halolith_services.tiling.scoring.prints import SUBSAMPLES, intensity_at

Floats = NDArray[np.float64]

# The first two are the ICCAD-2013 contest's. Other optics scale all four with λ/NA.
_ARF_LIMIT_NM = 15
_ARF_STEP_NM = 40
_ARF_SEARCH_NM = 45
_ARF_TOLERANCE_NM = 7

_MOST_DOSE = 100
_SEARCH_STEPS = 24
_BINS_EACH_SIDE = 45
_FINE_BINS = 51  # to each reported bin, for percentiles


@dataclass(frozen=True)
class Yardstick:
    """How edges are measured on one node. The limit decides what is a violation, and nothing else."""

    limit_nm: float
    step_nm: float
    """From site to site."""
    search_nm: float
    """How far a printed edge is looked for."""
    tolerance_nm: float
    """How far an edge may move within the process window."""

    @classmethod
    def of(cls, node: ProcessNodeConfig, limit_nm: float | None = None) -> Yardstick:
        scale = node.resolution_nm / ARF_RESOLUTION_NM
        return cls(
            limit_nm or round(_ARF_LIMIT_NM * scale, 1),
            _ARF_STEP_NM * scale,
            _ARF_SEARCH_NM * scale,
            round(_ARF_TOLERANCE_NM * scale, 1),
        )

    def capped(self, errors_nm: Floats) -> NDArray[np.bool_]:
        """Where the search ended with no edge found."""
        return np.isclose(abs(errors_nm), self.search_nm, rtol=1e-9)


def edge_sites(
    target: Polygons,
    step_nm: float,
    within_nm: db.DBox,
    window_nm: db.DBox,
    period_nm: db.DBox | None,
    cut_off: bool = False,
) -> Floats:
    """Rows of x, y and the outward normal. A short edge has one site; a longer one, a site each step from each end.

    Edges are made of the shapes that touch `window_nm`, or are `cut_off` there. In a period, there is none where a
    shape meets its next copy.
    """
    shapes, unit_nm = (target.clipped if cut_off else target.touching)(window_nm), target.unit_nm
    edges = shapes.edges().interacting(db.Region((within_nm * (1 / unit_nm)).to_itype(1).enlarged(1, 1)))
    if period_nm:
        edges &= repeated(shapes, period_nm.to_itype(unit_nm)).edges()
    ends = np.array([(edge.x1, edge.y1, edge.x2, edge.y2) for edge in edges.each()], float).reshape(-1, 4)
    start, along = ends[:, :2] * unit_nm, (ends[:, 2:] - ends[:, :2]) * unit_nm
    length = np.hypot(*along.T).round(6)
    steps = np.where(length <= 2 * step_nm, 0, length / 2 // step_nm).astype(int)
    counts = np.where(steps == 0, 1, 2 * steps - (2 * steps * step_nm == length))

    edge = np.repeat(np.arange(len(ends)), counts)
    index = np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
    steps, length = steps[edge], length[edge]
    distance = np.where(index < steps, (index + 1) * step_nm, length - (index - steps + 1) * step_nm)
    direction = along[edge] / length[:, None]
    x, y = (start[edge] + direction * np.where(steps == 0, length / 2, distance)[:, None]).round(6).T
    inside = (x >= within_nm.left) & (x < within_nm.right) & (y >= within_nm.bottom) & (y < within_nm.top)
    return np.stack([x, y, -direction[:, 1], direction[:, 0]], axis=1)[inside]


def count_violations(aerial: Raster, threshold: float, sites_px: Floats, limit_px: float) -> NDArray[np.int_]:
    """For each site: does the print miss a point the limit inside, and does it cover one the limit outside?

    As in the ICCAD-2013 contest, a site is the last fine pixel inside the shape, and probes are whole fine pixels.
    """
    x, y, normal_x, normal_y = sites_px.T

    def prints(offset_px: float) -> NDArray[np.bool_]:
        offset_px -= 0.5 / SUBSAMPLES
        probes = (np.floor(((v + n * offset_px) * SUBSAMPLES).round(6)) for v, n in ((x, normal_x), (y, normal_y)))
        return intensity_at(aerial, *((probe + 0.5) / SUBSAMPLES for probe in probes)) >= threshold

    return (~prints(-limit_px)).astype(int) + prints(limit_px)


def edge_errors(aerial: Raster, threshold: float, sites_px: Floats, search_px: float) -> Floats:
    """Signed distances along each normal to the first printed edge: outwards from a site that prints, else inwards."""
    x, y, normal_x, normal_y = sites_px.T
    before = intensity_at(aerial, x, y) - threshold
    sign, step_px = np.where(before >= 0, 1, -1), search_px / _SEARCH_STEPS
    distance, searching, before = np.full(len(x), float(search_px)), np.arange(len(x)), abs(before)
    for step in range(1, _SEARCH_STEPS + 1):
        way = sign[searching]
        points = (v[searching] + n[searching] * way * step * step_px for v, n in ((x, normal_x), (y, normal_y)))
        after = way * (intensity_at(aerial, *points) - threshold)
        crossed = after < 0
        distance[searching[crossed]] = (step - 1 + before[crossed] / (before - after)[crossed]) * step_px
        searching, before = searching[~crossed], after[~crossed]
    return sign * distance


def dose_range(node: ProcessNodeConfig, inside: Floats, outside: Floats) -> Floats:
    """`[(least, most), ...]`: the doses that keep an edge between two points, given the image at each at dose 1."""
    bright, dim = (inside, outside) if node.mask.drawn == "clear" else (outside, inside)
    return node.resist_threshold / np.maximum([bright, dim], node.resist_threshold / _MOST_DOSE)


def latitude_pct(least_dose: Floats, most_dose: Floats) -> Floats:
    """Negative where there is no such range."""
    return 200 * (most_dose - least_dose) / (most_dose + least_dose)


class EpeTally:
    """The distribution of any number of errors, in fixed memory."""

    def __init__(self, yardstick: Yardstick) -> None:
        self._yardstick, self._fine_nm = yardstick, yardstick.search_nm / _BINS_EACH_SIDE / _FINE_BINS
        self._counts = np.zeros((2 * _BINS_EACH_SIDE + 1) * _FINE_BINS, np.int64)
        self._sum_nm = self._sum_abs_nm = self._max_nm = 0.0
        self._capped = 0

    def add(self, errors_nm: Floats, times: int = 1) -> None:
        bins = np.rint(errors_nm / self._fine_nm).astype(int) + len(self._counts) // 2
        self._counts += times * np.bincount(bins, minlength=len(self._counts))
        self._sum_nm += times * errors_nm.sum()
        self._sum_abs_nm += times * abs(errors_nm).sum()
        self._max_nm = abs(errors_nm).max(initial=self._max_nm)
        self._capped += times * int(self._yardstick.capped(errors_nm).sum())

    def message(self) -> pb.EpeDistribution:
        total = max(self._counts.sum(), 1)
        magnitudes = np.bincount(abs(np.arange(len(self._counts)) - len(self._counts) // 2), self._counts)
        return pb.EpeDistribution(
            mean_nm=self._sum_nm / total,
            mean_abs_nm=self._sum_abs_nm / total,
            p95_abs_nm=float(np.argmax(np.cumsum(magnitudes) >= 0.95 * total) * self._fine_nm),
            max_abs_nm=self._max_nm,
            bin_nm=self._fine_nm * _FINE_BINS,
            counts=self._counts.reshape(-1, _FINE_BINS).sum(axis=1).tolist(),
            capped_sites=self._capped,
        )
