"""Whether a layout is worth dividing into parts and smooth edges, for a job or for an evaluation."""

from __future__ import annotations

from collections.abc import Sequence

from halolith_services.geometry.combined import common_unit_nm
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.layouts.shapes import Shapes
from halolith_services.tiling.sparse.division import Division, Part
from halolith_services.tiling.sparse.outskirts import Outskirts
from halolith_services.tiling.tiles.grid import Grid
from halolith_services.tiling.tiles.parallel import OnProgress

_SMALL_RESOLUTIONS2 = 200**2  # a layout of no more area is taken whole
_MOST_PARTS = 10_000
_WORTHWHILE = 0.8  # of the area of the windows that would be worked on
_PART_RESOLUTIONS2 = 300  # the area that takes as long as a part's set-up


def divided(
    shapes: Shapes,
    markers: Sequence[Polygons | None],
    grid: Grid,
    mask_grid_nm: float,
    follows: bool,
    on_progress: OnProgress,
    cancellation: Cancellation,
) -> tuple[Outskirts | None, list[Part]]:
    """A layout's outskirts and its distinct parts, if that takes less work than the tiles of a grid over all of it.

    Parts are copies only if the `markers` lie alike in them. Unless the work `follows` smooth edges, each is an island.
    """
    node, unit_nm, halo_nm = grid.node, shapes.unit_nm, grid.plan.halo_px * grid.pixel_nm
    if shapes.extent_nm.area() <= _SMALL_RESOLUTIONS2 * node.resolution_nm**2:
        return None, []
    on_progress("surveying", 0, 2)
    if (division := Division.of(shapes, node, halo_nm, follows, cancellation.check)) is None:
        return None, []
    on_progress("surveying", 1, 2)
    if not (outskirts := Outskirts(division)).length_nm and len(division.rough) == 1:
        return None, []
    step = round(mask_grid_nm / common_unit_nm(mask_grid_nm, unit_nm))  # the least shift that keeps to both grids
    parts = division.parts(node.symmetries, step, list(filter(None, markers)))
    on_progress("surveying", 2, 2)
    windows_nm2 = sum((BoxNm(one.hull) * unit_nm).enlarged(halo_nm).area() for one in parts)
    cost_nm2 = windows_nm2 + len(parts) * _PART_RESOLUTIONS2 * node.resolution_nm**2
    (ys, xs), occupied = grid.spans_nm(), outskirts.reached(grid) | grid.under(division.hulls * unit_nm)
    is_worthwhile = cost_nm2 < _WORTHWHILE * ((ys[3] - ys[2]) @ occupied @ (xs[3] - xs[2]))
    return (outskirts, parts) if is_worthwhile and len(parts) <= _MOST_PARTS else (None, [])
