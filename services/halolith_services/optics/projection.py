"""How a window is imaged: on which grids, with which kernels, and through what mask blank and resist."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith_services.optics.sizes import Shape
from halolith_services.optics.windows import WindowKernels


class Term(NamedTuple):
    """One picture's share in the spectrum that goes under one channel of the kernels."""

    channel: int
    picture: int
    """0 for the mask itself, and else one of its `edge_pictures`."""
    weights: NDArray[np.complex128]
    """What the transform of the picture's pixels, `[fy, fx]`, is multiplied by."""


@dataclass(frozen=True)
class Projection:
    """All that the two forms of `HopkinsImager` share.

    The mask has `shape`, the fields are formed on `grid`, and the image is given on `image_grid`, or like the mask.
    """

    kernels: WindowKernels
    shape: Shape
    grid: Shape
    image_grid: Shape | None = None
    coverage: bool = False
    """Whether the mask is the share of each pixel that is open. Otherwise it is samples, unless it `sees_edges`."""
    centred: bool = False
    """Whether the image is given at the centres of its own pixels. Otherwise its first lies where the mask's does."""
    halved: bool = False
    """Whether those shares come from pixels half as wide, by the weights [1 3 3 1] / 8."""
    amplitudes: tuple[float, float] = (0.0, 1.0)
    """What the mask passes where it is 0, and where it is 1."""
    pixel_nm: float = 1.0
    bias_nm: tuple[float, float] = (0.0, 0.0)
    """How far the edges of the openings move outwards, along x and along y."""
    blur_px: float = 0.0
    """σ of a Gaussian on the image, in the mask's pixels."""
    flare: float = 0.0
    as_spline: bool = False
    """Give the coefficients of the cubic B-spline through the image, which are the image sharpened a little."""
    pairs: int | None = None
    """How many of the packed kernels to use, if not all. Such a rough image also leaves out what edges add."""

    @property
    def channels(self) -> int:
        """How many of each kernel's channels are used."""
        return self.kernels.channels if self.pairs is None else 1

    @property
    def sees_edges(self) -> bool:
        """Whether the image depends on the mask's `edge_pictures`."""
        return self.pairs is None and (self.channels > 1 or any(self.bias_nm))

    @property
    def image_shape(self) -> Shape:
        return self.image_grid or self.shape

    @property
    def half(self) -> Shape:
        """The highest frequencies of the fields: the kernels' own, as far as the grid holds them."""
        return min(self.kernels.half[0], (self.grid[0] - 1) // 2), min(self.kernels.half[1], (self.grid[1] - 1) // 2)

    @property
    def image_half(self) -> Shape:
        """The highest frequencies of the image."""
        return (self.grid[0] - 1) // 2, (self.grid[1] - 1) // 2

    @property
    def regrids(self) -> bool:
        """Whether the image differs from the summed squares of the fields."""
        return self.grid != self.image_shape or bool(self.blur_px) or self.as_spline

    def mask_terms(self) -> list[Term]:
        """What turns the mask's pictures into the spectrum of the light that it lets by, and a thick one's edges.

        Moving both edges of a line out by b gives its spectrum times cos(2πfb), and its edges' times b·sinc(2fb).
        """
        step, pixels = self.amplitudes[1] - self.amplitudes[0], self._pixel_weights()
        if not self.sees_edges:
            return [Term(0, 0, pixels * step)]
        fy, fx = np.ix_(*(np.arange(-half, half + 1) / size for half, size in zip(self.half, self.shape, strict=True)))
        edges = pixels * np.exp(-1j * np.pi * (fy + fx)) / (np.sinc(fy) * np.sinc(fx) * self.pixel_nm)
        turns = 2 * np.hypot(fx * self.bias_nm[0], fy * self.bias_nm[1]) / self.pixel_nm
        moved = [(picture, abs(step) * nm * np.sinc(turns)) for picture, nm in enumerate(self.bias_nm, start=1) if nm]
        return [
            Term(0, 0, pixels * step * np.cos(np.pi * turns)),
            *(Term(0, picture, edges * by) for picture, by in moved),
            *(Term(channel, channel, edges) for channel in range(1, self.channels)),
        ]

    def _pixel_weights(self) -> NDArray[np.complex128]:
        """What turns the transform of a picture's pixels into its spectrum.

        Averaging over a pixel multiplies a spectrum by a sinc, which is undone here. Samples lie at pixel centres, so
        those of the image are shifted from those of the mask.
        """

        def along(axis: int) -> NDArray[np.complex128]:
            per_px = np.arange(-self.half[axis], self.half[axis] + 1) / self.shape[axis]
            averaging = np.sinc(per_px / 2) * np.cos(np.pi * per_px / 2) ** 3 if self.halved else np.sinc(per_px)
            shift_px = (self.shape[axis] / self.image_shape[axis] - 1) / 2 * self.centred
            return np.exp(2j * np.pi * per_px * shift_px) / (averaging if self.coverage or self.sees_edges else 1)

        return np.outer(along(0), along(1) / math.prod(self.shape))

    def image_weights(self) -> NDArray[np.float64]:
        """What turns the transform of the summed squares, `[fy, fx ≥ 0]`, into the image's: the blur and the spline."""

        def along(axis: int, first: int) -> NDArray[np.float64]:
            waves = np.arange(first, self.image_half[axis] + 1)
            blur = np.exp(-2 * (np.pi * self.blur_px / self.shape[axis] * waves) ** 2)
            return blur * 3 / (2 + np.cos(2 * np.pi / self.image_shape[axis] * waves)) if self.as_spline else blur

        return np.outer(along(0, -self.image_half[0]), along(1, 0) / math.prod(self.grid))
