"""One call of `OptimiseSource`: refusing what cannot work, searching, and giving an account of what was found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from halolith.contract.moves import Floats
from halolith.errors import require
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_message
from halolith_services.metrology.illumination.pupils import CELLS, STANDARD_SHAPES, Illuminator, fill_of
from halolith_services.metrology.illumination.search import Search
from halolith_services.metrology.illumination.study import Study
from halolith_services.metrology.illumination.trials import Laboratory, Trial
from halolith_services.metrology.probe import Probe
from halolith_services.metrology.window.dose_window import dose_window
from halolith_services.optics.source import as_array
from halolith_services.process.messages import chosen_node, given, node_message
from halolith_services.process.node import ProcessNodeConfig, Source
from halolith_services.tiling.jobs.manager import Jobs
from halolith_services.tiling.layouts.library import work_area
from halolith_services.tiling.layouts.survey import FeatureSurvey
from halolith_services.tiling.tiles.target import Target
from halolith_services.tiling.verify.epe import Yardstick, latitude_pct

_MIN_FILL, _MAX_SIGMA = 0.2, 0.98
_LEAST_SIGMA, _LEAST_SEED_SIGMA = 0.2, 0.5
_TRIALS, _FEWEST_TRIALS, _MOST_TRIALS, _FREE_SHARE = 32, 4, 400, 0.625
_FINALISTS = 3
_DEPTH_AT_PCT = 5
_FOCI = np.arange(-2, 2.5, 0.5).tolist()  # times the corners' defocus
_THICK_FOCI = (-2, -1, 0, 1, 2)  # whose kernels take several times as long


def optimise_source(request: pb.OptimiseSourceRequest, probe: Probe, jobs: Jobs) -> pb.SourceOptimisation:
    """The best source that was tried. The choice goes by every clip, unless regions are given."""
    spec, library, node = _sound_spec(request), probe.planning.library, chosen_node(request.spec.node)
    illuminator, shapes = _illuminator(request, node), _shapes(request)
    drawn, selections = library.shapes(spec.layout), [pb.LayoutSelection(region=one) for one in request.regions]
    extent_nm, regions_nm = work_area(drawn, spec.layout), [work_area(drawn, one) for one in selections]
    surveys = (FeatureSurvey(drawn, box_nm, node.resolution_nm) for box_nm in regions_nm or [extent_nm])
    _require_resolved(tightest := min(surveys, key=lambda one: one.pitch_nm), node, illuminator)
    probe.planning.tiles_request(spec, probe.cancellation)

    total, done = request.trials if request.HasField("trials") else _TRIALS, count(1)
    require(_FEWEST_TRIALS <= total <= _MOST_TRIALS, "trials", f"try from {_FEWEST_TRIALS} to {_MOST_TRIALS} sources")
    free = round(_FREE_SHARE * total) if len(shapes) == len(STANDARD_SHAPES) else 0
    total = total if free or request.HasField("trials") else _TRIALS // 2
    probe.on_progress("choosing clips", 0, 1)
    target = Target.of(drawn, library.waived(spec.layout), node, None)
    laboratory = Laboratory(spec, node, target, replace(probe, on_progress=lambda *_: None, compact=True), jobs)
    study = Study.of(laboratory, extent_nm, regions_nm)
    search = Search(
        study.own, study.fitted, illuminator, lambda: probe.on_progress("trying sources", next(done), total)
    )

    def merit(trial: Trial) -> tuple[bool, float]:
        other, clips = study.held_out(trial) if not regions_nm else (trial, [])
        return _merit_of_both(trial, study.fitted, other, clips)

    def best_of(trials: Sequence[Trial]) -> Trial:
        ranked = sorted(trials, key=lambda one: one.merit(study.fitted), reverse=True)
        return max(ranked[: _FINALISTS if study.others else None], key=merit)

    search.among(shapes, max(node.resolution_nm / (2 * tightest.pitch_nm), _LEAST_SEED_SIGMA), total - free)
    own_counts = _is_among(node.source, shapes, illuminator)
    found = standard = best_of([*search.trials, *[study.own] * own_counts])
    if free:
        search.freely(free)
        found = best_of([one for one in search.trials if one.source.shape == "array"])
        if merit(found) < merit(standard):
            search.trials.append(twin := study.own.specimen.trial(illuminator.free(illuminator.cells(standard.source))))
            found = max(twin, standard, key=merit)

    foci_nm = node.corner_defocus_nm * np.array(_THICK_FOCI if node.mask.stack else _FOCI)
    result = pb.SourceOptimisation(
        node=node_message(laboratory.lit_by(found.source)),
        foci_nm=foci_nm.tolist(),
        tolerance_nm=Yardstick.of(node).tolerance_nm,
        trials=1 + len(search.trials),
        whole_layout=study.own.specimen.in_place and not regions_nm,
    )
    for at, (message, trial) in enumerate(
        ((result.own, study.own), (result.standard, standard), (result.found, found))
    ):
        probe.on_progress("measuring", at, 3)
        message.CopyFrom(_account(study, trial, foci_nm))
    other, held_out = study.held_out(found)
    for trial, clips, is_fitted in ((found, study.fitted, True), (other, held_out, False)):
        for clip in (trial.specimen.clips[at] for at in clips):
            result.clips.add(box=box_message(clip.box_nm), fitted=is_fitted, reason=clip.reason)
    result.warnings.extend(_warnings(result, is_free=bool(free)))
    return result


def _merit_of_both(one: Trial, clips: Sequence[int], other: Trial, its: Sequence[int]) -> tuple[bool, float]:
    """As `Trial.merit`, for the clips of two trials of one source together."""
    least, most = np.concatenate([one.doses[list(clips)], other.doses[list(its)]]).swapaxes(0, 1)
    faults = one.faults[list(clips)].sum() + other.faults[list(its)].sum()
    return not faults, float(latitude_pct(least.max(), most.min()))


def _account(study: Study, trial: Trial, foci_nm: Floats) -> pb.TriedSource:
    """How one source does, in the clips that were fitted and in the others."""
    (other, held_out), source = study.held_out(trial), trial.specimen.laboratory.lit_by(trial.source)
    found = pb.TriedSource(
        source=node_message(source).source,
        picture=as_array(trial.source, CELLS).ravel().tolist(),
        fill=fill_of(trial.source),
        latitude_pct=max(_merit_of_both(trial, study.fitted, other, held_out)[1], 0),
    )
    doses = {one: one.doses_at(foci_nm.tolist()) for one in dict.fromkeys((trial, other))}
    for window, own, clips in ((found.fitted, trial, list(study.fitted)), (found.held_out, other, list(held_out))):
        if clips:
            least, most = doses[own][clips].swapaxes(0, 1)
            window.latitude_pct, window.faults = max(own.latitude_pct(clips), 0), own.faults[clips].sum()
            window.through_focus.CopyFrom(dose_window(foci_nm, least.max(axis=0), most.min(axis=0), _DEPTH_AT_PCT))
            found.clip_latitudes_pct.extend(max(own.latitude_pct([at]), 0) for at in clips)
    return found


def _warnings(result: pb.SourceOptimisation, is_free: bool) -> list[str]:
    found, own = result.found, result.own
    faults, is_array = found.fitted.faults + found.held_out.faults, found.source.shape == process_pb2.SOURCE_SHAPE_ARRAY
    conditions = {
        "no clip is left to hold out, so the figures are only of what the source was fitted to": not found.HasField(
            "held_out"
        ),
        "no free source did better than the best standard shape, so the node has that": is_free and not is_array,
        "no source that can be built did better than the node's own: keep that": 0
        < own.latitude_pct
        >= found.latitude_pct,
        f"the clips still have {faults:,} faults under this source: try several exposures": faults,
        "no source that was tried leaves the clips a common window: try several exposures": not (
            faults or found.latitude_pct
        ),
    }
    return [text for text, holds in conditions.items() if holds]


def _sound_spec(request: pb.OptimiseSourceRequest) -> pb.JobSpec:
    """The request's job, with nothing that changes only the form of its file."""
    spec = request.spec
    unfit = {
        "several exposures: decompose the layer, and find a source for one colour": spec.exposures.count > 1,
        "a base mask, or shapes that are left as drawn: leave those out": spec.HasField("base") or spec.as_drawn,
        "a periodic window: draw a few periods, and give the middle one as a region": spec.tiling.HasField(
            "periodic_nm"
        ),
        "the region of a layout: give it among the regions": spec.layout.HasField("region"),
    }
    for what, is_asked in unfit.items():
        require(not is_asked, "spec", f"a source cannot be found for {what}")
    mask = pb.MaskOptions(format=pb.FILE_FORMAT_OASIS, writer=spec.mask.writer)
    mask.MergeFrom(pb.MaskOptions(mrc_nm=given(spec.mask, "mrc_nm"), grid_nm=given(spec.mask, "grid_nm")))
    return pb.JobSpec(
        layout=spec.layout,
        node=spec.node,
        model=spec.model,
        tiling=spec.tiling,
        mask=mask,
        skip_refinement=spec.skip_refinement,
    )


