"""Transforms between a real image and the low frequencies of its spectrum.

Every transform here is unscaled, and callers scale by hand: torch 2.13 applies its own factor twice in some
large threaded transforms.
"""

from __future__ import annotations

import torch
from torch import Tensor

from halolith_services.optics.sizes import Shape


def analyse(image: Tensor, half: Shape) -> Tensor:
    """Σ image·exp(−2πi·f·x) for |fy| ≤ half[0] and 0 ≤ fx ≤ half[1]. Columns are cut before the second pass."""
    image = image.contiguous()  # torch 2.6 cannot transform an expanded tensor
    columns = torch.fft.fft(torch.fft.rfft(image)[..., : half[1] + 1], dim=-2)
    return torch.cat([columns[..., image.shape[-2] - half[0] :, :], columns[..., : half[0] + 1, :]], dim=-2)


def synthesise(spectrum: Tensor, shape: Shape) -> Tensor:
    """The real image Σ spectrum·exp(2πi·f·x), from the half of its spectrum that `analyse` gives."""
    *batch, rows, columns = spectrum.shape
    gap = spectrum.new_zeros(*batch, shape[0] - rows, columns)
    padded = torch.cat([spectrum[..., rows // 2 :, :], gap, spectrum[..., : rows // 2, :]], dim=-2)
    image: Tensor = torch.fft.irfft(torch.fft.ifft(padded, dim=-2, norm="forward"), shape[1], norm="forward")
    return image


def unfold(spectrum: Tensor) -> Tensor:
    """Both halves of a real image's spectrum, from the half with fx ≥ 0."""
    return torch.cat([spectrum[..., 1:].flip(-2, -1).conj(), spectrum], dim=-1)


def fold(spectrum: Tensor) -> Tensor:
    """The fx ≥ 0 half of the spectrum of twice the real part of the image that `spectrum` stands for."""
    centre = spectrum.shape[-1] // 2
    return spectrum[..., centre:] + spectrum[..., : centre + 1].flip(-2, -1).conj()
