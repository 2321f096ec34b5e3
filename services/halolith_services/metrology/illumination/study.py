"""Which clips a source is fitted to, and which are held out to judge it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

from halolith.errors import require
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.illumination.clips import CLIP, WHOLE, Clip, squares, typical
from halolith_services.metrology.illumination.trials import Laboratory, Specimen, Trial
from halolith_services.process.node import Source

_SURVEYED, _FITTED, _MOST_GIVEN = 12, 4, 9
_HELD_OUT_EVERY = 4


@dataclass(frozen=True)
class Study:
    """The clips, with the trial of the node's own source on those that are fitted."""

    own: Trial
    fitted: Sequence[int]
    """Indices of that trial's clips."""
    others: Specimen | None
    """The clips that are held out, unless they are the rest of that trial's."""

    @classmethod
    def of(cls, laboratory: Laboratory, extent_nm: BoxNm, regions_nm: Sequence[BoxNm]) -> Study:
        """A small layout is all clips. Of a large one, a dozen are corrected, and the tightest and worst are fitted."""
        node, resolution_nm = laboratory.node, laboratory.node.resolution_nm

        def with_sites(clips: Sequence[Clip]) -> list[Clip]:
            return [one for one in clips if len(laboratory.sites(one.box_nm))]

        boxes = [box for one in regions_nm for box in squares(one & extent_nm.enlarged(1), resolution_nm)]
        require(
            len(boxes) <= _MOST_GIVEN,
            "region",
            f"the regions may fill at most {_MOST_GIVEN} squares of {CLIP * resolution_nm:.0f} nm: make them smaller",
        )
        given = with_sites([Clip(one, "given") for one in boxes])
        require(given or not regions_nm, "region", "the regions hold no edge of the layout")
        is_small = max(extent_nm.width(), extent_nm.height()) <= WHOLE * resolution_nm
        if is_small:
            clips = [Clip(one, "") for one in squares(extent_nm.enlarged(1), resolution_nm)]
        else:
            clips = typical(laboratory.target.drawn, extent_nm, resolution_nm, _SURVEYED)
        clips = with_sites([one for one in clips if not any(one.box_nm.overlaps(its.box_nm) for its in given)])
        require(clips or given, "layout", "the layout has no edge that is long enough to measure")
        if given and is_small:
            return cls(Specimen(laboratory, given + clips, True).trial(node.source), range(len(given)), None)
        if given:
            others = Specimen(laboratory, clips[:_FITTED], False) if clips else None
            return cls(Specimen(laboratory, given, False).trial(node.source), range(len(given)), others)

        if is_small:
            own = Specimen(laboratory, clips, True).trial(node.source)
            ranked = sorted(range(len(clips)), key=lambda at: own.latitude_pct([at]))
            held_out = ranked[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY] or ranked[1:][-1:]
            own.specimen.clips[ranked[0]] = replace(clips[ranked[0]], reason="worst window")
            return cls(own, [at for at in range(len(clips)) if at not in held_out], None)
        # Those that are held out are chosen before any is measured.
        apart = clips[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
        survey = Specimen(laboratory, rest := [one for one in clips if one not in apart], False).trial(node.source)
        tightest = [one for one in rest if one.reason.startswith("tightest")]
        ranked = sorted(range(len(rest)), key=lambda at: survey.latitude_pct([at]))
        worst = [replace(rest[at], reason="among the worst windows") for at in ranked if rest[at] not in tightest]
        fitted = Specimen(laboratory, [*tightest, *worst][:_FITTED], False)
        return cls(
            fitted.trial(node.source), range(len(fitted.clips)), Specimen(laboratory, apart, False) if apart else None
        )

    def held_out(self, trial: Trial) -> tuple[Trial, Sequence[int]]:
        """The trial of the same source that has the clips which are held out, and their indices in it."""
        if self.others:
            return self._on_others(trial.source), range(len(self.others.clips))
        return trial, [at for at in range(len(trial.faults)) if at not in self.fitted]

    @cached_property
    def _on_others(self) -> Callable[[Source], Trial]:
        assert self.others
        return cache(self.others.trial)
