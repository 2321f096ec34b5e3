"""What a calibration is fitted to: prints and gauges, as edges that were seen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import contourpy
import numpy as np
import scipy
from numpy.typing import NDArray

from halolith.errors import require
from halolith.v1.analysis_pb2 import Gauge
from halolith.wire import MAX_RASTER_VALUES
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.polygons import Polygons
from halolith_services.tiling.metrology.edges import Cuts, Edges
from halolith_services.tiling.verify.epe import Floats

_PIXELS_PER_RESOLUTION = 36
_PIXELS_PER_SITE = 4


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


def of_print(name: str, printed: Polygons, mask: Polygons, node: ProcessNodeConfig, most: int) -> Measurements:
    """The measurements from a print: up to `most` points, spread evenly along its outline.

    The outline is traced on coarser pixels, which smooths a picture's steps.
    """
    require(
        printed.extent_nm.overlaps(mask.extent_nm),
        "prints",
        f"the print {name!r} lies wholly outside its mask: both must be in the same coordinates",
    )
    pixel_nm = node.resolution_nm / _PIXELS_PER_RESOLUTION
    box = printed.extent_nm.enlarged(8 * pixel_nm, 8 * pixel_nm)
    require(
        box.area() / pixel_nm**2 < MAX_RASTER_VALUES, "prints", f"the print {name!r} is too large: cut it into clips"
    )
    coverage = printed.raster(box, pixel_nm)
    lines = [] if coverage is None else contourpy.contour_generator(z=coverage, line_type="Separate").lines(0.5)
    require(len(lines), "prints", f"the print {name!r} has no shape that these optics could make: check its scale")
    assert coverage is not None
    x, y = np.concatenate([np.asarray(line) for line in lines]).T
    step = max(_PIXELS_PER_SITE, math.ceil(len(x) / most))
    x, y = x[::step], y[::step]
    along_y, along_x = (
        scipy.ndimage.map_coordinates(scipy.ndimage.gaussian_filter(coverage, 1.5, order), [y, x], order=1)
        for order in ((1, 0), (0, 1))
    )
    place = complex(box.left, box.bottom) + (x + 0.5 + 1j * (y + 0.5)) * pixel_nm
    normal = np.exp(1j * np.arctan2(-along_y, -along_x, dtype=float))
    ones = np.ones(len(x))
    return Measurements(
        mask, Edges(place[:, None], normal[:, None]), ones, ones, 0 * ones, ones, 0 * ones.astype(int), name
    )
