"""A picture's edges, to a fraction of a pixel.

Every edge of a picture has about the same profile of grey across it. So each point is moved to where its own profile
best matches the mean of all, and then all move together to where the edge lies within that mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import contourpy
import numpy as np
from scipy import ndimage

from halolith.errors import require
from halolith.moves import Indices
from halolith.wire import Raster
from halolith_services.tiling.sem.frame import Mask
from halolith_services.tiling.sem.phases import Phases
from halolith_services.tiling.sem.pose import Floats, Points
from halolith_services.tiling.sem.rims import edge_offset_px

_FRAME_PX = 3  # an outline this near the end of the live area is taken for the frame
_REACH_PX = (4, 14)  # of a profile, to each side
_SAMPLE_PX = 0.5
_ROUNDS = 4
_WANTED_PX = 0.15  # the noise in a point's place. Profiles are averaged along the edge until it is that low
_ALONG_PX = (1.5, 8)
_FAINTEST = 0.25  # of the mean profile, for an edge to count as seen
_MOST_POINTS = 400_000


@dataclass(frozen=True)
class Outlines:
    """Closed rings, end to end, in pixels from the picture's centre. They run along the frame where it cuts a shape."""

    points: Points
    sizes: Indices
    normals: Points
    """Unit vectors out of the shapes."""
    seen: Mask
    """Which points lie on a true edge."""


def outlines_of(phases: Phases, live: Mask) -> Outlines:
    """The outlines of a picture's shapes. Shapes lie to the left of their rings."""
    traced = contourpy.contour_generator(z=np.ma.array(phases.inside, mask=~live), fill_type="OuterOffset")
    rings = [
        ring[:-1] @ (1, 1j)
        for points, offsets in zip(*traced.filled(0, np.inf), strict=True)
        for ring in np.split(np.asarray(points), np.asarray(offsets)[1:-1])
    ]
    sizes = np.array(list(map(len, rings)), np.int64)
    require(0 < sizes.sum() <= _MOST_POINTS, "picture", "the picture shows no clear edges: is it in focus?")
    points = np.concatenate(rings)
    inner = _at(ndimage.minimum_filter(live, 2 * _FRAME_PX + 1, mode="constant").astype(np.float32), points) > 0.99
    require(inner.sum() >= 20, "picture", "the picture shows no edge within its frame")

    def along(values: np.ndarray, sigma_px: float, order: int = 0) -> np.ndarray:
        parts = np.split(values, np.cumsum(sizes)[:-1])
        return np.concatenate([ndimage.gaussian_filter1d(one, sigma_px, 0, order, mode="wrap") for one in parts])

    clear = along(inner.astype(float), _ALONG_PX[0]) > 0.99  # of the corners that the frame makes
    points = np.where(clear, along(points, _ALONG_PX[0]), points)
    normals = -1j * np.exp(1j * np.angle(along(along(points, 2, 1) * inner, 2) + 1e-6 * along(points, 2, 1)))
    offsets, usable = _usable(phases.inside, live, points, normals)
    usable, moved = usable & inner[:, None], np.zeros(len(points))
    for left in reversed(range(_ROUNDS)):
        profiles = _at(phases.levelled, points[:, None] + normals[:, None] * (moved[:, None] + offsets))
        mean = (profiles * usable).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        slope = np.gradient(mean, _SAMPLE_PX)
        sharpness = (slope**2).sum() * _SAMPLE_PX
        along_px = float(np.clip((phases.noise / _WANTED_PX) ** 2 / (3 * sharpness), *_ALONG_PX))
        # A profile that is the mean times a gain, moved by s, is gain x (mean − s x slope).
        weight = usable * ndimage.gaussian_filter1d(slope**2, 2 / _SAMPLE_PX) / (slope**2).max()
        terms = np.stack([np.ones_like(mean), mean, -slope], axis=1)
        normal = along(np.einsum("ps,si,sj->pij", weight, terms, terms, optimize=True), along_px)
        rest = along((weight * (profiles - mean)) @ terms, along_px)
        damping = 0.02 * np.diag(normal[inner].mean(axis=0).diagonal() * (0.01, 0.1, 1) + 1e-12)
        _, gain, shift = np.linalg.solve(normal + damping, rest[..., None])[..., 0].T
        moved += bool(left) * (shift / np.maximum(1 + gain, 0.5)).clip(-1.5, 1.5)
    moved += edge_offset_px(offsets, mean, usable.mean(axis=0), phases.tone != 0)
    centre = complex(live.shape[1] - 1, live.shape[0] - 1) / 2
    return Outlines(points + normals * moved * inner - centre, sizes, normals, clear & (1 + gain > _FAINTEST))


def _usable(inside: Raster, live: Mask, points: Points, normals: Points) -> tuple[Floats, Mask]:
    """The offsets of a profile's samples, and which of each point's are live and nearer to it than to the next edge."""
    steps, rooms = np.arange(2, 2 * _REACH_PX[1] + 1), []
    for side in (-1, 1):
        other = side * _at(inside, points[:, None] + normals[:, None] * side * steps) > 0
        rooms.append(np.where(other.any(axis=1), steps[other.argmax(axis=1)], steps[-1]) / 2)
    inwards, outwards = (np.maximum(one, _REACH_PX[0])[:, None] for one in rooms)
    offsets = np.arange(-np.percentile(inwards, 60), np.percentile(outwards, 60) + _SAMPLE_PX / 2, _SAMPLE_PX)
    is_live = _at(live.astype(np.float32), points[:, None] + normals[:, None] * offsets, "constant") > 0.99
    return offsets, is_live & (-inwards <= offsets) & (offsets <= outwards)


def _at(image: Raster, points: Points, mode: str = "nearest") -> Floats:
    return ndimage.map_coordinates(image, [points.imag, points.real], order=1, mode=mode)
