"""Hopkins imaging in torch's own operations, for any device and for autograd."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from halolith_services.optics.fourier import analyse, fold, synthesise, unfold
from halolith_services.optics.paths import Shape
from halolith_services.optics.projection import Projection

_FIELD_BUDGET = 1 << 22  # values held at once when no gradient is wanted


class TorchImaging:
    """The steps of `HopkinsImager`, a whole batch at a time."""

    def __init__(self, projection: Projection) -> None:
        self._shape, self._grid, self._image_shape = projection.shape, projection.grid, projection.image_shape
        self._half, self._image_half, self._regrids = projection.half, projection.image_half, projection.regrids
        self._outside, self._flare = projection.amplitudes[0], projection.flare
        self._spectra = projection.kernels.spectra(projection.half)[:, : projection.pairs]
        with torch.inference_mode(False):
            self._mask_weights = torch.from_numpy(projection.mask_weights()).to(self._spectra)
            self._image_weights = torch.from_numpy(projection.image_weights()).to(self._spectra.real)

    def image(self, mask: Tensor) -> Tensor:
        spectrum = self._spectrum(mask)
        at_once = max(_FIELD_BUDGET // (len(self._spectra) * math.prod(self._grid)), 1)
        first, *others = self._spectra.split(at_once, dim=1)
        intensity = _sum_of_squares(self._fields(spectrum, first))
        for kernels in others:
            intensity = intensity + _sum_of_squares(self._fields(spectrum, kernels))
        return self._in_resist(intensity)

    def forward(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        fields = self._fields(self._spectrum(mask), self._spectra)
        return self._in_resist(_sum_of_squares(fields)), fields

    def adjoint(self, fields: Tensor, image_gradient: Tensor) -> Tensor:
        """Each step of `forward` transposed, last first: ∂L/∂m = 2·Re Σ h_k† ∗ (field_k · ∂L/∂I)."""
        rows, columns = self._spectra.shape[-2:]
        weighted = fields * self._regrid(image_gradient, self._grid).unsqueeze(-3)
        spectra = torch.fft.fft2(weighted)[..., :rows, :columns]
        spectrum = (spectra * self._spectra.conj()).sum((-4, -3)) * self._mask_weights.conj()
        return synthesise(fold(spectrum) * (1 - self._flare), self._shape)

    def _spectrum(self, mask: Tensor) -> Tensor:
        spectrum = unfold(analyse(mask, self._half)) * self._mask_weights
        if self._outside:
            spectrum[..., self._half[0], self._half[1]] += self._outside
        return spectrum[..., None, None, :, :]

    def _in_resist(self, intensity: Tensor) -> Tensor:
        flared = intensity * (1 - self._flare) + self._flare if self._flare else intensity
        return self._regrid(flared, self._image_shape)

    def _fields(self, spectrum: Tensor, kernels: Tensor) -> Tensor:
        # Leaving zero frequency off the origin only tilts each field's phase, which no intensity can see.
        fields: Tensor = torch.fft.ifft2(kernels * spectrum, self._grid, norm="forward")
        return fields

    def _regrid(self, image: Tensor, shape: Shape) -> Tensor:
        """Blur and Fourier interpolation, from the fields' grid to the image's. Run back, it is its own transpose."""
        return synthesise(analyse(image, self._image_half) * self._image_weights, shape) if self._regrids else image


def _sum_of_squares(fields: Tensor) -> Tensor:
    parts = torch.view_as_real(fields).square().sum(-4)
    return parts[..., 0] + parts[..., 1]
