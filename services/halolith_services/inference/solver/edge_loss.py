"""The loss that a fab would write: edges in place, a wide process window, and the drawn topology at every corner."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith_services.backends.choice import backend_of, namespace
from halolith_services.backends.interface import Array
from halolith_services.compiled.formulas import EdgeWeights
from halolith_services.geometry.sites import Sites
from halolith_services.inference.solver.filters import blur
from halolith_services.inference.solver.recipe import EdgeTerms, Recipe, value_at

TOLERANCE = 0.05
"""How far an edge may move within the process window, in λ/NA: a tenth of the narrowest line that prints well."""
LEAST_RISE = 0.12
"""A floor under the image's rise across an edge, which keeps the error finite where the image has no slope.

A fair edge rises by 0.4 of the threshold across twice the tolerance.
"""
WINDOW_MARGIN = 0.24
"""The dose latitude asked of each site, as a share of the dose either way.

A site that keeps its tolerance over this much asks for no more.
"""
INSIDE_MARGIN = 0.25
OUTSIDE_MARGIN = 0.2
"""How far the image must stay from the threshold, well inside and outside the shapes, as a share of it."""
EDGE_ZONE = 0.09
"""σ of the blur that tells those places from the edges and vertices of the shapes, in λ/NA."""

_FIRST_URGENCY = 0.015  # at first all sites are weak, so it reaches its full size only half way through
_BAND_PX = 16


class EdgeLoss:
    """The loss on edge placement, process window and topology, for images given as splines `[window, focus, y, x]`.

    With u = image / threshold − 1, and lengths in λ/NA, it sums:

    place     huber(nominal edge error), along the edges. The error is u on the edge over its slope there.
    window    the cube of what u lacks of its margin, a tolerance to each side of the edges, at each focus and worst
              dose. The cube makes the weakest sites, which bound the common window, count most, and `Urgency` more so.
    topology  the square of what u lacks of its margin, over the area away from edges, at each focus and worst dose.
    """

    def __init__(
        self,
        recipe: Recipe,
        terms: EdgeTerms,
        target: Array,
        sites: Sequence[Sites],
        pixel_nm: float,
        resolution_nm: float,
        barred: tuple[Array, bool] | None = None,
    ) -> None:
        """Prepare the loss for `target` `[window, y, x]`, which is on the images' grid, with pixels of `pixel_nm`.

        `barred` has the share of each pixel where nothing may print, and whether that makes it bright.
        """
        self._terms, self._threshold, self._nominal = terms, recipe.threshold, recipe.foci_nm.index(0)
        self._pixel_area = (pixel_nm / resolution_nm) ** 2

        soft = blur(target, round(2 * (EDGE_ZONE * resolution_nm / pixel_nm) ** 2))
        inside, outside = (((side - 0.75) * (1 / 0.2)).clip(0, 1) for side in (soft, 1 - soft))
        if barred:  # the bound is the threshold at the border of that area, and has most of its margin a pixel within
            (share, is_bright), where = barred, namespace(target).where
            held = where(share > 0.5, 0.55 + 0.5 * share, 1.6 * share)
            inside = where(held > inside, held, inside) if is_bright else inside
            outside = outside if is_bright else where(held > outside, held, outside)
        # Towards an edge, the bounds cross the threshold and fall away.
        floor, ceiling = inside * (1 + INSIDE_MARGIN) - 1e-6, (1 - OUTSIDE_MARGIN) / (outside + 1e-6)
        bounds = namespace(target).stack([floor, ceiling], -3) * recipe.threshold
        points = [_points(one, pixel_nm, resolution_nm) for one in sites]
        self._gradient = backend_of(target).edge_gradient(points, bounds, _foci(recipe))

    def gradient(self, aerial: Array, progress: float, residual: Array | None = None, scale: float = 1.0) -> Array:
        """The loss's gradient by `aerial`, times `scale`, with the weights at `progress` (0 to 1).

        A `residual` is first added to `aerial` in place.
        """
        terms, urgency = self._terms, self._terms.urgency
        place, window, topology, knee = (
            value_at(one, progress) for one in (terms.place, terms.window, terms.topology, terms.knee)
        )
        urgent = (urgency.most * _FIRST_URGENCY ** max(1 - 2 * progress, 0), urgency.start, urgency.span)
        topology *= 2 * self._pixel_area / self._threshold**2
        numbers = (knee, self._threshold, TOLERANCE, LEAST_RISE, WINDOW_MARGIN, *urgent, self._nominal)
        weights = EdgeWeights(place * scale, window * scale, topology * scale, *numbers)
        return self._gradient(aerial, residual if residual is not None and residual.shape else None, weights)


def _points(sites: Sites, pixel_nm: float, resolution_nm: float) -> tuple[Points, Floats]:
    """Where some sites look, in pixels, as `[(inside, outside, on the edge), site]`, and their lengths in λ/NA.

    Sites go in bands of rows that fit a CPU's cache. Neighbours are kept apart, or each would wait for the last.
    """
    bands = (sites.place.imag / (_BAND_PX * pixel_nm)).astype(np.int16)
    sites = sites[np.argsort(8 * bands + np.arange(len(sites), dtype=np.int16) % 8, kind="stable")]
    across_nm = sites.place + np.array([[-1], [1], [0]]) * sites.normal * TOLERANCE * resolution_nm
    return across_nm / pixel_nm, sites.length_nm / resolution_nm


def _foci(recipe: Recipe) -> Floats:
    """For each focus, a row of its least dose, its most, and its share of the window term."""
    corners = [[one for one in recipe.corners if one.defocus_nm == focus] for focus in recipe.foci_nm]
    doses = [[one.dose for one in group] for group in corners]
    weight = np.array([sum(one.weight for one in group if one in recipe.band_corners) for group in corners], float)
    share = weight / weight.sum() if recipe.band_corners else weight + 1
    return np.column_stack([list(map(min, doses)), list(map(max, doses)), share])
