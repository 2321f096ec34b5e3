"""Mending: solving a part of a mask again, with all round it held still."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from halolith.contract.wire import Raster
from halolith_services.backends.choice import copied, like
from halolith_services.backends.interface import Array
from halolith_services.geometry.sites import Sites
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.distance import coverage, from_raster
from halolith_services.inference.solver.filters import coarsen
from halolith_services.inference.solver.finish import finished
from halolith_services.inference.solver.frame import Frame
from halolith_services.inference.solver.level import Problem, stage_imager
from halolith_services.inference.solver.recipe import Recipe
from halolith_services.optics.sizes import fast_size

_MARGIN_RESOLUTIONS = 2.5  # how far from a changed edge the print is still watched


def mended(tile: Tile, frame: Frame, problem: Problem, recipe: Recipe, check_cancelled: Callable[[], None]) -> Raster:
    """The mask of `tile.mending`, solved again where it is editable and unchanged elsewhere.

    The steps take only the pixels near what may change. The rest of the mask enters once, as a fixed image.
    """
    assert tile.mending
    stage = recipe.settling.stage
    mask, editable = (
        copied(like(frame.gather(one, "cpu"), problem.target)) for one in (tile.mending.mask, tile.mending.editable)
    )
    field = coarsen(from_raster(mask), stage.coarsening)
    near = (slice(None), slice(None)) if tile.periodic else _near(tile, frame, recipe.alignment_px)

    def cut(image: Array) -> Array:
        step = mask.shape[-1] // image.shape[-1]
        rows, columns = (slice(*(bound and bound // step for bound in (one.start, one.stop))) for one in near)
        return copied(image[..., rows, columns])

    inner = replace(problem, target=cut(problem.target), barred=None if problem.barred is None else cut(problem.barred))
    if inner.target.shape != problem.target.shape:
        corner_nm = complex(near[1].start, near[0].start) * tile.pixel_nm
        size_nm = complex(*inner.target.shape[:0:-1]) * tile.pixel_nm
        whole, part = (stage_imager(one, recipe, stage) for one in (problem, inner))
        backdrop = cut(whole.image(coverage(field))) - part.image(cut(coverage(field)))
        inner = replace(inner, sites=[_within(one, corner_nm, size_nm) for one in problem.sites], backdrop=backdrop)

    free = coarsen(cut(editable), stage.coarsening) >= 1
    mask[..., near[0], near[1]] = finished(tile, inner, recipe, cut(field), free, check_cancelled)
    return np.where(tile.mending.editable == 1, frame.scatter(mask[0], tile.target), tile.mending.mask)


def _near(tile: Tile, frame: Frame, multiple: int) -> tuple[slice, slice]:
    """The rows and columns of the frame that hold the editable pixels, with a margin round them."""
    assert tile.mending
    editable, margin_px = (
        tile.mending.editable[frame.part],
        _MARGIN_RESOLUTIONS * tile.node.resolution_nm / tile.pixel_nm,
    )

    def along(axis: int) -> slice:
        lines, whole = np.flatnonzero(editable.any(axis=1 - axis)), frame.shape[axis]
        first, last = (lines[0], lines[-1]) if len(lines) else (0, 0)
        start = max(math.floor((first - margin_px) / multiple) * multiple, 0)
        size = min(fast_size(math.ceil(last + margin_px - start), multiple), whole)
        return slice(min(start, whole - size), min(start, whole - size) + size)

    return along(0), along(1)


def _within(sites: Sites, corner_nm: complex, size_nm: complex) -> Sites:
    place = sites.place - corner_nm
    kept = (place.real > 0) & (place.imag > 0) & (place.real < size_nm.real) & (place.imag < size_nm.imag)
    return sites[kept].moved(-corner_nm)
