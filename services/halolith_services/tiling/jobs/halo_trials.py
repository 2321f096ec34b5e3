"""Measuring how much halo a layout needs, by solving samples of it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from halolith.contract.wire import Raster
from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.area import Area
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.flow.job_plan import JobPlan
from halolith_services.tiling.tiles.grid import GridTile
from halolith_services.tiling.tiles.parallel import over_tiles
from halolith_services.tiling.verify.prints import printed_share

_SHARES = (0.125, 0.25, 0.5, 0.75, 1.0)  # of the halo that the optics and the model call for
_REFERENCE_SHARE = 1.5
_SAMPLES = 4
_CANDIDATES = 256
_CORE_RESOLUTIONS = 7


def try_halos(plan: JobPlan, model: Model, cancellation: Cancellation) -> list[pb.HaloTrial]:
    """The edge error at each of a few halos. Each trial's core is set into the mask that a much wider halo gives."""
    grid, pixel_nm = plan.grid, plan.grid.pixel_nm
    require(not grid.periodic, "measure_tolerance_nm", "a periodic window has no halo to measure")
    reach_px = max(grid.node.optical_radius_nm / pixel_nm, plan.model.receptive_field_px)
    *halos, widest = sorted({math.ceil(share * reach_px / 8) * 8 for share in (*_SHARES, _REFERENCE_SHARE)})

    def compare(sample: GridTile, cancellation: Cancellation) -> tuple[list[float], float]:
        core, whole = sample.core, sample.core.grown(widest)

        def solved(window: Area, keep: Area) -> Raster:
            return model.correct(plan.aim.cutout(sample, window), sample.local(keep))

        def printed(mask: Raster) -> Raster:
            return printed_share(model.images(whole, core, mask)[0], grid.node.resist_threshold)

        reference = solved(whole, whole)
        wanted, differences = printed(reference), []
        for halo in halos:
            joined = reference.copy()
            joined[core.within(whole)] = solved(core.grown(halo), core)
            differences.append(float(abs(printed(joined) - wanted).sum()))
        return differences, _edge_length_px(plan, core)

    samples = _busiest(plan, math.ceil(_CORE_RESOLUTIONS * grid.node.resolution_nm / pixel_nm))
    results = list(over_tiles(grid, samples, compare, lambda: _SAMPLES, cancellation))
    errors_px = np.sum([differences for differences, _ in results], axis=0) / sum(length for _, length in results)
    return [pb.HaloTrial(halo_px=halo, error_nm=error * pixel_nm) for halo, error in zip(halos, errors_px, strict=True)]


def sufficient_halo_px(trials: list[pb.HaloTrial], tolerance_nm: float) -> int | None:
    """The smallest halo from which on every trial is within the tolerance, if there is one."""
    enough = None
    for trial in reversed(trials):
        if trial.error_nm > tolerance_nm:
            break
        enough = trial.halo_px
    return enough


def _busiest(plan: JobPlan, side_px: int) -> list[GridTile]:
    """The cores with the most edge in them, of some that are spread evenly over the layout."""
    whole = plan.grid.whole
    rows, columns = (math.ceil(size / side_px) for size in whole.shape)
    found: list[tuple[float, GridTile]] = []
    for index in np.random.default_rng(0).choice(rows * columns, min(rows * columns, 64 * _CANDIDATES), replace=False):
        row, column = divmod(int(index), columns)
        x, y = whole.x0 + column * side_px, whole.y0 + row * side_px
        core = Area(x, y, x + side_px, y + side_px)
        if length := _edge_length_px(plan, core):
            found.append((length, replace(plan.grid.covering(core)[0], core=core, window=core)))
        if len(found) == _CANDIDATES:
            break
    require(found, "layout.region", "no sample window holds an edge: measure on a region that has shapes")
    return [tile for _, tile in sorted(found, key=lambda pair: -pair[0])[:_SAMPLES]]


def _edge_length_px(plan: JobPlan, area: Area) -> float:
    coverage = plan.aim.shapes.raster(plan.grid.box_nm(area), plan.grid.pixel_nm)
    return 0 if coverage is None else float(np.hypot(*np.gradient(coverage)).sum())
