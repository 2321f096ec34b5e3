"""One call of `OptimiseSource`, from its request to its account."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count

from halolith.v1 import tiling_pb2 as pb
from halolith_services.metrology.illumination.account import account_of
from halolith_services.metrology.illumination.asked import SourceRequest
from halolith_services.metrology.illumination.search import Search
from halolith_services.metrology.illumination.study import Study
from halolith_services.metrology.illumination.trials import Laboratory, Trial
from halolith_services.metrology.probe import Probe
from halolith_services.tiling.jobs.manager import Jobs
from halolith_services.tiling.layouts.survey import thick_mask_doubts
from halolith_services.tiling.tiles.target import Target

_LEAST_SEED_SIGMA = 0.5
_FINALISTS = 3  # where the clips that are held out take a trial of their own


def optimise_source(request: pb.OptimiseSourceRequest, probe: Probe, jobs: Jobs) -> pb.SourceOptimisation:
    """The best source that was tried. The choice goes by every clip, unless regions are given."""
    asked = SourceRequest.of(request, library := probe.planning.library)
    node, total, done = asked.node, asked.standard_trials + asked.free_trials, count(1)
    probe.on_progress("choosing clips", 0, 1)
    target = Target.of(asked.drawn, library.waived(asked.spec.layout), node, None)
    quiet = replace(probe, on_progress=lambda *_: None, compact=True)
    study = Study.of(Laboratory(asked.spec, node, target, quiet, jobs), asked.drawn.extent_nm, asked.regions_nm)

    def merit(trial: Trial) -> tuple[bool, float]:
        return trial.merit(study.fitted) if asked.regions_nm else study.overall(trial)

    def best_of(trials: Sequence[Trial], on_whole: int) -> Trial:
        """Each round costs more than the one before, and so takes fewer."""
        ranked = _ranked(trials, lambda one: one.merit(study.fitted))
        if not asked.regions_nm:
            probe.on_progress("comparing the best", 0, 1)
            ranked = _ranked(ranked[: _FINALISTS if study.others else None], study.merit)
        return _ranked(ranked[:on_whole], merit)[0]

    def on_trial() -> None:
        probe.on_progress("trying sources", next(done), total)

    search = Search(study.own, study.fitted, asked.illuminator, on_trial)
    search.among(asked.shapes, max(node.resolution_nm / (2 * asked.pitch_nm), _LEAST_SEED_SIGMA), asked.standard_trials)
    allowed = [*search.trials, *[study.own] * asked.allows(node.source)]
    found = standard = best_of(allowed, on_whole=1 if asked.free_trials else 2)
    if asked.free_trials:
        search.freely(asked.free_trials)
        found = best_of([one for one in search.trials if one.source.shape == "array"], on_whole=2)
    if merit(found) < merit(standard):
        twin = study.own.specimen.trial(asked.illuminator.free(asked.illuminator.cells(standard.source)))
        found = max(twin, standard, key=merit)

    result = account_of(study, standard, found, probe.on_progress)
    result.trials = 1 + len(search.trials)
    result.whole_layout = bool(study.whole) or (study.own.specimen.in_place and not asked.regions_nm)
    result.warnings.extend(thick_mask_doubts(node, asked.pitch_nm))
    if asked.free_trials and found is standard:
        result.warnings.append("no free source did better than the best standard shape, so the node has that")
    return result


def _ranked(trials: Sequence[Trial], merit: Callable[[Trial], tuple[bool, float]]) -> list[Trial]:
    """The best first, once what is in doubt has been taken off each."""

    def trusted(trial: Trial) -> tuple[bool, float]:
        is_sound, latitude_pct = merit(trial)
        return is_sound, latitude_pct - trial.doubt_pct

    return sorted(trials, key=trusted, reverse=True)
