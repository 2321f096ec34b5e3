"""A set of kernels for each focus, at the frequencies of one window."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from halolith_services.backends.choice import as_tensor
from halolith_services.backends.lazy_torch import Tensor, torch
from halolith_services.compiled.panels import Weights
from halolith_services.optics.arrays import Complexes
from halolith_services.optics.sizes import Shape


@dataclass(frozen=True)
class Kernels:
    """Spectra `[k, fy, fx]`, strongest first, weights folded in, at frequency steps of 1 / `period_nm`."""

    spectra: Complexes
    period_nm: float
    dark: Complexes | None = None
    """For a thick mask, what each kernel's field gets from the absorber.

    Each kernel then has three spectra in a row: for the openings, their edges along y, and their edges along x.
    """
    _on_devices: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False, compare=False)

    def on(self, device: str) -> Tensor:
        """The spectra on a device, where they stay to be resampled for each window."""
        if device not in self._on_devices:
            self._on_devices[device] = as_tensor(self.spectra).to(device)
        return self._on_devices[device]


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
        self.foci, self.dark = len(sets), [one.dark for one in sets if one.dark is not None]
        self.channels, self._count = 3 if self.dark else 1, max(len(one.spectra) for one in sets)
        self.bytes = (
            (4 if device == "cpu" else 8) * self.foci * self._count * math.prod(2 * one + 1 for one in self.half)
        )

    @classmethod
    def of(cls, spectra: Complexes) -> WindowKernels:
        """Those whose spectra `[focus, k, fy, fx]` are on the window's frequencies already."""
        return cls([Kernels(one, 1) for one in spectra], (1, 1))

    def spectra(self, half: Shape) -> Tensor:
        """The spectra `[focus, k, fy, fx]` up to some frequencies, on the device."""
        with self._lock, torch.inference_mode(False):  # whoever asks first, they must serve autograd too
            if half not in self._spectra:
                sets = [one.on(self.device) for one in self._sets]
                whole = sets[0].new_zeros(self.foci, self._count, 2 * half[0] + 1, 2 * half[1] + 1)
                for slot, spectra, one in zip(whole, sets, self._sets, strict=True):
                    along_y, along_x = (as_tensor(matrix).to(whole) for matrix in self._sincs(one, half))
                    slot[: len(spectra)] = along_y @ (spectra @ along_x.T)
                self._spectra[half] = whole
            return self._spectra[half]

    def panels(self, half: Shape) -> list[Weights]:
        """The same for the compiled path, as a set of panels for each focus."""
        with self._lock:
            if half not in self._panels:
                self._panels[half] = [
                    Weights.interpolated(np.asarray(one.spectra), *self._sincs(one, half)) for one in self._sets
                ]
            return self._panels[half]

    def _reach(self, kernels: Kernels, axis: int) -> int:
        return math.floor(kernels.spectra.shape[1 + axis] // 2 * self._window_nm[axis] / kernels.period_nm + 1e-9)

    def _sincs(self, kernels: Kernels, half: Shape) -> list[NDArray[np.float64]]:
        """The interpolation along y and along x, each as `[the window's frequency, the kernels' own]`."""
        matrices = []
        for axis in (0, 1):
            own, waves = kernels.spectra.shape[1 + axis] // 2, np.arange(-half[axis], half[axis] + 1)[:, None]
            sincs = np.sinc(waves * (kernels.period_nm / self._window_nm[axis]) - np.arange(-own, own + 1))
            matrices.append(sincs * (abs(sincs) > 1e-12) * (abs(waves) <= self._reach(kernels, axis)))
        return matrices
