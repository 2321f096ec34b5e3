"""Anchoring a node: finding the resist threshold that prints one grating to size."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from halolith.errors import require
from halolith.v1 import inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.metrology.probe import Probe
from halolith_services.process.messages import node_message
from halolith_services.process.node import ProcessNodeConfig

_PIXELS_PER_RESOLUTION = 72
_WIDEST_RESOLUTIONS = 20
_LEAST_CONTRAST = 0.02


def anchored_threshold(node: ProcessNodeConfig, anchor: pb.Anchor, probe: Probe) -> float:
    """The threshold at which the anchor's grating prints to size.

    It is the image's intensity where the edges of the resist's lines should be. The lines run along y.
    """
    width_nm, pitch_nm = anchor.width_nm, anchor.pitch_nm
    resist_nm, widest_nm = width_nm - 2 * node.etch_bias_nm, _WIDEST_RESOLUTIONS * node.resolution_nm
    require(
        min(width_nm, resist_nm) > 0 and max(width_nm, resist_nm) < pitch_nm <= widest_nm,
        "anchor",
        f"an anchor is WIDTH:PITCH in nm, with the width below the pitch, and the pitch at most {widest_nm:.0f}",
    )
    unresolved = (
        f"{node.name} does not resolve {width_nm:g} nm lines at a {pitch_nm:g} nm pitch: anchor on a coarser one"
    )
    require(pitch_nm > node.least_pitch_nm, "anchor", unresolved)

    size = 2 * math.ceil(_PIXELS_PER_RESOLUTION * pitch_nm / node.resolution_nm / 2)
    lines_nm = np.linspace(-pitch_nm / 2, pitch_nm / 2, size + 1)
    row = np.diff(lines_nm.clip(-width_nm / 2, width_nm / 2)) * size / pitch_nm
    choice = process_pb2.NodeChoice(custom=node_message(replace(node, corners=())))
    window = inference_pb2.Window(node=choice, pixel_nm=pitch_nm / size, periodic=True)
    image = probe.planning.peers.simulate(
        inference_pb2.SimulateTileHeader(window=window),
        np.tile(row.clip(0, 1), (size, 1)).astype(np.float32),
        probe.cancellation,
    )

    centres_nm, sign = (lines_nm[:-1] + lines_nm[1:]) / 2, 1 if node.mask.drawn == "clear" else -1
    middle, edge, between = np.interp([0, resist_nm / 2, pitch_nm / 2], centres_nm, image[0, 0])
    require(min(sign * (middle - edge), sign * (edge - between)) > _LEAST_CONTRAST * edge, "anchor", unresolved)
    return float(edge)
