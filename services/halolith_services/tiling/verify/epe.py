"""Measuring edge placement error (EPE): how far the printed edge lies from the drawn one."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats, Indices, Points, counting
from halolith.v1 import metrics_pb2 as pb
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import Polygons, repeated
from halolith_services.geometry.sites import Sites, place_sites
from halolith_services.geometry.types import BoxNm, Vector
from halolith_services.process.node import ARF_RESOLUTION_NM, ProcessNodeConfig
from halolith_services.tiling.verify.prints import CornerPrint, Image

# Other optics scale these two with λ/NA.
_ARF_SEARCH_NM = 45
_ARF_TOLERANCE_NM = 7

_STEP_RESOLUTIONS = 1 / 12  # six sites to the image's finest ripple, so that little of a peak falls between two
_FAN = np.exp(1j * np.radians(np.linspace(-90, 90, 13)))  # finds the nearest edge to within 1%
_MOST_DOSE = 100
_SEARCH_STEPS = 24
_BINS_EACH_SIDE = 45
_FINE_BINS = 51  # to each reported bin, for percentiles


@dataclass(frozen=True)
class Yardstick:
    """The distances by which edge placement is judged on one node.

    `limit_nm` decides which errors are violations, and nothing else.
    """

    limit_nm: float
    search_nm: float
    """The largest error that is reported."""
    tolerance_nm: float
    """How far an edge may move within the process window."""

    @classmethod
    def of(cls, node: ProcessNodeConfig, limit_nm: float | None = None) -> Yardstick:
        """The yardstick for a node, scaled by its λ/NA. The limit is the node's `max_epe_nm` unless one is given."""
        scale = node.resolution_nm / ARF_RESOLUTION_NM
        return cls(limit_nm or node.print_rules.max_epe_nm, _ARF_SEARCH_NM * scale, round(_ARF_TOLERANCE_NM * scale, 1))

    def reported(self, errors_nm: Floats) -> Floats:
        """The errors as they are reported: clipped to ±`search_nm`."""
        return errors_nm.clip(-self.search_nm, self.search_nm)

    def capped(self, errors_nm: Floats) -> NDArray[np.bool_]:
        """Which reported errors are at ±`search_nm`, where the search ended with no edge found."""
        return np.isclose(abs(errors_nm), self.search_nm, rtol=1e-6)


def sites_within(
    target: Polygons, node: ProcessNodeConfig, within_nm: BoxNm, period_nm: BoxNm | None, anchor_nm: complex = 0
) -> Sites:
    """The sites in a box at which a mask is judged. In a period, there is none where a shape abuts its next copy.

    They depend only on the shapes that a tile's window holds, and on the longest runs of edge also on a lattice through
    `anchor_nm`.
    """
    if period_nm:
        copies = repeated(target.touching(period_nm), period_nm.to_itype(target.unit_nm))
        target, within_nm = Mosaic([(copies, Vector())], target.unit_nm), within_nm & period_nm
    step_nm, seen_nm = _STEP_RESOLUTIONS * node.resolution_nm, node.optical_radius_nm + node.resolution_nm
    low, high = complex(within_nm.left, within_nm.bottom), complex(within_nm.right, within_nm.top)
    phase = complex((low - anchor_nm).real % step_nm, (low - anchor_nm).imag % step_nm)
    outline = target.outline(within_nm, seen_nm).moved(phase.real, phase.imag)
    sites = place_sites(outline, node.resolution_nm, step_nm, high - low + phase, seen_nm - step_nm).moved(low - phase)
    return sites[holds(within_nm, sites.place)]


def holds(box_nm: BoxNm, places_nm: Points) -> NDArray[np.bool_]:
    """Which places lie in a box. Of two boxes that abut, just one holds what lies between them, despite rounding."""
    x, y = places_nm.real + 1e-4, places_nm.imag + 1e-4
    return (x >= box_nm.left) & (x < box_nm.right) & (y >= box_nm.bottom) & (y < box_nm.top)


def held(boxes_nm: Iterable[BoxNm], places_nm: Points) -> NDArray[np.bool_]:
    """Which places lie in any of some boxes."""
    return reduce(np.logical_or, (holds(one, places_nm) for one in boxes_nm), np.zeros(len(places_nm), bool))


