"""Telling the faults that the drawing itself makes certain, for which no better correction should be advised."""

from __future__ import annotations

import numpy as np

from halolith.v1 import metrics_pb2 as pb
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.verify.faults import Fault
from halolith_services.tiling.verify.prints import Image

_REACH_RESOLUTIONS = 1.3
_LINES = np.exp(1j * np.pi * np.arange(4) / 4).repeat(3)
_ASIDE = np.tile([0, -0.4, 0.4], 4)  # in λ/NA. A line through a line's end would only graze its grating
_LEAST_PERIODS = 2  # a lone pair of lines can print at a pitch that no grating can


def cause_of(fault: Fault, node: ProcessNodeConfig, drawn: Image, exposures: int = 1) -> pb.Cause.ValueType:
    """What makes a fault of the print certain, as seen along some lines across the drawing. `drawn` is its coverage."""
    steps = round(_REACH_RESOLUTIONS * node.resolution_nm / drawn.pixel_nm)
    along_nm = np.arange(-steps, steps + 1) * drawn.pixel_nm
    rules = {
        pb.HOTSPOT_KIND_PINCH: node.print_rules.min_width_nm,
        pb.HOTSPOT_KIND_NEAR_SHORT: node.print_rules.min_space_nm,
    }
    shares = drawn.at(fault.place_nm + _LINES[:, None] * (along_nm + 1j * node.resolution_nm * _ASIDE[:, None])) - 0.5
    line, before = np.nonzero((shares[:, 1:] >= 0) != (shares[:, :-1] >= 0))
    first, second = shares[line, before], shares[line, before + 1]
    edges_nm = along_nm[before] + drawn.pixel_nm * first / (first - second)

    apart = 2 * _LEAST_PERIODS
    periods_nm = (edges_nm[apart:] - edges_nm[:-apart])[line[apart:] == line[:-apart]] / _LEAST_PERIODS
    if (periods_nm * exposures < node.least_pitch_nm).any():
        return pb.CAUSE_PITCH
    round_it = (line[1:] == line[:-1]) & (_ASIDE[line[1:]] == 0) & (edges_nm[:-1] < 0) & (edges_nm[1:] >= 0)
    is_narrow = (np.diff(edges_nm)[round_it] < rules.get(fault.kind, 0)).any()
    return pb.CAUSE_DRAWN_NARROW if is_narrow else pb.CAUSE_UNSPECIFIED
