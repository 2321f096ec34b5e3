"""Hopkins imaging by the compiled kernels, for a CPU."""

from __future__ import annotations

import numpy as np

from halolith_services.compiled.fft import can_transform
from halolith_services.compiled.imaging import Band
from halolith_services.compiled.lanes import LANES
from halolith_services.compiled.panels import Panels, PanelSets, Weights
from halolith_services.optics.paths import (
    Array,
    stacked,
    windows,
)
from halolith_services.optics.projection import Projection

Fields = list[list[PanelSets]]
"""For each window and focus."""


class CompiledImaging:
    """The steps of `HopkinsImager`, a window and a focus at a time.

    The transforms have one direction. So the way back from space to frequencies is that way too, at the negatives.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection, (y, x), (image_y, image_x) = projection, projection.half, projection.image_half
        self._kernels = [one.only(slice(projection.pairs)) for one in projection.kernels.panels(projection.half)]
        self._of_mask = Band(projection.shape, range(y, -y - 1, -1), range(x, -x - 1, -1))
        self._of_fields = Band(projection.grid, range(-y, y + 1), range(-x, x + 1))
        self._mask_weights = Weights.of(projection.mask_weights())

        waves = range(image_y, -image_y - 1, -1), range(0, -image_x - 1, -1)
        self._of_squares = Band(projection.grid, *waves)
        self._of_image = Band(projection.image_shape, range(-image_y, image_y + 1), range(image_x + 1))
        self._image_weights = Weights.of(projection.image_weights())
        self._both_halves = Weights.of(np.ones((2 * image_y + 1, 1)) * np.where(np.arange(image_x + 1), 2, 1))

    @staticmethod
    def can_take(projection: Projection) -> bool:
        """Whether every side has a length that the kernels can transform."""
        return all(map(can_transform, (*projection.shape, *projection.grid, *projection.image_shape)))

    def image(self, mask: Array) -> Array:
        return stacked([self._image(one, keep=False)[0] for one in windows(mask)], mask.shape[:-2])

    def forward(self, mask: Array) -> tuple[Array, Fields]:
        results = [self._image(one, keep=True) for one in windows(mask)]
        return stacked([images for images, _ in results], mask.shape[:-2]), [fields for _, fields in results]

    def adjoint(self, fields: Fields, image_gradient: Array) -> Array:
        return stacked(list(map(self._adjoint, fields, windows(image_gradient, 3))), image_gradient.shape[:-3])

    def _image(self, mask: Array, keep: bool) -> tuple[Array, list[PanelSets]]:
        projection, (y, x) = self._projection, self._projection.half
        spectrum = self._of_mask.analyse(mask, self._mask_weights)
        spectrum[x // LANES, y, 0, x % LANES] += projection.amplitudes[0]
        images, fields = np.empty((len(self._kernels), *projection.image_shape), np.float32), []
        for image, kernels in zip(images, self._kernels, strict=True):
            squares = np.empty(projection.grid, np.float32) if projection.regrids else image
            fields += [self._of_fields.intensity(spectrum, kernels, squares, keep)] * keep
            if projection.flare:
                squares += projection.flare * (1 - squares)
            if projection.regrids:
                self._of_image.synthesise(
                    self._of_squares.analyse(squares, self._image_weights), self._both_halves, image
                )
        return images, fields

    def _adjoint(self, fields: list[PanelSets], gradients: Array) -> Array:
        """Each step of `_image` transposed, last first."""
        projection = self._projection
        spectrum: Panels | None = None
        for own, kernels, gradient in zip(fields, self._kernels, gradients, strict=True):
            by_square = np.empty(projection.grid, np.float32) if projection.regrids else gradient
            if projection.regrids:
                self._of_squares.synthesise(
                    self._of_image.analyse(gradient, self._both_halves), self._image_weights, by_square
                )
            spectrum = self._of_fields.adjoint(own, kernels, by_square, spectrum)
        assert spectrum is not None
        weights = Weights(self._mask_weights.values, self._mask_weights.scales * np.float32(2 - 2 * projection.flare))
        self._of_mask.synthesise(spectrum, weights, result := np.empty(projection.shape, np.float32))
        return result
