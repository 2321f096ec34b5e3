"""Process window analysis: how a mask prints through focus and dose."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from halolith.contract.moves import Floats
from halolith.errors import require
from halolith.v1 import analysis_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.biased import biased
from halolith_services.geometry.exposures import Exposures
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm, Region, Vector
from halolith_services.metrology.edges import edge_shifts_nm, offsets_nm
from halolith_services.metrology.probe import Probe
from halolith_services.metrology.window.dose_window import dose_window
from halolith_services.metrology.window.places import Places, cut_lines, weakest_edges
from halolith_services.process.messages import chosen_node, given, node_message
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.library import Library, work_area
from halolith_services.tiling.tiles.target import Target
from halolith_services.tiling.verify.epe import Yardstick
from halolith_services.tiling.verify.zones import CUT_EDGE_RESOLUTIONS, is_cut_off

_FOCI = 13
_DOSES = (0.9, 0.95, 1.0, 1.05, 1.1)
_DOSE_OCTAVES = 2  # searched to each side of nominal
_BISECTIONS = 16
_WIDTH_TOLERANCE = 0.1
_LATITUDE_PCT = 5.0
_MASK_ERROR_RESOLUTIONS = 0.007
_MOST_CUT_LINES = 2000  # so that the answer fits a message


def analyse_window(request: pb.AnalyseWindowRequest, library: Library, probe: Probe) -> pb.WindowAnalysis:
    """The process window of a mask at the request's cut lines, or at its target's weakest edges.

    Each place gets its widths through focus and dose, its own window, its NILS and its MEEF. The common window is the
    one that all places share, or with a target all of its sites.
    """
    node, mask = chosen_node(request.node), library.mask(request.mask, "mask")
    tolerance_nm, wanted_pct = given(request, "tolerance_nm"), given(request, "latitude_pct")
    wanted_pct = _LATITUDE_PCT if wanted_pct is None else wanted_pct
    require(0 <= wanted_pct < 100, "latitude_pct", "the latitude must lie between 0 and 100%")
    widest_nm = 0.8 * offsets_nm(node)[-1]
    require(
        tolerance_nm is None or 0 < tolerance_nm <= widest_nm,
        "tolerance_nm",
        f"the tolerance must be above 0, and at most {widest_nm:.0f} nm",
    )
    require(bool(request.gauges) != request.HasField("target"), "gauges", "give cut lines or a target, and not both")
    foci_nm = _foci_nm(node, given(request, "focus_nm"))

    target, exposures = None, pb.Exposures(count=len(mask.exposures))
    if request.HasField("target"):
        target = library.shapes(library.with_colours(request.target, exposures, "target"), "target")
    extent_nm = work_area(target, request.target, "target", request.tiling.periodic_nm) if target else mask.extent_nm
    probe = replace(probe, tiling=request.tiling, period_about_nm=extent_nm if request.tiling.periodic_nm else None)
    if target:
        tolerance_nm = tolerance_nm or Yardstick.of(node).tolerance_nm
        held_to = Target.of(target, library.waived(request.target, "target"), node, probe.period_nm(node))
        aim, left_out = held_to.aim, [held_to.waived] if held_to.waived else []
        within_nm = extent_nm if request.target.HasField("region") else aim.extent_nm.enlarged(1, 1)
        if request.target.HasField("region") and not probe.period_about_nm and is_cut_off(mask, extent_nm):
            mask, beside_cut = _continued(mask, aim, extent_nm, node)
            left_out.append(beside_cut)
        places = weakest_edges(aim, left_out, within_nm, mask, node, probe, foci_nm, tolerance_nm)
    else:
        require(len(request.gauges) <= _MOST_CUT_LINES, "gauges", f"give at most {_MOST_CUT_LINES:,} cut lines at once")
        places = cut_lines(request.gauges, mask, node, probe)
    tolerances_nm = np.minimum(places.widths_nm * _WIDTH_TOLERANCE / 2, widest_nm)
    tolerances_nm = np.full_like(tolerances_nm, tolerance_nm) if tolerance_nm else tolerances_nm

    profiles = probe.sample(node, mask, places.edges.profile(node), foci_nm.tolist(), step="measuring")[0].astype(float)
    doses = _width_doses(node, places, profiles, tolerances_nm) if places.doses is None else places.doses
    widths_nm = np.stack([_widths_nm(node, places, profiles * dose) for dose in _DOSES], axis=1)
    nils, meef = _nils(node, places, profiles[len(foci_nm) // 2]), _meef(node, places, mask, probe)
    return pb.WindowAnalysis(
        node=node_message(node),
        foci_nm=foci_nm.tolist(),
        doses=_DOSES,
        latitude_pct=wanted_pct,
        common=dose_window(foci_nm, doses[0].max(axis=1), doses[1].min(axis=1), wanted_pct),
        place_count=doses.shape[-1],
        places=[
            analysis_pb2.PlaceWindow(
                gauge=gauge,
                tolerance_nm=tolerances_nm[index],
                width_nm=widths_nm[..., index].ravel().tolist(),
                window=dose_window(foci_nm, doses[0, :, index], doses[1, :, index], wanted_pct),
                nils=nils[index],
                meef=meef[index],
            )
            for index, gauge in enumerate(places.gauges)
        ],
    )


def _continued(mask: Polygons, aim: Polygons, region_nm: BoxNm, node: ProcessNodeConfig) -> tuple[Polygons, Polygons]:
    """A mask that is cut off at a region, continued by the drawn shapes beyond it, and the strip beside those shapes.

    Verification continues such a mask in the same way. Several exposures are not, for want of colours.
    """
    unit_nm, origin = mask.unit_nm, Vector()
    seen = region_nm.enlarged(node.optical_radius_nm + 2 * node.resolution_nm).to_itype(unit_nm)
    beyond = aim.on_grid(seen, origin, unit_nm) - Region(region_nm.to_itype(unit_nm))
    near = beyond.sized(round(CUT_EDGE_RESOLUTIONS * node.resolution_nm / unit_nm))
    own = [Mosaic([(one.clipped(region_nm), origin)], one.unit_nm) for one in mask.exposures]
    whole = Exposures(own) if own else Mosaic([(mask.clipped(region_nm), origin), (beyond, origin)], unit_nm)
    return whole, Mosaic([(near, origin)], unit_nm)


def _foci_nm(node: ProcessNodeConfig, half_nm: float | None) -> Floats:
    require(
        not node.kernel_tables, "node", "kernel tables hold only their own foci: give a node with a source and a lens"
    )
    half_nm = min(3 * node.corner_defocus_nm, 10 * node.rayleigh_depth_nm) if half_nm is None else half_nm
    most_nm = 10 * node.rayleigh_depth_nm
    require(0 < half_nm <= most_nm, "focus_nm", f"the range of focus must be above 0, and at most {most_nm:.0f} nm")
    return (half_nm * np.linspace(-1, 1, _FOCI)).round(6) + 0.0


def _growth_nm(node: ProcessNodeConfig, places: Places, exposures: Floats) -> tuple[Floats, Floats]:
    """How much each width grows, and each edge's own shift, from profiles `[..., place, edge, sample]` times dose."""
    shifts_nm = edge_shifts_nm(node, exposures - node.resist_threshold)
    return (shifts_nm * places.share).sum(axis=-1), shifts_nm


