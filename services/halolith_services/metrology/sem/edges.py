"""A picture's edges, to a fraction of a pixel.

Every edge of a picture has about the same profile of grey across it. So each point is moved to where its own profile
best matches the mean of all, and then all move together to where the edge lies within that mean.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import contourpy
import numpy as np
from scipy import ndimage

from halolith.contract.moves import Floats, Indices, Points, counting
from halolith.contract.wire import Raster
from halolith.errors import require
from halolith_services.metrology.sem.frame import Mask
from halolith_services.metrology.sem.phases import Phases
from halolith_services.metrology.sem.rims import edge_offset_px

_FRAME_PX = 3  # an outline this near the end of the live area is taken for the frame
_REACH_PX = (4, 14)  # of a profile, to each side
_SAMPLE_PX = 0.5
_ROUNDS = 3
_WANTED_PX = 0.15  # the noise in a point's place. Profiles are averaged along the edge until it is that low
_ALONG_PX = (1.5, 8)
_BEND_PX, _BENT = 10, 0.4  # the second in radians
_FAINTEST = 0.25  # of the mean profile, for an edge to count as seen
_MOST_POINTS = 400_000


@dataclass(frozen=True)
class Outlines:
    """Closed rings, end to end, in pixels from the picture's centre. They run along the frame where it cuts a shape."""

    points: Points
    sizes: Indices
    normals: Points
    """Unit vectors out of the shapes."""
    bends: Floats
    """How far the outline turns near each point, in radians. It is positive round a shape's end."""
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

    along = _Along(sizes, np.zeros(len(points)))
    clear = along(inner.astype(float), _ALONG_PX[0]) > 0.99  # of the corners that the frame makes
    edge = _at(ndimage.minimum_filter(live, 3, mode="constant").astype(np.float32), points) > 0.5
    edge = along(edge.astype(float), 1) > 0.05  # all that does not run along the frame
    along_px = _ALONG_PX[0]
    for roughly in (True, False):  # the first outline may lie some pixels off, where its bends are not the edge's
        smooth = along.keeping_bends(points, along_px)
        smooth += along.keeping_bends(points - smooth, along_px)  # which gives back what smoothing takes off a bend
        points = np.where(along(inner.astype(float), along_px) > 0.99, smooth, points)
        tangents = along(points, 2, order=1)
        normals = -1j * np.exp(1j * np.angle(along(tangents * inner, 2) + 1e-6 * tangents))
        along = replace(along, curvature=along((along(normals, 1, order=1) / normals).imag * clear, 3))
        offsets, usable = _usable(phases.inside, live, points, normals)
        moved, gain, along_px = _matched(phases, points, normals, offsets, usable & inner[:, None], along, roughly)
        points = _kept_live(points, points + normals * moved * edge, live)
    bends = 2.5 * _BEND_PX * along(along.curvature, _BEND_PX)
    centre = complex(live.shape[1] - 1, live.shape[0] - 1) / 2
    ring, seen = counting(sizes)[0], clear & (gain > _FAINTEST)
    real = np.bincount(ring, seen) >= _FAINTEST * np.bincount(ring, clear)  # or it is only a patch of light or shade
    kept = real[ring]
    return Outlines(points[kept] - centre, sizes[real], normals[kept], bends[kept], seen[kept])


@dataclass(frozen=True)
class _Along:
    """A Gaussian filter along each of some rings, which have these sizes."""

    sizes: Indices
    curvature: Floats
    """At each point, in radians for each pixel."""

    def __call__(self, values: np.ndarray, sigma_px: float, order: int = 0) -> np.ndarray:
        parts = np.split(values, np.cumsum(self.sizes)[:-1])
        return np.concatenate([ndimage.gaussian_filter1d(one, sigma_px, 0, order, mode="wrap") for one in parts])

    def keeping_bends(self, values: np.ndarray, sigma_px: float) -> np.ndarray:
        """The same filter, but half as long where a ring bends within its reach."""
        bent = (abs(self.curvature) * sigma_px / _BENT).clip(max=1).reshape(-1, *[1] * (values.ndim - 1)) ** 2
        return bent * self(values, max(sigma_px / 2, _ALONG_PX[0])) + (1 - bent) * self(values, sigma_px)


