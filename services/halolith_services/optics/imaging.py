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

from halolith_services.backends.choice import as_tensor, is_compiled, like, on_host
from halolith_services.backends.interface import Array
from halolith_services.backends.lazy_torch import Tensor, torch
from halolith_services.optics.compiled_imaging import CompiledImaging
from halolith_services.optics.projection import Projection
from halolith_services.optics.sizes import Shape, fast_size
from halolith_services.optics.windows import WindowKernels


class Imager(Protocol):
    """Images a periodic window `[..., y, x]` at each of its foci, giving `[..., focus, y, x]`."""

    @property
    def in_torch(self) -> Any:
        """The same imager in torch's own operations, whatever the device."""

    def image(self, mask: Array) -> Array: ...

    def forward(self, mask: Array) -> tuple[Array, Any]:
        """The image, and the fields that `adjoint` needs."""

    def adjoint(self, fields: Any, image_gradient: Array) -> Array:
        """The gradient of a loss with respect to the mask, from its gradient with respect to the image."""

    def strongest(self, pairs: int) -> Self: ...


class HopkinsImager(Projection):
    """Partially coherent imaging, as a sum of coherent systems.

    Each path gets a copy of the imager. A ring of references would keep a window's kernels, which are most of its
    memory, until the next garbage collection.
    """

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
        return replace(self, grid=_grid(image_shape, self.grid), image_grid=image_shape, coverage=True, centred=True)

    def of_halved(self) -> HopkinsImager:
        """For the same shares, once they are halved onto the image's pixels. A quarter as many are then transformed."""
        return replace(self, shape=self.image_shape, blur_px=self.blur_px / 2, halved=True)

    def strongest(self, pairs: int) -> HopkinsImager:
        """A rougher image, from the first few packed kernels, and without what a mask's edges add."""
        return replace(self, pairs=pairs)

    def image(self, mask: Array) -> Array:
        if compiled := self._compiled_for(mask):
            return compiled.image(on_host(mask))
        return like(self.in_torch.image(as_tensor(mask)), mask)

    def forward(self, mask: Array) -> tuple[Array, Any]:
        if compiled := self._compiled_for(mask):
            return compiled.forward(on_host(mask))
        image, fields = self.in_torch.forward(as_tensor(mask))
        return like(image, mask), fields

    def adjoint(self, fields: Any, image_gradient: Array) -> Array:
        if compiled := self._compiled_for(image_gradient):
            return compiled.adjoint(fields, on_host(image_gradient))
        return like(self.in_torch.adjoint(fields, as_tensor(image_gradient)), image_gradient)

    def _compiled_for(self, array: Array) -> CompiledImaging | None:
        return self._compiled if is_compiled(array) else None

    @cached_property
    def in_torch(self) -> Any:
        from halolith_services.optics.torch_imaging import TorchImaging

        return TorchImaging(replace(self))

    @cached_property
    def _compiled(self) -> CompiledImaging | None:
        """None for the odd period whose side the kernels cannot transform. torch then stands in."""
        return CompiledImaging(replace(self)) if CompiledImaging.can_take(self) else None


@dataclass(frozen=True)
class GaussianImager:
    """A plain blur for each focus, as `transfer`, `[focus, fy, fx]`, on the frequencies of `torch.fft.rfft2`."""

    transfer: Tensor
    shape: Shape

    @classmethod
    def of(cls, sigmas_px: tuple[float, ...], shape: Shape, device: str) -> GaussianImager:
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

    def image(self, mask: Array) -> Array:
        return like(self._blur(as_tensor(mask).unsqueeze(-3)), mask)

    def forward(self, mask: Array) -> tuple[Array, Array]:
        return self.image(mask), mask

    def adjoint(self, fields: Array, image_gradient: Array) -> Array:
        return like(self._blur(as_tensor(image_gradient)).sum(-3), image_gradient)

    def strongest(self, pairs: int) -> GaussianImager:
        return self

    def _blur(self, image: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(image.contiguous()) * self.transfer, self.shape, norm="forward")


def _grid(shape: Shape, at_least: Shape) -> Shape:
    rows, columns = (fast_size(size, 2) for size in at_least)
    return (rows, columns) if rows < shape[0] and columns < shape[1] else shape
