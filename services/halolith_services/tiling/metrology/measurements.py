"""What a calibration is fitted to: prints and gauges, as edges that were seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from halolith.errors import require
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.metrology.edges import Cuts, Edges
from halolith_services.tiling.verify.epe import Floats

_STIFFNESS = 1e-3  # holds what a picture's edges cannot show, such as its place along a grating


@dataclass(frozen=True)
class Measurements:
    """The measurements made on one mask: points on a print's outline, or the widths of gauges.

    Each one's error is the signed sum of its edges' shifts: one edge for a print, or two for a gauge.
    """

    mask: Polygons
    edges: Edges
    """Where the edges were seen, as `[measurement, edge]`."""
    polarity: Floats
    dose: Floats
    defocus_nm: Floats
    weight: Floats
    pattern: NDArray[np.int64]
    """Each measurement's pattern. Those of one pattern share the model's error there, so are held out together."""
    name: str = ""
    """The print's name. Empty for gauges."""
    gauges: Sequence[Gauge] = ()
    slack: Floats | None = None
    """For a picture whose place was found: how each error changes with each of the six numbers of that place."""
    warnings: Sequence[str] = ()

    def at_best_place(self, errors_nm: Floats, scatter_nm: float) -> Floats:
        """The errors that are left once a picture is moved to where they are least.

        Its place was found against the mask, and belongs against the print that the model gives. Errors far beyond
        `scatter_nm` count for less.
        """
        if self.slack is None:
            return errors_nm
        left_nm = errors_nm
        for _ in range(4):
            weighted = self.slack.T * (weight := 1 / np.hypot(1, left_nm / scatter_nm)) / weight.sum()
            move = np.linalg.solve(weighted @ self.slack + _STIFFNESS * np.eye(6), weighted @ errors_nm)
            left_nm = errors_nm - self.slack @ move
        return left_nm


def of_gauges(gauges: Sequence[Gauge], mask: Polygons) -> Measurements:
    """The measurements from those gauges that have a measured width, unless their weight is set to 0."""
    gauges = [one for one in gauges if one.HasField("measured_nm") and (one.weight or not one.HasField("weight"))]
    require(gauges, "gauges", "no gauge has a measured width: fill in the column measured_nm")
    cuts = Cuts.of(gauges, mask)
    widths_nm, *conditions = np.array([(g.measured_nm, g.dose or 1, g.defocus_nm, g.weight or 1) for g in gauges]).T
    dose, defocus_nm, weight = conditions
    pattern = np.unique(cuts.middle, return_inverse=True)[1]
    return Measurements(
        mask, cuts.edges(widths_nm), cuts.polarity, dose, defocus_nm, weight / weight.mean(), pattern, gauges=gauges
    )