class Rays:
    """The directions in which each site looks for the printed edge: along its normal, or on a short run in a fan."""

    def __init__(self, sites: Sites) -> None:
        self.site, index = counting(np.where(sites.on_short_run, len(_FAN), 1))
        self.place, self._sites = sites.place[self.site], sites
        self.direction: Points = sites.normal[self.site] * np.where(sites.on_short_run[self.site], _FAN[index], 1)
        self._first: Indices = np.flatnonzero(index == 0)

    def errors_nm(self, printed: CornerPrint, yardstick: Yardstick) -> Floats:
        """The EPE of each site: its distance to the nearest printed edge, positive if the site itself prints.

        The search goes outwards from a site that prints, and inwards from one that does not.
        """
        step_nm = yardstick.search_nm / _SEARCH_STEPS
        steps = max(_SEARCH_STEPS, math.floor(yardstick.limit_nm / step_nm) + 1)
        rays = np.append(self._first, len(self.site)), self.direction * step_nm
        return printed.strides_to_edge(self._sites.place, *rays, steps) * step_nm

    def bounds(self, tolerance_nm: float) -> Points:
        """The two points on each ray that a printed edge must pass between, as `[(inside, outside), ray]`."""
        return self.place + self.direction * tolerance_nm * np.array([[-1], [1]])

    def dose_ranges(self, node: ProcessNodeConfig, at_bounds: Floats) -> Floats:
        """The least and most dose that keep the printed edge within each site's `bounds`: `[(least, most), ..., site]`.

        `at_bounds` is the image at `bounds`, at dose 1, as `[..., (inside, outside), ray]`.
        """
        bright, dim = np.moveaxis(at_bounds, -2, 0)[:: 1 if node.mask.drawn == "clear" else -1]
        ends = [np.maximum.reduceat(bright, self._first, -1), np.minimum.reduceat(dim, self._first, -1)]
        return node.resist_threshold / np.maximum(ends, node.resist_threshold / _MOST_DOSE)

    def dose_ranges_in(self, node: ProcessNodeConfig, images: Iterable[Image], tolerance_nm: float) -> Floats:
        """The same for some images at dose 1, as `[(least, most), image, site]`."""
        bounds = self.bounds(tolerance_nm)
        return self.dose_ranges(node, np.array([image.at(bounds) for image in images]))


def latitude_pct(least_dose: Floats, most_dose: Floats) -> Floats:
    """The exposure latitude: the range of doses as a percentage of its middle. Negative where the range is empty."""
    return 200 * (most_dose - least_dose) / (most_dose + least_dose)


class EpeTally:
    """The distribution of any number of errors, in fixed memory."""

    def __init__(self, yardstick: Yardstick) -> None:
        self._yardstick, self._fine_nm = yardstick, yardstick.search_nm / _BINS_EACH_SIDE / _FINE_BINS
        self._counts = np.zeros((2 * _BINS_EACH_SIDE + 1) * _FINE_BINS, np.int64)
        self._sum_nm = self._sum_abs_nm = self._max_nm = 0.0
        self._capped = 0

    def summary(self, errors_nm: Floats) -> Floats:
        """Some errors as one row of fixed length: their histogram, then their sum, absolute sum, worst and capped."""
        bins = np.rint(errors_nm / self._fine_nm).astype(int) + len(self._counts) // 2
        sums = (
            errors_nm.sum(),
            abs(errors_nm).sum(),
            abs(errors_nm).max(initial=0),
            self._yardstick.capped(errors_nm).sum(),
        )
        return np.append(np.bincount(bins, minlength=len(self._counts)), sums)

    def add(self, summary: Floats, times: int = 1) -> None:
        """Count the errors of a `summary` so many times."""
        sum_nm, sum_abs_nm, max_nm, capped = summary[-4:]
        self._counts += times * summary[:-4].astype(np.int64)
        self._sum_nm += times * sum_nm
        self._sum_abs_nm += times * sum_abs_nm
        self._max_nm = max(self._max_nm, max_nm)
        self._capped += times * int(capped)

    def message(self) -> pb.EpeDistribution:
        """The distribution of all that was added."""
        total = max(self._counts.sum(), 1)
        magnitudes = np.bincount(abs(np.arange(len(self._counts)) - len(self._counts) // 2), self._counts)
        return pb.EpeDistribution(
            mean_nm=self._sum_nm / total,
            mean_abs_nm=self._sum_abs_nm / total,
            p95_abs_nm=min(float(np.argmax(np.cumsum(magnitudes) >= 0.95 * total) * self._fine_nm), self._max_nm),
            max_abs_nm=self._max_nm,
            bin_nm=self._fine_nm * _FINE_BINS,
            counts=self._counts.reshape(-1, _FINE_BINS).sum(axis=1).tolist(),
            capped_sites=self._capped,
        )
