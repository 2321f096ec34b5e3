"""Hopkins imaging in torch's own operations, for any device and for autograd."""

from __future__ import annotations

import math
import operator
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from halolith_services.optics.fourier import analyse, fold, synthesise, unfold
from halolith_services.optics.mask_edges import edge_pictures, through_edges
from halolith_services.optics.projection import Projection
from halolith_services.optics.sizes import Shape

_FIELD_BUDGET = 1 << 22  # values held at once when no gradient is wanted


class TorchImaging:
    """The steps of `HopkinsImager`, a whole batch at a time."""

    def __init__(self, projection: Projection) -> None:
        self._shape, self._grid, self._image_shape = projection.shape, projection.grid, projection.image_shape
        self._half, self._image_half, self._regrids = projection.half, projection.image_half, projection.regrids
        self._outside, self._flare = projection.amplitudes[0], projection.flare
        kernels, terms = projection.kernels, projection.mask_terms()
        spectra = kernels.spectra(projection.half).unflatten(1, (-1, kernels.channels))
        self._spectra, self._dark = spectra[:, : projection.pairs, : projection.channels], None
        self._routes, self._sees_edges = tuple((one.channel, one.picture) for one in terms), projection.sees_edges
        with torch.inference_mode(False):
            self._mask_weights = torch.from_numpy(np.stack([one.weights for one in terms])).to(self._spectra)
            self._back_weights = self._mask_weights.conj() * (1 - self._flare)
            self._image_weights = torch.from_numpy(projection.image_weights()).to(self._spectra.real)
            if kernels.dark:
                padded = np.stack([np.pad(one, (0, spectra.shape[1] - len(one))) for one in kernels.dark])
                self._dark = torch.from_numpy(padded).to(self._spectra)[:, : projection.pairs]

    def image(self, mask: Tensor) -> Tensor:
        spectra = self._channels(mask)
        squares = (_sum_of_squares(self._fields(spectra, some)) for some in self._in_parts())
        return self._in_resist(reduce(operator.add, squares))

    def weighted_image(self, mask: Tensor, weights: Tensor) -> Tensor:
        """The image with a weight on each kernel's intensity. Autograd forms the fields again, to save memory."""

        def share(some: slice, weights: Tensor, *spectra: Tensor) -> Tensor:
            squares = torch.view_as_real(self._fields(list(spectra), some)).square()
            return torch.einsum("...kyxp,k->...yx", squares, weights[some].to(squares))

        spectra = self._channels(mask)
        shares = (checkpoint(share, some, weights, *spectra, use_reentrant=False) for some in self._in_parts())
        return self._in_resist(reduce(operator.add, shares))

    def forward(self, mask: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        fields = self._fields(self._channels(mask), slice(None))
        return self._in_resist(_sum_of_squares(fields)), (fields, mask)

    def adjoint(self, kept: tuple[Tensor, Tensor], image_gradient: Tensor) -> Tensor:
        """Each step of `forward` transposed, last first: ∂L/∂m = 2·Re Σ h_k† ∗ (field_k · ∂L/∂I)."""
        (fields, mask), (rows, columns) = kept, self._spectra.shape[-2:]
        weighted = fields * self._regrid(image_gradient, self._grid).unsqueeze(-3)
        spectra = torch.fft.fft2(weighted)[..., :rows, :columns]
        by_channel = [(spectra * one.conj()).sum((-4, -3)) for one in self._spectra.unbind(2)]
        terms = zip(self._routes, self._back_weights, strict=True)
        by_picture = _sums(
            [(picture, by_channel[channel] * weights) for (channel, picture), weights in terms],
            3 if self._sees_edges else 1,
        )
        gradient, *by_edges = (synthesise(fold(one), self._shape) for one in by_picture)
        return gradient + through_edges(mask, *by_edges) if by_edges else gradient

    def _in_parts(self) -> list[slice]:
        """The kernels, as many at a time as fit the budget."""
        at_once = max(_FIELD_BUDGET // (len(self._spectra) * math.prod(self._grid)), 1)
        return [slice(first, first + at_once) for first in range(0, self._spectra.shape[1], at_once)]

    def _channels(self, mask: Tensor) -> list[Tensor]:
        pictures = [
            unfold(analyse(one, self._half)) for one in (mask, *(edge_pictures(mask) if self._sees_edges else ()))
        ]
        terms = zip(self._routes, self._mask_weights, strict=True)
        spectra = _sums(
            [(channel, pictures[picture] * weights) for (channel, picture), weights in terms], self._spectra.shape[2]
        )
        if self._outside:
            spectra[0][..., self._half[0], self._half[1]] += self._outside
        return [one[..., None, None, :, :] for one in spectra]

    def _in_resist(self, intensity: Tensor) -> Tensor:
        flared = intensity * (1 - self._flare) + self._flare if self._flare else intensity
        return self._regrid(flared, self._image_shape)

    def _fields(self, spectra: list[Tensor], some: slice) -> Tensor:
        product = reduce(operator.add, map(operator.mul, self._spectra[:, some].unbind(2), spectra))
        if self._dark is not None:
            product[..., self._half[0], self._half[1]] += self._dark[:, some]
        # Leaving zero frequency off the origin only tilts each field's phase, which no intensity can see.
        fields: Tensor = torch.fft.ifft2(product, self._grid, norm="forward")
        return fields

    def _regrid(self, image: Tensor, shape: Shape) -> Tensor:
        """Blur and Fourier interpolation, from the fields' grid to the image's. Run back, it is its own transpose."""
        return synthesise(analyse(image, self._image_half) * self._image_weights, shape) if self._regrids else image


def _sums(terms: list[tuple[int, Tensor]], count: int) -> list[Tensor]:
    """For each of so many indices, the sum of its terms."""
    groups = ([term for index, term in terms if index == at] for at in range(count))
    return [reduce(operator.add, own) if own else torch.zeros_like(terms[0][1]) for own in groups]


def _sum_of_squares(fields: Tensor) -> Tensor:
    parts = torch.view_as_real(fields).square().sum(-4)
    return parts[..., 0] + parts[..., 1]
