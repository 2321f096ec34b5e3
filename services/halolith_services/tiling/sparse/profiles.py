"""A smooth edge's mask as a profile across it. The model solves that once, on a short piece of a straight edge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith_services.geometry.boxes import box_round
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.rings import Rings, union_of
from halolith_services.geometry.types import BoxNm, Region, Vector
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.sparse.smoothness import BAND_RESOLUTIONS, CrossSection
from halolith_services.tiling.storage.arrays import packed, unpacked

FEATURE_RESOLUTIONS = 1.75
"""How far from its edge a profile may have an assist feature."""

_FAR_RESOLUTIONS = 64
_LENGTH_RESOLUTIONS = 4
_UNITS_IN_A_RESOLUTION = 65536
_CUTS = 33
_PAST_MIDDLE_RESOLUTIONS = 0.03  # so that the halves of two edges overlap, however their distance varies


@dataclass(frozen=True)
class Profile:
    """Where the mask is, along a smooth edge's normal and as far as half way to any edge beside it."""

    solids_nm: Floats
    """`[solid, (from, to)]`"""
    flares: Floats
    """Likewise: −1 and 1 where those are edges of the mask, and 0 where it goes on."""

    def encode(self) -> bytes:
        """Both arrays."""
        return packed(self.solids_nm, self.flares)

    @classmethod
    def decode(cls, data: bytes) -> Profile:
        """What `encode` was given."""
        return cls(*unpacked(data))


def band_nm(section: CrossSection, resolution_nm: float) -> tuple[float, float]:
    """The stretch of its normal that an edge answers for."""
    across_nm, most_nm = section.across_nm, BAND_RESOLUTIONS * resolution_nm
    return across_nm / 2 if across_nm < 0 else -most_nm, across_nm / 2 if across_nm > 0 else most_nm


def specimen(section: CrossSection, resolution_nm: float) -> tuple[Polygons, BoxNm]:
    """A drawing with such an edge through the origin, and the box in which to solve it."""
    far_nm, across_nm = _FAR_RESOLUTIONS * resolution_nm, section.across_nm
    ranges_nm = [(across_nm if across_nm < 0 else -far_nm, 0), *[(across_nm, far_nm)] * (across_nm > 0)]
    turn, unit_nm = section.facing / 1j, float(2.0 ** np.floor(np.log2(resolution_nm / _UNITS_IN_A_RESOLUTION)))

    def corners(half_nm: float, low_nm: float, high_nm: float) -> Points:
        return (
            np.array([-half_nm, -half_nm, half_nm, half_nm]) + 1j * np.array([low_nm, high_nm, high_nm, low_nm])
        ) * turn

    vertices = np.concatenate([corners(far_nm, *one) for one in ranges_nm]).view(float).reshape(-1, 2) / unit_nm
    shapes = union_of(vertices.round().astype(np.int64), np.full(len(ranges_nm), 4))
    solved = box_round(corners(_LENGTH_RESOLUTIONS / 2, -BAND_RESOLUTIONS, BAND_RESOLUTIONS) * resolution_nm)
    return Mosaic([(shapes, Vector())], unit_nm), solved


def profile_of(
    blocks: list[tuple[Vector, Block]], section: CrossSection, resolution_nm: float, grid_nm: float
) -> Profile:
    """The profile of a specimen's mask. Each of its blocks comes with its origin."""
    mask = sum((layer.moved(origin) for origin, block in blocks for layer in block.layers), Region()).merged()
    start, end = (one * (grid_nm * 1j / section.facing) for one in Rings(mask.each()).edges())
    (low_nm, high_nm), most_nm = band_nm(section, resolution_nm), FEATURE_RESOLUTIONS * resolution_nm

    def crossings(x_nm: float) -> tuple[bool, Floats]:
        """Whether the mask is there at the band's inner end, and where that changes."""
        first, last = (one[(start.real < x_nm) != (end.real < x_nm)] for one in (start, end))
        found = np.sort(first.imag + (x_nm - first.real) * (last - first).imag / (last - first).real)
        is_solid = bool((found <= max(low_nm, -most_nm)).sum() % 2)
        found = found[(found > max(low_nm, -most_nm)) & (found < min(high_nm, most_nm))]
        if low_nm < -most_nm and not is_solid:  # a feature that reaches too far is left out
            is_solid, found = True, found[1:]
        return is_solid, found[: len(found) - (high_nm > most_nm and (len(found) + is_solid) % 2)]

    cuts = [crossings(x_nm) for x_nm in np.linspace(-0.4, 0.4, _CUTS) * _LENGTH_RESOLUTIONS * resolution_nm]
    kinds = [(is_solid, len(found)) for is_solid, found in cuts]
    is_solid, count = usual = max(kinds, key=kinds.count)
    edges_nm = np.mean([found for kind, (_, found) in zip(kinds, cuts, strict=True) if kind == usual], axis=0)
    ends, past_nm = (int(is_solid), (count + is_solid) % 2), _PAST_MIDDLE_RESOLUTIONS * resolution_nm
    solids_nm = np.concatenate([[low_nm - past_nm] * ends[0], edges_nm, [high_nm + past_nm] * ends[1]])
    return Profile(solids_nm.reshape(-1, 2), np.pad(np.ones(count), ends).reshape(-1, 2) * [-1, 1])
