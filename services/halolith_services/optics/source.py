"""The illuminator as a set of mutually incoherent points."""

from __future__ import annotations

import math

from halolith_services.optics.paths import (
    Tensor,
    torch,
)
from halolith_services.process.node import Source

_GOLDEN = (math.sqrt(5) - 1) / 2


def sample_source(source: Source, count: int) -> tuple[Tensor, Tensor]:
    """About `count` points `[n, (σy, σx)]`, and their weights `[n]`, which sum to one."""
    points, weights = _sample_array(source, count) if source.shape == "array" else _sample_poles(source, count)
    return points, weights / weights.sum()


def _sample_poles(source: Source, count: int) -> tuple[Tensor, Tensor]:
    """Fill half of one pole with an equal-area golden-ratio lattice; mirror it, and turn it into the other poles.

    A ring is four touching poles. The points thus have every symmetry of the source, so x and y image alike.
    """
    poles = 2 if source.shape == "dipole" else 4
    opening = math.radians(source.opening_deg if source.shape in ("dipole", "quasar") else 90)
    first = math.radians(source.rotation_deg + (45 if source.shape == "quasar" else 0))

    index = torch.arange(math.ceil(count / (2 * poles)), dtype=torch.float64) + 0.5
    radius = (source.sigma_inner**2 + (source.sigma_outer**2 - source.sigma_inner**2) * index / len(index)).sqrt()
    offset = (index * _GOLDEN).frac() * opening / 2
    centres = first + torch.arange(poles, dtype=torch.float64) * 2 * math.pi / poles
    angle = centres[:, None, None] + torch.stack([offset, -offset])
    points = torch.stack([radius * angle.sin(), radius * angle.cos()], dim=-1).reshape(-1, 2)
    return points, torch.ones_like(points[:, 0])


def _sample_array(source: Source, count: int) -> tuple[Tensor, Tensor]:
    """Split or merge the array's cells until about `count` are lit."""
    cells = torch.tensor(source.intensity, dtype=torch.float64)
    scale = math.sqrt(count / int((cells > 0).sum()))
    size = len(cells) * round(scale) if scale >= 1 else math.ceil(len(cells) * scale)
    cells = torch.nn.functional.adaptive_avg_pool2d(cells[None], (size, size))[0]
    lit = cells > 0
    return (2 * lit.nonzero().double() + 1) / size - 1, cells[lit]
