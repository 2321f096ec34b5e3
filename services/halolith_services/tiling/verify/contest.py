"""Counting edge placement error (EPE) violations as the ICCAD-2013 contest does.

The count is reported when the contest's kernels are used. It decides no verdict.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Edges, Points, counting
from halolith.contract.outline import Outline
from halolith_services.geometry.types import BoxNm
from halolith_services.tiling.verify.epe import holds
from halolith_services.tiling.verify.prints import SUBSAMPLES, Image

_STEP_NM = 40


def contest_sites(outline: Outline, within_nm: BoxNm) -> tuple[Points, Points]:
    """The places, in nm, and the outward normals of the contest's sites within a box.

    A short edge has one site, at its middle. A longer one has a site every 40 nm from each end.
    """
    edges = Edges(outline)
    length = edges.length.round(6)
    steps = np.where(length <= 2 * _STEP_NM, 0, length / 2 // _STEP_NM).astype(np.int64)
    edge, index = counting(np.where(steps == 0, 1, 2 * steps - (2 * steps * _STEP_NM == length)))
    steps, length = steps[edge], length[edge]
    distance = np.where(index < steps, (index + 1) * _STEP_NM, length - (index - steps + 1) * _STEP_NM)
    place = (edges.start[edge] + edges.direction[edge] * np.where(steps == 0, length / 2, distance)).round(6)
    inside = holds(within_nm, place)
    return place[inside], edges.normal[edge][inside]


def contest_violations(
    latent: Image, threshold: float, place: Points, normal: Points, limit_nm: float
) -> NDArray[np.int_]:
    """The number of violations at each site, from 0 to 2.

    One counts if the print misses the point `limit_nm` inside the site, and one if it covers the point as far outside.

    A site is the last fine pixel inside the shape, and probes are whole fine pixels.
    """
    fine_nm = latent.pixel_nm / SUBSAMPLES

    def prints(offset_nm: float) -> NDArray[np.bool_]:
        probes = ((place + normal * (offset_nm - fine_nm / 2) - latent.corner_nm) / fine_nm).round(6)
        centres = np.floor(probes.real) + 1j * np.floor(probes.imag) + (0.5 + 0.5j)
        return latent.at(latent.corner_nm + centres * fine_nm) >= threshold

    return (~prints(-limit_nm)).astype(int) + prints(limit_nm)
