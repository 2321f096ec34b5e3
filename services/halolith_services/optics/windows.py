"""A set of kernels for each focus, at the frequencies of one window."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence

import torch
from torch import Tensor

from halolith_services.compiled.panels import Weights
from halolith_services.optics.fourier import Shape
from halolith_services.optics.kernels import Kernels


class WindowKernels:
    """Kernels at the frequencies of a window `(height, width)`. They are large, so each form is made when first wanted.

    A kernel that ends within its period has a spectrum that its samples fix everywhere, by sinc interpolation. In a
    window of that very period, that leaves any kernel as it is.
    """

    def __init__(self, sets: Sequence[Kernels], window_nm: tuple[float, float], device: str = "cpu") -> None:
        self._sets, self._window_nm, self.device = sets, window_nm, device
        self._spectra, self._panels, self._lock = dict[Shape, Tensor](), dict[Shape, list[Weights]](), threading.Lock()
        self.half: Shape = (max(self._reach(one, 0) for one in sets), max(self._reach(one, 1) for one in sets))
        """The highest frequencies, in waves along each side."""
        self.foci, self.pairs = len(sets), max(len(one.spectra) for one in sets)
        self.bytes = (4 if device == "cpu" else 8) * self.foci * self.pairs * math.prod(2 * one + 1 for one in self.half)

    @classmethod
    def of(cls, spectra: Tensor) -> WindowKernels:
        """Those whose spectra `[focus, k, fy, fx]` are on the window's frequencies already."""
        return cls([Kernels(one, 1) for one in spectra], (1, 1))

    def spectra(self, half: Shape) -> Tensor:
        """The spectra `[focus, k, fy, fx]` up to some frequencies, on the device."""
        with self._lock, torch.inference_mode(False):  # whoever asks first, they must serve autograd too
            if half not in self._spectra:
                whole = self._sets[0].spectra.new_zeros(self.foci, self.pairs, 2 * half[0] + 1, 2 * half[1] + 1)
                for slot, one in zip(whole, self._sets, strict=True):
                    slot[: len(one.spectra)] = self._sincs(one, 0, half).to(whole) @ self._along_x(one, half)
                self._spectra[half] = whole.to(self.device)
            return self._spectra[half]

    def panels(self, half: Shape) -> list[Weights]:
        """The same for the compiled path, as a set of panels for each focus."""
        with self._lock:
            if half not in self._panels:
                parts = ((self._along_x(one, half), self._sincs(one, 0, half)) for one in self._sets)
                self._panels[half] = [Weights.of(spectra.numpy(), along_y.numpy()) for spectra, along_y in parts]
            return self._panels[half]

    def _along_x(self, kernels: Kernels, half: Shape) -> Tensor:
        return kernels.spectra @ self._sincs(kernels, 1, half).to(kernels.spectra).T

    def _reach(self, kernels: Kernels, axis: int) -> int:
        return math.floor(kernels.spectra.shape[1 + axis] // 2 * self._window_nm[axis] / kernels.period_nm + 1e-9)

    def _sincs(self, kernels: Kernels, axis: int, half: Shape) -> Tensor:
        """The interpolation along one axis, as `[the window's frequency, the kernels' own]`."""
        own, waves = kernels.spectra.shape[1 + axis] // 2, torch.arange(-half[axis], half[axis] + 1, dtype=torch.float64)
        sincs = (waves[:, None] * (kernels.period_nm / self._window_nm[axis]) - torch.arange(-own, own + 1)).sinc()
        return sincs * (sincs.abs() > 1e-12) * (waves.abs() <= self._reach(kernels, axis))[:, None]
