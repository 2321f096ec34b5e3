"""From mask to aerial image, and back again for gradients.

The lens passes only low frequencies, so the image is band-limited. The mask is transformed once and cropped to
the kernels' band; the coherent fields are formed on a grid just fine enough to hold their squares; and the one
summed intensity is Fourier-interpolated up to the mask's grid. None of these steps approximates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from halolith_services.optics.compiled_imaging import CompiledImaging
from halolith_services.optics.fourier import Shape
from halolith_services.optics.paths import is_compiled
from halolith_services.optics.projection import Projection
from halolith_services.optics.torch_imaging import TorchImaging
from halolith_services.optics.windows import WindowKernels
from halolith_services.sizes import fast_size


class Imager(Protocol):
    """Images a periodic window `[..., y, x]` at each of its foci, giving `[..., focus, y, x]`."""

    @property
    def in_torch(self) -> Any:
        """The same imager in torch's own operations, whatever the device."""

    def image(self, mask: Tensor) -> Tensor: ...

    def forward(self, mask: Tensor) -> tuple[Tensor, Any]:
        """The image, and the fields that `adjoint` needs."""

    def adjoint(self, fields: Any, image_gradient: Tensor) -> Tensor:
        """The gradient of a loss with respect to the mask, from its gradient with respect to the image."""

    def strongest(self, pairs: int) -> Self: ...


class HopkinsImager(Projection):
    """Partially coherent imaging, as a sum of coherent systems."""

    @classmethod
    def exact(cls, kernels: WindowKernels, shape: Shape) -> HopkinsImager:
        """The imager whose grid holds all that the kernels pass."""
        rows, columns = (4 * min(half, (size - 1) // 2) + 1 for half, size in zip(kernels.half, shape, strict=True))
        return cls(kernels, shape, _grid(shape, (rows, columns)))

    def compact(self, cutoff_per_px: float) -> HopkinsImager:
        """Nearly the same image from a smaller grid.

        Fields reach (1 + σ)·NA/λ, but their squares summed over the source reach only 2·NA/λ. What a finite
        set of kernels leaves beyond that is all that aliases here.
        """
        rows, columns = (math.ceil(4.15 * cutoff_per_px * size) for size in self.shape)
        return replace(self, grid=min(_grid(self.shape, (rows, columns)), self.grid, key=math.prod))

    def of_coverage(self, image_shape: Shape) -> HopkinsImager:
        """For a mask given as the share of each pixel that is open, and an image on other pixels."""
        return replace(self, grid=_grid(image_shape, self.grid), image_grid=image_shape)

    def strongest(self, pairs: int) -> HopkinsImager:
        """A rougher image, from the first few packed kernels."""
        return replace(self, pairs=pairs)

    def image(self, mask: Tensor) -> Tensor:
        return self._for(mask).image(mask)

    def forward(self, mask: Tensor) -> tuple[Tensor, Any]:
        return self._for(mask).forward(mask)

    def adjoint(self, fields: Any, image_gradient: Tensor) -> Tensor:
        return self._for(image_gradient).adjoint(fields, image_gradient)

    @cached_property
    def in_torch(self) -> TorchImaging:
        return TorchImaging(self)

    @cached_property
    def _compiled(self) -> CompiledImaging | None:
        return CompiledImaging(self) if CompiledImaging.can_take(self) else None

    def _for(self, tensor: Tensor) -> CompiledImaging | TorchImaging:
        return (is_compiled(tensor) and self._compiled) or self.in_torch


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

    @property
    def in_torch(self) -> GaussianImager:
        return self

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
