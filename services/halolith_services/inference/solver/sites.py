"""A tile's sites: the points on its drawn edges where edge placement error is measured."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.geometry.sites import Sites, place_sites
from halolith_services.inference.model import Tile

_MOST_STRICTNESS = 4  # any tighter, and the image hardly rises across a site


def edge_sites(tile: Tile, step_nm: float) -> Sites:
    """The sites in a tile's window, about `step_nm` apart.

    Windows that lie a whole number of steps apart have the same sites where they overlap.
    """
    outline = tile.outline or traced_outline(tile.target, tile.pixel_nm)
    sites = place_sites(outline, tile.node.resolution_nm, step_nm, complex(*tile.target.shape[::-1]) * tile.pixel_nm)

    def drawn(points: Points) -> Floats:
        """The target, interpolated. Beyond a window that does not wrap round, its outermost pixels go on."""
        (low, left), (up, right) = np.divmod(np.array([points.imag, points.real]) / tile.pixel_nm - 0.5, 1)
        pairs = (first.astype(int) + np.arange(2)[:, None] for first in (low, left))
        rows, columns = (
            at % size if tile.periodic else at.clip(0, size - 1)
            for at, size in zip(pairs, tile.target.shape, strict=True)
        )
        below, above = (
            tile.target[row, columns[0]] * (1 - right) + tile.target[row, columns[1]] * right for row in rows
        )
        return below * (1 - up) + above * up

    # Where the outline was cut off, or abuts itself across a period, the pixels show no edge.
    across = sites.normal * tile.pixel_nm / 2
    sites = sites[drawn(sites.place - across) > drawn(sites.place + across) + 0.1]
    if tile.strictness is None:
        return sites
    strictness = values_at(tile.strictness, sites.place / tile.pixel_nm)
    # The loss looks one tolerance along each normal, so a shorter normal is a tighter tolerance.
    return replace(sites, normal=sites.normal / strictness.clip(1, _MOST_STRICTNESS))[strictness != 0]


def values_at(raster: Raster, places_px: Points) -> Raster:
    """The value of the pixel that holds each place, or of the nearest."""
    height, width = raster.shape
    return raster[places_px.imag.astype(int).clip(0, height - 1), places_px.real.astype(int).clip(0, width - 1)]


def traced_outline(coverage: Raster, pixel_nm: float) -> Outline:
    """The outline of a raster's shapes, for a caller that has only pixels."""
    import contourpy

    padded = np.pad(np.pad(coverage, 1, "edge"), 1)
    lines = contourpy.contour_generator(z=padded, line_type="Separate").lines(0.5)
    return Outline.of((np.asarray(line)[:0:-1] - 1.5) * pixel_nm for line in lines)
