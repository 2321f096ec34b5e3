"""What scoring finds in one tile."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from halolith.v1 import metrics_pb2 as pb
from halolith_services.tiling.scoring.epe import Floats


@dataclass(frozen=True)
class Findings:
    """Of one mask, from the corner of a tile's core. What is "at cut" lies where a region's mask is cut off."""

    found: pb.Metrics
    """Its areas and shots, every defect and broken rule as a hotspot, and the sites that limit the window."""
    sites: Floats
    """Rows of x, y, the nominal error, the error at the worst corner, the violations, and 1 if at cut."""


def encoded(findings: Sequence[Findings]) -> bytes:
    arrays = (
        array for one in findings for array in (np.frombuffer(one.found.SerializeToString(), np.uint8), one.sites)
    )
    np.savez_compressed(file := io.BytesIO(), *arrays)
    return file.getvalue()


def decoded(data: bytes) -> list[Findings]:
    arrays = list(np.load(io.BytesIO(data), allow_pickle=False).values())
    return [
        Findings(pb.Metrics.FromString(found.tobytes()), sites)
        for found, sites in zip(arrays[::2], arrays[1::2], strict=True)
    ]
