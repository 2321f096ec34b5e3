"""What a close-up shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from halolith.contract.wire import Raster
from halolith.v1.geometry_pb2 import BoxNm
from halolith.v1.tiling_pb2 import ImageFrame


@dataclass(frozen=True)
class View:
    box: BoxNm
    target: Raster
    mask: Raster
    """Like `target`, over `box`."""
    aerial: tuple[Raster, ImageFrame] | None
    """At nominal, then at the node's corners, over `box` or more. None where the mask has nothing."""
    exposures: Sequence[Raster] = ()
    """Like `mask`, for each of several."""
