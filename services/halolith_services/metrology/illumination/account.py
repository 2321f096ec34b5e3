"""The account of a search: how the three sources compare, clip by clip and through focus."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from halolith.contract.moves import Floats
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_message
from halolith_services.metrology.illumination.pupils import CELLS, fill_of, rim_share
from halolith_services.metrology.illumination.study import Study
from halolith_services.metrology.illumination.trials import Trial
from halolith_services.metrology.window.dose_window import dose_window
from halolith_services.optics.source import as_array
from halolith_services.process.messages import node_message
from halolith_services.tiling.tiles.parallel import OnProgress
from halolith_services.tiling.verify.epe import Yardstick

_DEPTH_AT_PCT = 5
_MOST_ON_THE_RIM = 0.15
_FOCI = (-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2)  # times the corners' defocus
_THICK_FOCI = (-2, -1, 0, 1, 2)  # whose kernels take several times as long


def account_of(study: Study, standard: Trial, found: Trial, on_progress: OnProgress) -> pb.SourceOptimisation:
    """How the node's own source, the best standard shape and the source that was found all do."""
    laboratory = study.own.specimen.laboratory
    node = laboratory.node
    foci_nm = node.corner_defocus_nm * np.array(_THICK_FOCI if node.mask.stack else _FOCI, float)
    result = pb.SourceOptimisation(
        node=node_message(laboratory.lit_by(found.source)),
        foci_nm=foci_nm.tolist(),
        tolerance_nm=Yardstick.of(node).tolerance_nm,
    )
    compared = ((result.own, study.own), (result.standard, standard), (result.found, found))
    for done, (message, trial) in enumerate(compared):
        on_progress("measuring", done, len(compared))
        message.CopyFrom(_tried(study, trial, foci_nm))
    for (trial, clips), is_fitted in (((found, study.fitted), True), (study.held_out(found), False)):
        for clip in (trial.specimen.clips[at] for at in clips):
            result.clips.add(box=box_message(clip.box_nm), fitted=is_fitted, reason=clip.reason)
    result.warnings.extend(_warnings(result.own, result.found))
    if not (study.overall(found)[0] or result.found.fitted.faults or result.found.held_out.faults):
        result.warnings.append(
            "the layout has faults outside the clips: give the places that optimize lists as regions"
        )
    if (share := rim_share(found.source, node)) > _MOST_ON_THE_RIM:
        result.warnings.append(
            f"{share:.0%} of the light lies by the pupil's rim, where a job's latitude may be 2 points too high: "
            f"double optical_radius_nm for the last jobs"
        )
    return result


def _tried(study: Study, trial: Trial, foci_nm: Floats) -> pb.TriedSource:
    """How one source does, in the clips that were fitted and in the others."""
    (other, held_out), source = study.held_out(trial), trial.specimen.laboratory.lit_by(trial.source)
    found = pb.TriedSource(
        source=node_message(source).source,
        picture=as_array(trial.source, CELLS).ravel().tolist(),
        fill=fill_of(trial.source),
        latitude_pct=max(study.overall(trial)[1], 0),
    )
    doses = {one: one.doses_at(foci_nm.tolist()) for one in dict.fromkeys((trial, other))}
    for window, own, clips in ((found.fitted, trial, list(study.fitted)), (found.held_out, other, list(held_out))):
        if clips:
            least, most = doses[own][clips].swapaxes(0, 1)
            window.latitude_pct, window.faults = max(own.latitude_pct(clips), 0), own.faults[clips].sum()
            window.through_focus.CopyFrom(dose_window(foci_nm, least.max(axis=0), most.min(axis=0), _DEPTH_AT_PCT))
            found.clip_latitudes_pct.extend(max(own.latitude_pct([at]), 0) for at in clips)
    return found


def _warnings(own: pb.TriedSource, found: pb.TriedSource) -> Iterator[str]:
    if not found.HasField("held_out"):
        yield "no clip is left to hold out, so the figures are only of what the source was fitted to"
    if faults := found.fitted.faults + found.held_out.faults:
        yield f"the clips still have faults under this source, {faults:,} or more: optimize says what to try"
    elif not found.latitude_pct:
        yield "no source that was tried leaves the clips a common window: try several exposures"
    elif found.latitude_pct <= own.latitude_pct and not own.fitted.faults + own.held_out.faults:
        if found.fitted.latitude_pct > own.fitted.latitude_pct:
            yield "this source is better than the node's own in the fitted clips, but not in the layout as a whole"
        else:
            yield "no source that was tried did better than the node's own: keep that, or raise --trials"
