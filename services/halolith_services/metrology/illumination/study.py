"""Which clips a source is fitted to, and which are held out to judge it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from halolith.errors import require
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.illumination.clips import CLIP, WHOLE, Clip, squares, typical
from halolith_services.metrology.illumination.trials import Laboratory, Specimen, Trial
from halolith_services.tiling.verify.epe import latitude_pct

_SURVEYED, _FITTED, _MOST_GIVEN = 12, 4, 9
_HELD_OUT_EVERY = 4
_MOST_SQUARES, _MOST_THICK_SQUARES = 240, 80  # of a layout that a few sources are tried on whole


@dataclass(frozen=True)
class Study:
    """The clips, with the trial of the node's own source on those that are fitted."""

    own: Trial
    fitted: Sequence[int]
    """Indices of that trial's clips."""
    others: Specimen | None
    """The clips that are held out, unless they are the rest of that trial's."""
    whole: Specimen | None = None
    """All of a layout that is too large for every trial, but small enough for a few."""

    @classmethod
    def of(cls, laboratory: Laboratory, extent_nm: BoxNm, regions_nm: Sequence[BoxNm]) -> Study:
        """A small layout is all clips, and is corrected whole. A large one has a dozen that stand for it."""
        source, resolution_nm = laboratory.node.source, laboratory.node.resolution_nm
        around_nm = extent_nm.enlarged(1)  # which holds the outermost edges too

        def with_sites(clips: Iterable[Clip]) -> list[Clip]:
            return [one for one in clips if len(laboratory.sites(one.box_nm))]

        def all_over() -> list[Clip]:
            return [Clip(one, "") for one in squares(around_nm, resolution_nm)]

        boxes = [box for one in regions_nm for box in squares(one & around_nm, resolution_nm)]
        require(
            len(boxes) <= _MOST_GIVEN,
            "region",
            f"the regions may fill at most {_MOST_GIVEN} squares of {CLIP * resolution_nm:.0f} nm: make them smaller",
        )
        given = with_sites(Clip(one, "given") for one in boxes)
        require(given or not regions_nm, "region", "the regions hold no edge of the layout")
        is_small = max(extent_nm.width(), extent_nm.height()) <= WHOLE * resolution_nm
        clips = all_over() if is_small else typical(laboratory.target.drawn, around_nm, resolution_nm, _SURVEYED)
        clips = with_sites(one for one in clips if not any(one.box_nm.overlaps(its.box_nm) for its in given))
        require(clips or given, "layout", "the layout has no edge to measure: check --layer and --waive")

        if is_small:
            own = Specimen(laboratory, given + clips, in_place=True).trial(source)
            return cls(own, range(len(given)) or _all_but_a_few(own), None)
        apart = clips[:_FITTED] if given else clips[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]  # before any is measured
        rest, whole = [one for one in clips if one not in apart], None
        most = _MOST_THICK_SQUARES if laboratory.node.mask.stack else _MOST_SQUARES
        if not given and extent_nm.area() <= most * (CLIP * resolution_nm) ** 2:
            whole = Specimen(laboratory, with_sites(all_over()), in_place=True)
        fitted = given or _hardest(rest, (whole or Specimen(laboratory, rest, in_place=False)).trial(source))
        apart = [one for one in apart if not any(one.box_nm.overlaps(its.box_nm) for its in fitted)]
        others = Specimen(laboratory, apart, in_place=False) if apart else None
        return cls(Specimen(laboratory, fitted, in_place=False).trial(source), range(len(fitted)), others, whole)

    def merit(self, trial: Trial) -> tuple[bool, float]:
        """As `Trial.merit`, in the clips that are fitted and those that are held out together."""
        parts = [(one, list(clips)) for one, clips in ((trial, self.fitted), self.held_out(trial))]
        least, most = np.concatenate([one.doses[clips] for one, clips in parts]).swapaxes(0, 1)
        return not any(one.faults[clips].any() for one, clips in parts), float(latitude_pct(least.max(), most.min()))

    def overall(self, trial: Trial) -> tuple[bool, float]:
        """The same for the `whole` layout, if there is one. That takes a job of its own."""
        if not self.whole:
            return self.merit(trial)
        return self.whole.trial(trial.source).merit(range(len(self.whole.clips)))

    def held_out(self, trial: Trial) -> tuple[Trial, Sequence[int]]:
        """The trial of the same source that has the clips which are held out, and their indices in it."""
        if self.others:
            return self.others.trial(trial.source), range(len(self.others.clips))
        return trial, [at for at in range(len(trial.faults)) if at not in self.fitted]


def _worst_first(trial: Trial) -> list[int]:
    return sorted(range(len(trial.faults)), key=lambda at: trial.latitude_pct([at]))


def _all_but_a_few(trial: Trial) -> list[int]:
    """The clips of a small layout to fit to. The worst is always among them."""
    ranked = _worst_first(trial)
    return sorted(set(ranked) - set(ranked[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY] or ranked[1:][-1:]))


def _hardest(clips: list[Clip], survey: Trial) -> list[Clip]:
    """Those of some clips with the tightest pitches, and then the places that bound a survey's window, by turns."""
    least, most = survey.doses.swapaxes(0, 1)
    ranked = dict.fromkeys(chain(*zip((-least.max(axis=1)).argsort(), most.min(axis=1).argsort(), strict=True)))
    worst = (Clip(survey.specimen.clips[at].box_nm, "among the worst windows") for at in ranked)
    tightest = [one for one in clips if one.reason.startswith("tightest")]
    return [*tightest, *(one for one in worst if all(one.box_nm != its.box_nm for its in tightest))][:_FITTED]
