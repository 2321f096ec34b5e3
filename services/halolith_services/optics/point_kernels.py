"""Abbe's sum as kernels: a few for each point of the source, so that the points can be weighed afterwards."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from halolith_services.optics.arrays import Reals
from halolith_services.optics.beams import beams_from
from halolith_services.optics.edge_filters import EdgeFilters
from halolith_services.optics.thick_kernels import through_stack
from halolith_services.optics.windows import Kernels
from halolith_services.process.node import Optics


@dataclass(frozen=True)
class PointKernels:
    """The coherent systems under some source points, on the frequencies of one periodic window."""

    kernels: Kernels
    point: NDArray[np.intp]
    """For each kernel, the index of its point."""
    clear: Reals
    """For each kernel, the intensity that it gives a clear field."""

    @classmethod
    def of(
        cls,
        optics: Optics,
        filters: EdgeFilters | None,
        defocus_nm: float,
        window_nm: tuple[float, float],
        points: Reals,
    ) -> PointKernels:
        """Those of points `[n, (σy, σx)]` of weight 1, in a window `(height, width)`. A thick mask has `filters`."""
        halves = ((1 + abs(points).max()) * optics.cutoff_per_nm * np.array(window_nm)).astype(int)
        along_y, along_x = (
            np.arange(-half, half + 1, dtype=np.float32) / np.float32(side_nm)
            for half, side_nm in zip(halves, window_nm, strict=True)
        )
        parts, owners = [], []
        for beams in beams_from(optics, defocus_nm, along_y, along_x, points, np.ones(len(points))):
            waves = through_stack(optics, filters, beams) if filters else beams.in_resist(optics)[None]
            parts.append(np.stack([beams.spread(one).reshape(-1, len(along_y), len(along_x)) for one in waves], 1))
            owners.append(np.tile(beams.point, waves.shape[1]))
        spectra = np.concatenate(parts)  # as [kernel, picture, fy, fx]
        zeroth, dark = spectra[:, :2, halves[0], halves[1]].copy(), None
        if filters:
            spectra, dark = spectra[:, 1:], zeroth[:, 0].copy()
            spectra[:, 1:] /= optics.cutoff_per_nm  # from edges in λ/NA to edges in nm
        kernels = Kernels(spectra.reshape(-1, *spectra.shape[2:]), 1, dark)
        return cls(kernels, np.concatenate(owners), abs(zeroth.sum(axis=1)) ** 2)

    def only(self, some: NDArray[np.bool_]) -> Kernels:
        """Some of the kernels."""
        spectra, dark = self.kernels.spectra, self.kernels.dark
        chosen = spectra[some.repeat(len(spectra) // len(some))]
        return replace(self.kernels, spectra=chosen, dark=None if dark is None else dark[some])