def _kept_live(before: Points, after: Points, live: Mask) -> Points:
    """Moved points, each taken back as far as it must be to lie on live pixels."""
    tried = before[:, None] + (after - before)[:, None] * np.linspace(1, 0, 9)
    is_live = _at(live.astype(np.float32), tried, "constant") > 0.99
    return np.where(is_live.any(axis=1), tried[np.arange(len(tried)), is_live.argmax(axis=1)], before)


def _matched(
    phases: Phases, points: Points, normals: Points, offsets: Floats, usable: Mask, along: _Along, roughly: bool
) -> tuple[Floats, Floats, float]:
    """How far out the edge lies from each point, how strong it is there, and how far along it that was averaged."""
    moved = np.zeros(len(points))
    for left in reversed(range(_ROUNDS)):
        profiles = _at(phases.levelled, points[:, None] + normals[:, None] * (moved[:, None] + offsets))
        mean = (profiles * usable).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        slope = np.gradient(mean, _SAMPLE_PX)
        sharpness = (slope**2).sum() * _SAMPLE_PX + 1e-12
        along_px = float(np.clip((phases.noise / _WANTED_PX) ** 2 / (1.5 * sharpness), *_ALONG_PX))
        # A profile that is the mean times a gain, moved by s, is gain x (mean − s x slope).
        weight = usable * ndimage.gaussian_filter1d(slope**2, 2 / _SAMPLE_PX) / sharpness
        terms = np.stack([np.ones_like(mean), mean, -slope], axis=1)
        normal = along.keeping_bends(np.einsum("ps,si,sj->pij", weight, terms, terms, optimize=True), along_px)
        rest = along.keeping_bends((weight * (profiles - mean)) @ terms, along_px)
        damping = 0.02 * np.diag(normal.mean(axis=0).diagonal() * (0.01, 0.1, 1) + 1e-12)
        _, more, shift = np.linalg.solve(normal + damping, rest[..., None])[..., 0].T
        moved += bool(left) * (shift / np.maximum(1 + more, 0.5)).clip(-1.5, 1.5)
    return moved + edge_offset_px(offsets, mean, usable.mean(axis=0), phases.tone != 0, roughly), 1 + more, along_px


def _usable(inside: Raster, live: Mask, points: Points, normals: Points) -> tuple[Floats, Mask]:
    """The offsets of a profile's samples, and which of each point's are live and nearer to it than to the next edge."""
    steps, rooms = np.arange(-2 * _REACH_PX[1], 2 * _REACH_PX[1] + 1), []
    within = _at(inside, points[:, None] + normals[:, None] * steps) > 0
    for beyond in (within[:, ::-1], ~within):  # the next edge is where that side's own phase ends
        ends = (beyond[:, :-1] & ~beyond[:, 1:])[:, steps[:-1] > 0]
        rooms.append(np.where(ends.any(axis=1), ends.argmax(axis=1) + 1.5, steps[-1]) / 2)
    inwards, outwards = (np.maximum(one, _REACH_PX[0])[:, None] for one in rooms)
    offsets = np.arange(-np.percentile(inwards, 60), np.percentile(outwards, 60) + _SAMPLE_PX / 2, _SAMPLE_PX)
    is_live = _at(live.astype(np.float32), points[:, None] + normals[:, None] * offsets, "constant") > 0.99
    return offsets, is_live & (-inwards <= offsets) & (offsets <= outwards)


def _at(image: Raster, points: Points, mode: str = "nearest") -> Floats:
    return ndimage.map_coordinates(image, [points.imag, points.real], order=1, mode=mode)
