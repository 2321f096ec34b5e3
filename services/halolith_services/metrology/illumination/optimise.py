"""One call of `OptimiseSource`, from its request to its account."""

from __future__ import annotations

from collections.abc import Sequence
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
        return trial.merit(study.fitted) if asked.regions_nm else study.merit(trial)

    def best_of(trials: Sequence[Trial]) -> Trial:
        ranked = sorted(trials, key=lambda one: one.merit(study.fitted), reverse=True)
        return max(ranked[: _FINALISTS if study.others else None], key=merit)

    def on_trial() -> None:
        probe.on_progress("trying sources", next(done), total)

    search = Search(study.own, study.fitted, asked.illuminator, on_trial)
    search.among(asked.shapes, max(node.resolution_nm / (2 * asked.pitch_nm), _LEAST_SEED_SIGMA), asked.standard_trials)
    found = standard = best_of([*search.trials, *[study.own] * asked.allows(node.source)])
    if asked.free_trials:
        search.freely(asked.free_trials)
        found = best_of([one for one in search.trials if one.source.shape == "array"])
    if merit(found) < merit(standard):
        twin = study.own.specimen.trial(asked.illuminator.free(asked.illuminator.cells(standard.source)))
        found = max(twin, standard, key=merit)

    result = account_of(study, standard, found, probe.on_progress)
    result.trials, result.whole_layout = 1 + len(search.trials), study.own.specimen.in_place and not asked.regions_nm
    if asked.free_trials and found is standard:
        result.warnings.append("no free source did better than the best standard shape, so the node has that")
    return result
