"""How far a picture's edges lie from its design's, and the pose that brings them nearest."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from halolith.contract.moves import Floats, Points, counting
from halolith.errors import require
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.sem.edges import Outlines
from halolith_services.metrology.sem.pose import Pose, motions

_STEPS, _MOST_POINTS = 15, 4000
_INDEPENDENT = 50  # about how many stretches of edge in a picture err independently
_SCALE_KNOWN, _STRAIN_KNOWN = 0.02, 0.003  # how well a microscope knows its scale, and how alike its axes are


class DesignEdges:
    """The edges of a design within a box, as points that are at most `spacing_nm` apart."""

    def __init__(self, design: Polygons, box_nm: BoxNm, spacing_nm: float) -> None:
        start, end = (one * design.unit_nm for one in Rings(design.clipped(box_nm).merged().each()).edges())
        require(len(start), "picture", "the picture fits nowhere in the design")
        counts = np.ceil(abs(end - start) / spacing_nm).astype(np.int64)
        edge, index = counting(counts)
        self._half = ((end - start) / counts / 2)[edge]
        self.points: Points = start[edge] + (2 * index + 1) * self._half
        self._tree = spatial.KDTree(_as_rows(self.points))

    @property
    def lengths_nm(self) -> Floats:
        """How much edge each point stands for."""
        return 2 * abs(self._half)

    def distances_nm(self, points_nm: Points) -> tuple[Floats, Points]:
        """How far outside the design each point lies, and the outward normal of the nearest edge."""
        nearest = self._tree.query(_as_rows(points_nm))[1]
        way = (half := self._half[nearest]) / abs(half)
        off = (points_nm - self.points[nearest]) / way
        return np.copysign(np.hypot(off.imag, np.maximum(abs(off.real) - abs(half), 0)), off.imag), 1j * way

    def fitted(self, pose: Pose, outlines: Outlines, pixel_nm: float) -> Pose:
        """The pose at which a picture's edges best follow these.

        A print differs from its design by a bias, which depends on an edge's direction and its bend. That is fitted
        too, and then dropped, so that the pose does not hide it. Where the edges cannot tell the two apart, as on a
        lone line, the scale stays `pixel_nm`.
        """
        some = np.flatnonzero(outlines.seen)[:: outlines.seen.sum() // _MOST_POINTS + 1]
        points_px, normals, bends = outlines.points[some], outlines.normals[some], outlines.bends[some]
        biases = np.column_stack([np.ones(len(some)), (normals**2).real, (normals**2).imag, bends, abs(bends)])
        known = (pixel_nm * np.array([30, 30, _SCALE_KNOWN, 0.1, _STRAIN_KNOWN, _STRAIN_KNOWN, *[10] * 5])) ** -2
        amounts = np.zeros(5)
        for _ in range(_STEPS):
            off_nm, outwards = self.distances_nm(pose(points_px))
            rest_nm = abs(off_nm - biases @ amounts)
            spread_nm = 1.48 * np.median(rest_nm) + 0.05 * pixel_nm
            facing = (normals * pose.pixel_nm * outwards.conj()).real > 0
            weight = facing / (1 + (rest_nm / (2 * spread_nm)) ** 2) + 1e-9
            slopes = np.column_stack([motions(points_px, outwards), -biases])
            weighted = slopes.T * (weight * _INDEPENDENT / weight.sum() / spread_nm**2)
            strayed = [0, 0, abs(pose.pixel_nm) - pixel_nm, 0, pose.strain_nm.real, pose.strain_nm.imag, *[0] * 5]
            step = -np.linalg.solve(weighted @ slopes + np.diag(known), weighted @ off_nm + known * strayed)
            pose, amounts = pose.changed(step[:6]), step[6:]
        return pose


def nearest_nm(points_nm: Points, others_nm: Points) -> Floats:
    """How far each point lies from the nearest of some others."""
    return spatial.KDTree(_as_rows(others_nm)).query(_as_rows(points_nm))[0]


def _as_rows(points: Points) -> Floats:
    return np.stack([points.real, points.imag], axis=1)