def _widths_nm(node: ProcessNodeConfig, places: Places, exposures: Floats) -> Floats:
    growth_nm, shifts_nm = _growth_nm(node, places, exposures)
    return np.where((abs(shifts_nm) < offsets_nm(node)[-1]).all(axis=-1), places.widths_nm + growth_nm, 0)


def _width_doses(node: ProcessNodeConfig, places: Places, profiles: Floats, tolerances_nm: Floats) -> Floats:
    """The least and most dose that keep each width within its tolerance, as `[(least, most), focus, place]`.

    Bisection finds them, since whatever is bright grows with the dose.
    """
    brightening = places.share[:, 0] * (1 if node.mask.drawn == "clear" else -1)
    bounds_nm = 2 * tolerances_nm * np.array([-1, 1])[:, None, None]
    octaves, step = np.zeros((2, *profiles.shape[:2])), _DOSE_OCTAVES / 2
    for _ in range(_BISECTIONS):
        growth_nm = _growth_nm(node, places, profiles * 2 ** octaves[..., None, None])[0] * brightening
        octaves, step = octaves + np.where(growth_nm < bounds_nm, step, -step), step / 2
    return 2**octaves


def _nils(node: ProcessNodeConfig, places: Places, profiles: Floats) -> Floats:
    """The normalised image log slope (NILS) of each place, where its edges should be.

    It is negative where the image slopes the wrong way.
    """
    offsets, middle = offsets_nm(node), profiles.shape[-1] // 2
    fall = (profiles[..., middle - 1] - profiles[..., middle + 1]) / (offsets[middle + 1] - offsets[middle - 1])
    log_slope = fall / np.maximum(profiles[..., middle], 1e-6) * (1 if node.mask.drawn == "clear" else -1)
    return places.widths_nm * np.average(log_slope, axis=1, weights=abs(places.share))


def _meef(node: ProcessNodeConfig, places: Places, mask: Polygons, probe: Probe) -> Floats:
    error_nm, points = math.ceil(_MASK_ERROR_RESOLUTIONS * node.resolution_nm * 10) / 10, places.edges.profile(node)
    shrunk, grown = (
        _growth_nm(
            node,
            places,
            probe.sample(node, biased(mask, way * error_nm, probe.period_nm(node)), points, step="MEEF")[0, 0].astype(
                float
            ),
        )[0]
        for way in (-1, 1)
    )
    return (grown - shrunk) / places.share.sum(axis=1) / (2 * error_nm)
