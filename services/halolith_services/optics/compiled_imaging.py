"""Hopkins imaging by the compiled kernels, for a CPU."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np

from halolith_services.backends.on_cpu import Values, stacked, windows
from halolith_services.compiled.cores import aligned
from halolith_services.compiled.fft import can_transform
from halolith_services.compiled.fields import edge_pictures
from halolith_services.compiled.imaging import Band
from halolith_services.compiled.lanes import LANES
from halolith_services.compiled.panels import PanelSets, Weights
from halolith_services.optics.mask_edges import FAINTEST, through_edges
from halolith_services.optics.projection import Projection

Kept = tuple[list[PanelSets], Values]
"""What the adjoint needs of one window: its fields at each focus, and its mask."""


class CompiledImaging:
    """The steps of `HopkinsImager`, a window and a focus at a time.

    The transforms have one direction. So the way back from space to frequencies is that way too, at the negatives.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection, (y, x), (image_y, image_x) = projection, projection.half, projection.image_half
        kernels, pairs = projection.kernels, projection.pairs
        used = slice(None) if pairs is None else slice(0, pairs * kernels.channels, kernels.channels)
        self._kernels = [one.only(used) for one in kernels.panels(projection.half)]
        self._dark = [one[:pairs].view(np.float32).reshape(-1, 2) for one in kernels.dark]
        self._of_mask = Band(projection.shape, range(y, -y - 1, -1), range(x, -x - 1, -1))
        self._of_fields = Band(projection.grid, range(-y, y + 1), range(-x, x + 1))
        self._terms = [(one.channel, one.picture, Weights.of(one.weights)) for one in projection.mask_terms()]

        waves = range(image_y, -image_y - 1, -1), range(0, -image_x - 1, -1)
        self._of_squares = Band(projection.grid, *waves)
        self._of_image = Band(projection.image_shape, range(-image_y, image_y + 1), range(image_x + 1))
        self._image_weights = Weights.of(projection.image_weights())
        self._both_halves = Weights.of(np.ones((2 * image_y + 1, 1)) * np.where(np.arange(image_x + 1), 2, 1))

    @staticmethod
    def can_take(projection: Projection) -> bool:
        """Whether every side has a length that the kernels can transform."""
        return all(map(can_transform, (*projection.shape, *projection.grid, *projection.image_shape)))

    def image(self, mask: Values) -> Values:
        return stacked([self._image(one, keep=False)[0] for one in windows(mask)], mask.shape[:-2])

    def forward(self, mask: Values) -> tuple[Values, list[Kept]]:
        results = [self._image(one, keep=True) for one in windows(mask)]
        return stacked([images for images, _ in results], mask.shape[:-2]), [kept for _, kept in results]

    def adjoint(self, kept: list[Kept], image_gradient: Values) -> Values:
        return stacked(list(map(self._adjoint, kept, windows(image_gradient, 3))), image_gradient.shape[:-3])

    def _image(self, mask: Values, keep: bool) -> tuple[Values, Kept]:
        projection, (y, x) = self._projection, self._projection.half
        pictures, spectra = (
            (mask, *(edge_pictures(mask, FAINTEST) if projection.sees_edges else ())),
            self._no_spectra(),
        )
        for channel, picture, weights in self._terms:
            self._of_mask.analyse(pictures[picture], weights, spectra[channel])
        del pictures
        spectra[0, x // LANES, y, 0, x % LANES] += projection.amplitudes[0]
        images, fields = np.empty((len(self._kernels), *projection.image_shape), np.float32), []
        for image, kernels, dark in zip_longest(images, self._kernels, self._dark):
            squares = np.empty(projection.grid, np.float32) if projection.regrids else image
            fields += [self._of_fields.intensity(spectra, kernels, dark, squares, keep)] * keep
            if projection.flare:
                squares += projection.flare * (1 - squares)
            if projection.regrids:
                self._of_image.synthesise(
                    self._of_squares.analyse(squares, self._image_weights), self._both_halves, image
                )
        return images, (fields, mask)

    def _adjoint(self, kept: Kept, gradients: Values) -> Values:
        """Each step of `_image` transposed, last first."""
        projection, (fields, mask), spectra = self._projection, kept, self._no_spectra()
        for own, kernels, gradient in zip(fields, self._kernels, gradients, strict=True):
            by_square = np.empty(projection.grid, np.float32) if projection.regrids else gradient
            if projection.regrids:
                self._of_squares.synthesise(
                    self._of_image.analyse(gradient, self._both_halves), self._image_weights, by_square
                )
            self._of_fields.adjoint(own, kernels, by_square, spectra)
        by_picture = dict[int, Values]()
        for channel, picture, (values, scales) in self._terms:
            weights = Weights(values, scales * np.float32(2 - 2 * projection.flare))
            self._of_mask.synthesise(spectra[channel], weights, part := np.empty(projection.shape, np.float32))
            by_picture[picture] = by_picture[picture] + part if picture in by_picture else part
        if projection.sees_edges:
            by_picture[0] += through_edges(mask, *(by_picture.get(at, np.zeros((), np.float32)) for at in (1, 2)))
        return by_picture[0]

    def _no_spectra(self) -> PanelSets:
        """A spectrum of zeros for each channel."""
        spectra = aligned((self._projection.channels, *self._kernels[0].values.shape[1:]))
        spectra.fill(0)
        return spectra
