"""The illuminator as a set of mutually incoherent points."""

from __future__ import annotations

import math

import numpy as np

from halolith_services.optics.arrays import Reals
from halolith_services.process.node import Source

_GOLDEN = (math.sqrt(5) - 1) / 2
_SAMPLES_ACROSS_A_CELL = 8


def sample_source(source: Source, count: int) -> tuple[Reals, Reals]:
    """About `count` points `[n, (σy, σx)]`, and their weights `[n]`, which sum to one."""
    points, weights = _sample_array(source, count) if source.shape == "array" else _sample_poles(source, count)
    return points, weights / weights.sum()


def cell_centres(size: int) -> Reals:
    """The middle of each cell of an array source, as `[y, x, (σy, σx)]`."""
    return (2 * np.moveaxis(np.indices((size, size)), 0, -1) + 1) / size - 1


def as_array(source: Source, size: int) -> Reals:
    """Any source's mean intensity in each cell of an array, with 1 at the brightest."""
    sigma = cell_centres(size * _SAMPLES_ACROSS_A_CELL)
    if source.shape == "array":
        rows, columns = np.moveaxis(((sigma + 1) / 2 * len(source.intensity)).astype(int), -1, 0)
        lit = np.array(source.intensity)[rows, columns]
    else:
        poles, opening, first = _poles(source)
        radius, apart = np.hypot(sigma[..., 0], sigma[..., 1]), 2 * math.pi / poles
        off_pole = abs((np.arctan2(sigma[..., 0], sigma[..., 1]) - first + apart / 2) % apart - apart / 2)
        lit = (radius >= source.sigma_inner) & (radius <= source.sigma_outer) & (off_pole <= opening / 2 + 1e-9)
    cells = lit.reshape(size, _SAMPLES_ACROSS_A_CELL, size, _SAMPLES_ACROSS_A_CELL).mean((1, 3))
    return cells / max(cells.max(), 1e-12)


def _poles(source: Source) -> tuple[int, float, float]:
    """How many poles a standard shape has, the angle that each spans, and the first one's. A ring has four."""
    opening_deg = source.opening_deg if source.shape in ("dipole", "quasar") else 90
    first_deg = source.rotation_deg + (45 if source.shape == "quasar" else 0)
    return 2 if source.shape == "dipole" else 4, math.radians(opening_deg), math.radians(first_deg)


def _sample_poles(source: Source, count: int) -> tuple[Reals, Reals]:
    """Fill half of one pole with an equal-area golden-ratio lattice; mirror it, and turn it into the other poles.

    The points thus have every symmetry of the source, so x and y image alike.
    """
    poles, opening, first = _poles(source)
    index = np.arange(math.ceil(count / (2 * poles))) + 0.5
    radius = np.sqrt(source.sigma_inner**2 + (source.sigma_outer**2 - source.sigma_inner**2) * index / len(index))
    offset = index * _GOLDEN % 1 * opening / 2
    centres = first + np.arange(poles) * 2 * math.pi / poles
    angle = centres[:, None, None] + np.stack([offset, -offset])
    points = np.stack([radius * np.sin(angle), radius * np.cos(angle)], axis=-1).reshape(-1, 2)
    return points, np.ones(len(points))


def _sample_array(source: Source, count: int) -> tuple[Reals, Reals]:
    """Split or merge the array's cells until about `count` are lit.

    A new cell's point is the centroid of its light. Its middle might lie outside the pupil, though none of that does.
    """
    cells = np.array(source.intensity, float)
    scale = math.sqrt(count / np.count_nonzero(cells))
    size = len(cells) * round(scale) if scale >= 1 else math.ceil(len(cells) * scale)
    new, old = np.ogrid[:size, : len(cells)]
    low, high = np.maximum(new * len(cells), old * size), np.minimum((new + 1) * len(cells), (old + 1) * size)
    shares, middles = (high - low).clip(0), (low + high) / (size * len(cells)) - 1
    light, moments = shares @ cells @ shares.T, shares * middles
    points = np.stack([moments @ cells @ shares.T, shares @ cells @ moments.T], axis=-1)
    return points[light > 0] / light[light > 0, None], light[light > 0]
