"""From mask to aerial image, and back again for gradients.

The lens passes only low frequencies, so the image is band-limited. The mask is transformed once and cropped to
the kernels' band; the coherent fields are formed on a grid just fine enough to hold their squares; and the one
summed intensity is Fourier-interpolated up to the mask's grid. None of these steps approximates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from halolith_services.optics.fourier import Shape, analyse, crop, fold, synthesise, unfold
from halolith_services.sizes import fast_size

_FIELD_BUDGET = 1 << 19  # values held at once when no gradient is wanted


class Imager(Protocol):
    """Images a periodic window `[..., y, x]` at each of its foci, giving `[..., focus, y, x]`."""

    def image(self, mask: Tensor) -> Tensor: ...

    def forward(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and the fields that `adjoint` needs."""

    def adjoint(self, fields: Tensor, image_gradient: Tensor) -> Tensor:
        """The gradient of a loss with respect to the mask, from its gradient with respect to the image."""

    def strongest(self, pairs: int) -> Self: ...


@dataclass(frozen=True)
class HopkinsImager:
    """Partially coherent imaging by `spectra`, `[focus, k, fy, fx]`.

    The mask has `shape`, the fields are formed on `grid`, and the image is given on `image_grid`, or like the mask.
    """

    spectra: Tensor
    shape: Shape
    grid: Shape
    image_grid: Shape | None = None
    amplitudes: tuple[float, float] = (0.0, 1.0)
    """What the mask passes where it is 0, and where it is 1."""
    blur_px: float = 0.0
    """σ of a Gaussian on the image, in the mask's pixels."""
    flare: float = 0.0
    as_spline: bool = False
    """Give the coefficients of the cubic B-spline through the image, which are the image sharpened a little."""

    @property
    def image_shape(self) -> Shape:
        return self.image_grid or self.shape

    @classmethod
    def exact(cls, spectra: Tensor, shape: Shape) -> HopkinsImager:
        spectra = crop(spectra, ((shape[0] - 1) // 2, (shape[1] - 1) // 2))
        rows, columns = spectra.shape[-2:]
        return cls(spectra, shape, _grid(shape, (2 * rows - 1, 2 * columns - 1)))

    def compact(self, cutoff_per_px: float) -> HopkinsImager:
        """Nearly the same image from a smaller grid.

        Fields reach (1 + σ)·NA/λ, but their squares summed over the source reach only 2·NA/λ. What a finite
        set of kernels leaves beyond that is all that aliases here.
        """
        rows, columns = (math.ceil(4.15 * cutoff_per_px * size) for size in self.shape)
        grid = min(_grid(self.shape, (rows, columns)), self.grid, key=math.prod)
        return replace(self, spectra=crop(self.spectra, ((grid[0] - 1) // 2, (grid[1] - 1) // 2)), grid=grid)

    def of_coverage(self, image_shape: Shape) -> HopkinsImager:
        """For a mask given as the share of each pixel that is open, and an image on other pixels.

        Averaging over a pixel multiplies a spectrum by a sinc, which is undone here. Samples lie at pixel centres, so
        those of the image are shifted from those of the mask.
        """
        spectra = crop(self.spectra, ((image_shape[0] - 1) // 2, (image_shape[1] - 1) // 2))

        def along(axis: int) -> Tensor:
            half, size = spectra.shape[axis] // 2, self.shape[axis]
            per_px = torch.arange(-half, half + 1, device=spectra.device) / size
            return torch.polar(1 / per_px.sinc(), math.pi * per_px * (size / image_shape[axis] - 1))

        grid = _grid(image_shape, self.grid)
        return replace(self, spectra=spectra * (along(-2)[:, None] * along(-1)), grid=grid, image_grid=image_shape)

    def strongest(self, pairs: int) -> HopkinsImager:
        """A rougher image, from the first few packed kernels."""
        return replace(self, spectra=self.spectra[:, :pairs].contiguous())

    def image(self, mask: Tensor) -> Tensor:
        spectrum = self._spectrum(mask)
        at_once = max(_FIELD_BUDGET // (len(self.spectra) * math.prod(self.grid)), 1)
        first, *others = self.spectra.split(at_once, dim=1)
        intensity = _sum_of_squares(self._fields(spectrum, first))
        for kernels in others:
            intensity = intensity + _sum_of_squares(self._fields(spectrum, kernels))
        return self._in_resist(intensity)

    def forward(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        fields = self._fields(self._spectrum(mask), self.spectra)
        return self._in_resist(_sum_of_squares(fields)), fields

    def adjoint(self, fields: Tensor, image_gradient: Tensor) -> Tensor:
        """Each step of `forward` transposed, last first: ∂L/∂m = 2·Re Σ h_k† ∗ (field_k · ∂L/∂I)."""
        rows, columns = self.spectra.shape[-2:]
        weighted = fields * self._regrid(image_gradient, self.grid).unsqueeze(-3)
        spectra = torch.fft.fft2(weighted)[..., :rows, :columns]
        spectrum = (spectra * self.spectra.conj()).sum((-4, -3))
        gain = (self.amplitudes[1] - self.amplitudes[0]) * (1 - self.flare)
        return synthesise(fold(spectrum) / (math.prod(self.shape) / gain), self.shape)

    def _spectrum(self, mask: Tensor) -> Tensor:
        rows, columns = self.spectra.shape[-2:]
        spectrum = unfold(analyse(mask, (rows // 2, columns // 2)) / math.prod(self.shape))
        if (outside := self.amplitudes[0]) != 0:
            spectrum = spectrum * (self.amplitudes[1] - outside)
            spectrum[..., rows // 2, columns // 2] += outside
        return spectrum[..., None, None, :, :]

    def _in_resist(self, intensity: Tensor) -> Tensor:
        return self._regrid(intensity * (1 - self.flare) + self.flare if self.flare else intensity, self.image_shape)

    def _fields(self, spectrum: Tensor, kernels: Tensor) -> Tensor:
        # Leaving zero frequency off the origin only tilts each field's phase, which no intensity can see.
        fields: Tensor = torch.fft.ifft2(kernels * spectrum, self.grid, norm="forward")
        return fields

    def _regrid(self, image: Tensor, shape: Shape) -> Tensor:
        """Blur and Fourier interpolation, from the fields' grid to the image's. Run back, it is its own transpose."""
        if self.grid == self.image_shape and not (self.blur_px or self.as_spline):
            return image
        half = ((self.grid[0] - 1) // 2, (self.grid[1] - 1) // 2)
        spectrum = analyse(image, half) / math.prod(self.grid)
        if self.blur_px or self.as_spline:
            along_y = self._transfer(torch.arange(-half[0], half[0] + 1, device=image.device), 0)
            spectrum = spectrum * (along_y[:, None] * self._transfer(torch.arange(half[1] + 1, device=image.device), 1))
        return synthesise(spectrum, shape)

    def _transfer(self, waves: Tensor, axis: int) -> Tensor:
        """Of the blur and the spline, for so many waves along one side of the window."""
        blur = (-2 * (math.pi * self.blur_px / self.shape[axis] * waves).square()).exp()
        return blur * 3 / (2 + (2 * math.pi / self.image_shape[axis] * waves).cos()) if self.as_spline else blur


@dataclass(frozen=True)
class GaussianImager:
    """A plain blur for each focus, as `transfer`, `[focus, fy, fx]`, on the frequencies of `torch.fft.rfft2`."""

    transfer: Tensor
    shape: Shape

    @classmethod
    def of(cls, sigmas_px: tuple[float, ...], shape: Shape, device: torch.device) -> GaussianImager:
        """Blurs that end at four σ, and sum to one."""
        y, x = (torch.fft.fftfreq(size, 1 / size).abs() for size in shape)
        sigma = torch.tensor(sigmas_px)[:, None, None]
        distance = torch.hypot(y[:, None], x) / sigma
        blur = (-distance.square() / 2).exp() * (distance <= 4)
        transfer = torch.fft.rfft2(blur / blur.sum((1, 2), keepdim=True)).real / math.prod(shape)
        return cls(transfer.to(device), shape)

    def image(self, mask: Tensor) -> Tensor:
        return self._blur(mask.unsqueeze(-3))

    def forward(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self.image(mask), mask

    def adjoint(self, fields: Tensor, image_gradient: Tensor) -> Tensor:
        return self._blur(image_gradient).sum(-3)

    def strongest(self, pairs: int) -> GaussianImager:
        return self

    def _blur(self, image: Tensor) -> Tensor:
        blurred: Tensor = torch.fft.irfft2(torch.fft.rfft2(image) * self.transfer, self.shape, norm="forward")
        return blurred


def _grid(shape: Shape, at_least: Shape) -> Shape:
    rows, columns = (fast_size(size, 2) for size in at_least)
    return (rows, columns) if rows < shape[0] and columns < shape[1] else shape


def _sum_of_squares(fields: Tensor) -> Tensor:
    parts = torch.view_as_real(fields).square().sum(-4)
    return parts[..., 0] + parts[..., 1]
