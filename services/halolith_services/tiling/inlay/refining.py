"""Refinement: solving the few places that bound a tile's process window again, with more effort."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from halolith.contract.moves import Floats, Points
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.types import Region, Vector
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.inlay.inlays import Inlays
from halolith_services.tiling.inlay.judging import Judge, Score, SiteWindows, Standard
from halolith_services.tiling.inlay.scope import Scope
from halolith_services.tiling.inlay.solving import ZoneSolver
from halolith_services.tiling.inlay.workpiece import Workpiece, boxes_round
from halolith_services.tiling.verify.epe import latitude_pct

ROOM_RESOLUTIONS = 1.5
"""How far round a weak site the mask may change."""
WATCHED_RESOLUTIONS = 1.25
"""How far beyond a changed zone the print is checked again."""

_APART_RESOLUTIONS = 1  # nearer sites are one place
_MOST_PLACES = 8
_ENOUGH_MARGIN = 0.135  # a place that allows so much of the dose to either side needs no more
_MOST_ERROR_GROWTH = 1.25  # of the worst error at nominal, which a wider window may cost
_LEAST_GAIN_PCT = 0.1


class _Place(NamedTuple):
    gap: float
    """How much dose is to be won there. Under a marker's limit, it is 1 more than the excess in nm."""
    site: int


def refine(work: Workpiece, model: Model, moves: bool, standard: Standard, scope: Scope, price: float) -> Inlays | None:
    """The inlays for the home tile's weakest places, each of which the check finds better than before.

    Places are taken only as far as each could widen the tile's window by the share `price` of the dose.
    """
    judge, rules = Judge(work, standard), work.rules
    if (judged := scope.judged(work, work.near.home())) is None:
        return None
    if (allowed := scope.allowed(work)) is not None:
        if allowed.is_empty() or not judged.overlaps(bounds := work.pixels(allowed.bbox())):
            return None
        judged &= bounds
    survey = judge.survey(judged)
    if allowed is not None and len(survey.place_nm):
        inside = Mosaic([(allowed, Vector())], rules.grid_nm).contain(survey.place_nm)
        survey = SiteWindows._make(one[inside] for one in survey)
    places, (least, greatest) = _weakest(survey, price, _APART_RESOLUTIONS * rules.resolution_nm)

    def latitude(score: Score) -> float:
        """As the tile's would be if these were its only weak places."""
        return float(latitude_pct(*np.array([max(score.least_dose, least), min(score.most_dose, greatest)])))

    for gap, site in places:
        margin = float(np.clip(min(1 / survey.least_dose[site] - 1, 1 - 1 / survey.most_dose[site]), -1, 1))
        if gap < 1 and margin > _ENOUGH_MARGIN:
            continue
        square = boxes_round([survey.place_nm[site]], work.steps(ROOM_RESOLUTIONS), rules.grid_nm)
        if clip := work.near.clip:  # what a region's cut has left of an assist feature may be under the rules
            square &= Region(clip.enlarged(-work.rule))
        # Another tile's rival may undo any one of these, so none may lean on another.
        area = square - sum((one.zone for one in work.made), Region()).sized(2 * work.rule)
        if (zone := work.zone_in(area if allowed is None else area & allowed, allowed)).is_empty():
            continue
        if inlay := ZoneSolver(work, model, moves, zone, allowed).from_where_it_is(margin):
            watched = work.pixels(square.bbox().enlarged(work.steps(WATCHED_RESOLUTIONS)))
            before = judge.score(watched)
            work.made.append(replace(inlay, dose_margin=margin))
            after = judge.score(watched)
            fewer = len(before.faults_nm) - len(after.faults_nm)
            is_wider = latitude(after) > latitude(before) + _LEAST_GAIN_PCT
            is_better = fewer or (is_wider and after.worst_nm < _MOST_ERROR_GROWTH * before.worst_nm)
            if fewer < 0 or after.rules_broken > before.rules_broken or not is_better:
                work.made.pop()
    return work.made or None


def _weakest(survey: SiteWindows, price: float, apart_nm: float) -> tuple[list[_Place], tuple[float, float]]:
    """The places that are worth their price, the worst first, and the least and the most dose that the rest allow."""
    peaks = partial(_peaks, survey.place_nm, count=_MOST_PLACES + 1, apart_nm=apart_nm)
    places = [_Place(1 + nm, one) for one in peaks(survey.excess_nm)[:_MOST_PLACES] if (nm := survey.excess_nm[one])]
    bounds = list[float]()
    for lack in (survey.least_dose, -survey.most_dose):
        if not (worst := peaks(lack)):
            return [], (0, 0)
        count = int((lack[worst[0]] - lack[worst] - price * np.arange(len(worst))).argmax())
        bounds.append(abs(lack[worst[count]]))
        places += (_Place(lack[one] - lack[worst[count]], one) for one in worst[:count])
    chosen: list[_Place] = []
    for place in sorted(places, reverse=True):
        if all(abs(survey.place_nm[place.site] - survey.place_nm[one.site]) >= apart_nm for one in chosen):
            chosen.append(place)
    return chosen[:_MOST_PLACES], (bounds[0], bounds[1])


def _peaks(places_nm: Points, values: Floats, count: int, apart_nm: float) -> list[int]:
    """The sites with the largest values, no two of them near each other."""
    left, found = np.array(values, float), list[int]()
    while len(found) < count and len(left) and np.isfinite(left[site := int(left.argmax())]):
        found.append(site)
        left[abs(places_nm - places_nm[site]) < apart_nm] = -np.inf
    return found
