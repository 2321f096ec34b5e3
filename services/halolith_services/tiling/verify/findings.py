"""What scoring finds in one tile."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from halolith.v1 import metrics_pb2 as pb
from halolith_services.tiling.verify.epe import Floats


@dataclass(frozen=True)
class Findings:
    """Of one mask, from the corner of a tile's core. What is "at cut" lies where a region's mask is cut off."""

    found: pb.Metrics
    """Its areas and counts of sites and shots, every fault as a hotspot, and the sites that limit the window."""
    sites: Floats
    """Rows of x, y, the nominal error, the error at the worst corner, and 1 if at cut."""
    filled: tuple[bool, bool]
    """Whether anything is drawn in the tile, and whether the mask has anything there."""


def encoded(findings: Sequence[Findings]) -> bytes:
    arrays = [
        array
        for one in findings
        for array in (np.frombuffer(one.found.SerializeToString(), np.uint8), one.sites.astype(np.float32), one.filled)
    ]
    np.savez_compressed(file := io.BytesIO(), *arrays)
    return file.getvalue()


def decoded(data: bytes) -> list[Findings]:
    arrays = list(np.load(io.BytesIO(data), allow_pickle=False).values())
    return [
        Findings(pb.Metrics.FromString(found.tobytes()), sites.astype(float), tuple(filled))
        for found, sites, filled in zip(arrays[::3], arrays[1::3], arrays[2::3], strict=True)
    ]