def _illuminator(request: pb.OptimiseSourceRequest, node: ProcessNodeConfig) -> Illuminator:
    fill = request.min_fill if request.HasField("min_fill") else _MIN_FILL
    sigma = request.max_sigma if request.HasField("max_sigma") else _MAX_SIGMA
    require(not node.kernel_tables, "node", "kernel tables have no source to change: use a node")
    least = max(_LEAST_SIGMA, node.obscuration + 0.1)
    require(least <= sigma <= 1, "max_sigma", f"the largest σ must be from {least:g} to 1, not {sigma:g}")
    require(
        0.01 <= fill <= 1, "min_fill", f"the fill is a share of the pupil from 0.01 to 1, such as 0.2, and not {fill:g}"
    )
    require(
        fill <= sigma**2 + 1e-9,
        "min_fill",
        f"a source within σ = {sigma:g} fills at most {sigma**2:.3g} of the pupil: ask for no more than that, "
        f"or allow σ = {math.ceil(100 * math.sqrt(fill)) / 100:g}",
    )
    return Illuminator(fill, sigma)


def _shapes(request: pb.OptimiseSourceRequest) -> list[Source]:
    require(request.shape in process_pb2.SourceShape.values(), "shape", f"there is no shape {request.shape}")
    name = process_pb2.SourceShape.Name(request.shape).removeprefix("SOURCE_SHAPE_").lower()
    return [one for one in STANDARD_SHAPES if one.shape == name] or list(STANDARD_SHAPES)


def _is_among(source: Source, shapes: Sequence[Source], illuminator: Illuminator) -> bool:
    """Whether a node's own source is one of some standard shapes that can be built."""
    is_alike = any((source.shape, source.rotation_deg) == (one.shape, one.rotation_deg) for one in shapes)
    return is_alike and source.sigma_outer <= illuminator.max_sigma and fill_of(source) >= illuminator.min_fill


def _require_resolved(survey: FeatureSurvey, node: ProcessNodeConfig, illuminator: Illuminator) -> None:
    least_nm, sigma = node.resolution_nm / (1 + illuminator.max_sigma), node.resolution_nm / survey.pitch_nm - 1
    wider = f"allow a σ over {sigma:.2f}, " * (sigma < 1)
    optics = f"any source of {node.name} up to σ = {illuminator.max_sigma:g}"
    require(survey.pitch_nm > least_nm, "", f"{survey.unresolved(optics, least_nm)}: {wider}{survey.cure(least_nm)}")
