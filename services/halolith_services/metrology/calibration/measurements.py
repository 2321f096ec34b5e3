"""What a calibration is fitted to: prints and gauges, as edges that were seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats, Points
from halolith.errors import require
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.geometry.polygons import Polygons
from halolith_services.metrology.edges import Cuts, ExpectedEdges
from halolith_services.metrology.sem.pose import Pose, motions

_SCATTER_RESOLUTIONS = 0.02
_STIFFNESS = 1e-3  # holds what a picture's edges cannot show, such as its place along a grating


@dataclass(frozen=True)
class Measurements:
    """The measurements made on one mask: points on a print's outline, or the widths of gauges.

    Each one's error is the signed sum of its edges' shifts: one edge for a print, or two for a gauge.
    """

    mask: Polygons
    edges: ExpectedEdges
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
    floating: bool = False
    """Whether it is a picture whose place was found against the mask, and belongs against the model's print."""
    warnings: Sequence[str] = ()

    def at_best_place(self, errors_nm: Floats, resolution_nm: float) -> Floats:
        """The errors that are left, to first order, once a floating picture is moved to where they are least."""
        if not self.floating:
            return errors_nm
        return errors_nm - (self._moves_nm(errors_nm, resolution_nm) * self.edges.normal[:, 0].conj()).real

    def moved(self, errors_nm: Floats, resolution_nm: float) -> Measurements:
        """The same measurements at that place."""
        places = self.edges.place + self._moves_nm(errors_nm, resolution_nm)[:, None]
        return replace(self, edges=replace(self.edges, place=places))

    def _moves_nm(self, errors_nm: Floats, resolution_nm: float) -> Points:
        """How far each point moves under the affine map that leaves the least error. Large errors count for less."""
        points = (self.edges.place[:, 0] - self.edges.place.mean()) / resolution_nm
        slopes, left_nm = motions(points, self.edges.normal[:, 0]), errors_nm
        for _ in range(4):
            weight = 1 / np.hypot(1, left_nm / (_SCATTER_RESOLUTIONS * resolution_nm))
            weighted = slopes.T * weight / weight.sum()
            change = np.linalg.solve(weighted @ slopes + _STIFFNESS * np.eye(6), weighted @ errors_nm)
            left_nm = errors_nm - slopes @ change
        return Pose(0, 0).changed(change)(points)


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
