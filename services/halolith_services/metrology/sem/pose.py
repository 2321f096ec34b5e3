"""Where a picture lies in its design."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

import numpy as np

from halolith.contract.moves import Floats, Points


@dataclass(frozen=True)
class Pose:
    """The affine map from a picture's pixels, counted from its centre, to the design's nm."""

    centre_nm: complex
    pixel_nm: complex
    """The size of a pixel, turned as the picture is."""
    strain_nm: complex = 0
    """What the pixel's conjugate adds: the difference between the two axes' scales, and the skew."""

    def __call__(self, points_px: Points) -> Points:
        """Where some points of the picture lie in the design."""
        return self.centre_nm + self.pixel_nm * points_px + self.strain_nm * np.conj(points_px)

    def inverse(self, points_nm: Points) -> Points:
        """Where some points of the design lie in the picture."""
        away = points_nm - self.centre_nm
        turned = self.pixel_nm.conjugate() * away - self.strain_nm * np.conj(away)
        return turned / (abs(self.pixel_nm) ** 2 - abs(self.strain_nm) ** 2)

    def changed(self, by: Floats) -> Pose:
        """The pose with six numbers added, in the order of `motions`."""
        centre, pixel, strain = np.ascontiguousarray(by, float).view(complex).tolist()
        return Pose(self.centre_nm + centre, self.pixel_nm + pixel, self.strain_nm + strain)

    @property
    def turn_deg(self) -> float:
        """Anticlockwise, from the design's x to the picture's."""
        return math.degrees(cmath.phase(self.pixel_nm))


def motions(points: Points, directions: Points) -> Floats:
    """How far each point moves along its direction, `[point, 6]`, for a unit change in each number of a pose."""
    along = np.conj(directions)[:, None] * np.stack([np.ones_like(points), points, np.conj(points)], axis=1)
    return np.stack([along.real, -along.imag], axis=2).reshape(-1, 6)


def pixels_of(shape: tuple[int, ...]) -> Points:
    """The centre of each pixel of a picture, from its own centre."""
    y, x = (np.arange(size) - (size - 1) / 2 for size in shape)
    return x + 1j * y[:, None]
