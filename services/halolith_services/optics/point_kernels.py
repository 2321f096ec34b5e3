"""Abbe's sum as kernels: a few for each point of the source, so that the points can be weighed afterwards."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from halolith_services.optics.arrays import Reals
from halolith_services.optics.beams import beams_from, frequencies
from halolith_services.optics.edge_filters import EdgeFilters
from halolith_services.optics.source import cell_centres
from halolith_services.optics.thick_kernels import through_stack
from halolith_services.optics.windows import Kernels
from halolith_services.process.node import Optics

_MOST_POINTS_ACROSS = 31  # the cells of a coarser array are split


@dataclass(frozen=True)
class PointKernels:
    """The coherent systems under every cell of an array source, on the frequencies of one periodic window."""

    kernels: Kernels
    cell: NDArray[np.intp]
    """For each kernel, the index of its cell in the flattened array."""
    clear: Reals
    """For each kernel, the intensity that it gives a clear field."""

    @classmethod
    def of(
        cls, optics: Optics, filters: EdgeFilters | None, defocus_nm: float, window_nm: tuple[float, float], size: int
    ) -> PointKernels:
        """Those for an array of `size` x `size` cells, in a window `(height, width)`. A thick mask has `filters`."""
        split = max(_MOST_POINTS_ACROSS // size, 1)
        points = cell_centres(size * split).reshape(-1, 2)
        cells = np.arange(size**2).reshape(size, size).repeat(split, 0).repeat(split, 1).ravel()
        lit = replace(optics, source=replace(optics.source, shape="array", intensity=((1.0,),)))
        along_y, along_x = (frequencies(lit, side_nm) for side_nm in window_nm)
        parts, owners = [], []
        for beams in beams_from(optics, defocus_nm, along_y, along_x, points, np.ones(len(points))):
            waves = through_stack(optics, filters, beams) if filters else beams.in_resist(optics)[None]
            parts.append(np.stack([beams.spread(one).reshape(-1, len(along_y), len(along_x)) for one in waves], 1))
            owners.append(np.tile(cells[beams.point], waves.shape[1]))
        spectra = np.concatenate(parts)  # as [kernel, picture, fy, fx]
        zeroth, dark = spectra[:, :2, len(along_y) // 2, len(along_x) // 2], None
        if filters:
            spectra, dark = spectra[:, 1:], zeroth[:, 0].copy()
            spectra[:, 1:] /= optics.cutoff_per_nm  # from edges in λ/NA to edges in nm
        kernels = Kernels(spectra.reshape(-1, *spectra.shape[2:]), 1, dark)
        return cls(kernels, np.concatenate(owners), abs(zeroth.sum(axis=1)) ** 2)
