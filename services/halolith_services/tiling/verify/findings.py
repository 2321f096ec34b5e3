"""What scoring finds in one tile."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from halolith.contract.moves import Floats
from halolith.v1 import metrics_pb2 as pb
from halolith_services.geometry.turned import turned
from halolith_services.tiling.storage.arrays import packed, unpacked


@dataclass(frozen=True)
class MaskFindings:
    """The findings on one mask, from the corner of a tile's core."""

    found: pb.Metrics
    """Its areas and counts of sites and shots, every fault as a hotspot, and the sites that limit the window."""
    errors: Floats
    """Three rows of `EpeTally.summary`: nominal, at the worst corner, and where a region's mask is cut off."""
    sites: Floats
    """Rows of x, y and the nominal error. Empty unless the errors are to be mapped."""
    filled: tuple[bool, bool]
    """Whether anything is drawn in the tile, and whether the mask has anything there."""

    def turned(self, code: int) -> MaskFindings:
        """The findings on a copy in another of the square's positions."""
        (found := pb.Metrics()).CopyFrom(self.found)
        lists = found.hotspots, found.cut_edge.hotspots, found.waived.hotspots, found.worst_sites
        limits = (found.window.limits_least, found.window.limits_most) if found.HasField("window") else ()
        places: list[pb.Hotspot | pb.Place] = [*chain(*lists), *limits, *found.hairlines.places]
        for one, at in zip(
            places, turned(np.array([complex(one.x_nm, one.y_nm) for one in places]), code), strict=True
        ):
            one.x_nm, one.y_nm = at.real, at.imag
        sites = turned(self.sites[:, 0] + 1j * self.sites[:, 1], code)
        return replace(self, found=found, sites=np.column_stack([sites.real, sites.imag, self.sites[:, 2]]))


class TileFindings(list[MaskFindings]):
    """The findings on each of the masks that were scored in a tile."""

    def encode(self) -> bytes:
        """The findings as compressed arrays."""
        arrays = [
            array
            for one in self
            for array in (
                np.frombuffer(one.found.SerializeToString(), np.uint8),
                one.errors,
                one.sites.astype(np.float32),
                one.filled,
            )
        ]
        return packed(*arrays)

    @classmethod
    def decode(cls, data: bytes) -> TileFindings:
        """What `encode` was given."""
        arrays = iter(unpacked(data))
        return cls(
            MaskFindings(pb.Metrics.FromString(found.tobytes()), errors, sites.astype(float), tuple(filled))
            for found, errors, sites, filled in zip(*[arrays] * 4, strict=True)
        )
