"""The report and the markers of a set of masks."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from halolith.calls.sets import SetCalls
from halolith.files import atomic_write
from halolith.options import Layout
from halolith.options.deck import Deck
from halolith.outcomes.results import Evaluation, Result
from halolith.outcomes.sets import MaskSet
from halolith.pictures.markers import Markers
from halolith.pictures.markup import PAGE_HEAD, box_of, figure, table, text, verdict_box
from halolith.pictures.view import View
from halolith.report.page import colours_in, colours_of
from halolith.report.views import Viewer
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.checks import describe_place, lines_of, masks_of
from halolith.verdicts.hotspots import describe, window_limits, worst
from halolith.verdicts.verdict import mean_nm, worst_nm
from halolith.version import __version__

_CLOSE_UPS = 3
_SIDE_RESOLUTIONS = 4
_MARKER_RESOLUTIONS = 0.4
_HEADS = ("mask", "verdict", "mean EPE (nm)", "worst at any corner (nm)", "dose latitude", "polygons", "seconds")


class SetReport:
    """What is written about a set beside its masks. `paths` has every mask of the deck, made now or not."""

    def __init__(
        self,
        client: SetCalls,
        layout: Layout,
        deck: Deck,
        paths: Mapping[str, Path],
        found: MaskSet,
        scores: Callable[..., Evaluation],
    ) -> None:
        self._client, self._layout, self._deck, self._paths, self._found = client, layout, deck, paths, found
        self._scores, self._viewer = scores, cache(self._make_viewer)

    def write_markers(self, path: Path) -> None:
        """The faults of every mask, and the shapes that fail each check."""
        markers = Markers(self._layout.cell or self._client.info(self._layout).top_cells[0])
        for name, result in self._found.masks.items():
            if verdict := result.verdict:  # a job lists only its worst faults, so a mask that fails is scored in full
                again = (self._drawn(name), result, self._deck.masks[name].options, None, None)
                markers.add_mask(verdict.metrics if verdict.passed else self._scores(*again).metrics, name)
            if (colours := result.job.decomposition).colours:
                markers.add_colours(colours, colours.worst_conflicts, name)
        for number, check in enumerate(self._found.checks, start=1):
            node = self._client.node(self._deck.masks[masks_of(check.check)[0]].options)
            markers.add_check(number, check, _MARKER_RESOLUTIONS * node.wavelength_nm / node.numerical_aperture)
        markers.write(path)

    def write_page(self, path: Path) -> None:
        """One page with the verdict on the set, on each check and on each mask."""
        found, title = self._found, f"{self._layout.name}, by {self._deck.path.name}"
        not_made = [name for name in self._deck.masks if name not in found.masks]
        command = ["halolith", "tapeout", self._layout.name, "--deck", self._deck.path.name, "-o", path.parent.name]
        command += [*self._layout.flags(), *(f"--only={name}" for name in found.masks if not_made)]
        parts = [
            PAGE_HEAD,
            text("title", f"Halolith: {title}"),
            text("h1", title),
            box_of(found.passed, found.headline, *[f"Not made in this run: {', '.join(not_made)}"] * bool(not_made)),
            table(_HEADS, (_row(name, result) for name, result in found.masks.items()), "figures"),
            *(part for number, check in enumerate(found.checks, start=1) for part in self._check(number, check)),
            *(part for name, result in found.masks.items() for part in self._mask(name, result)),
            text("h2", "To run it again"),
            text("pre", shlex.join(command)),
            text("pre", self._deck.text),
            text("p", f"Halolith {__version__}"),
        ]
        with atomic_write(path) as file:
            file.write("\n".join(parts).encode(errors="replace"))

    def _check(self, number: int, result: pb.PrintCheckResult) -> Iterator[str]:
        from halolith.pictures import drawing

        yield from (text("h2", f"Check {number}"), box_of(result.passed, *lines_of(result)), '<div class="row">')
        for place in result.places[:_CLOSE_UPS] or [result.worst_place] * result.HasField("worst_place"):
            names = masks_of(result.check)
            side_nm = _SIDE_RESOLUTIONS / 2 * self._viewer(names[0]).resolution_nm
            first, second = ((one, self._viewer(one).around(place.x_nm, place.y_nm, side_nm, side_nm)) for one in names)
            picture = drawing.two_prints(first, second, result.check.HasField("cover"))
            yield figure(picture, f"{describe_place(place).capitalize()}. The picture is without the overlay.")
        yield "</div>"

    def _mask(self, name: str, result: Result) -> Iterator[str]:
        from halolith.pictures import drawing

        job, mask = result.job, self._deck.masks[name]
        yield text("h2", name)
        yield text("p", f"{mask.target} on {job.plan.node.name}, by {job.spec.model.name}. SHA-256 {job.mask.sha256}")
        yield from (text("strong", f"Warning: {warning}") for warning in job.plan.warnings)
        yield from colours_of(job.decomposition) if job.HasField("decomposition") else ()
        if not (verdict := result.verdict):
            yield box_of(False, "NOT VERIFIED", *filter(None, [job.unverified_reason]))
            return
        side_nm, weakest = _SIDE_RESOLUTIONS * self._viewer(name).resolution_nm, verdict.metrics.window.limits_least
        if job.HasField("decomposition"):
            yield colours_in(self._viewer(name), weakest.x_nm, weakest.y_nm, 3 * side_nm, 3 * side_nm)
        yield from (verdict_box(verdict), '<div class="row">')
        spots = [(spot, describe(spot)) for spot in worst(verdict.metrics.hotspots, _CLOSE_UPS, side_nm / 2)]
        limits = ((spot, f"Limited to a {line}") for spot, line in window_limits(verdict.metrics.window))
        for spot, caption in spots or limits:
            view: View = self._viewer(name).around(spot.x_nm, spot.y_nm, side_nm, side_nm)
            yield figure(drawing.overlay(("", view), legend=bool(view.exposures), marks=[spot]), caption)
        yield "</div>"

    def _drawn(self, name: str) -> Layout:
        return replace(self._layout, layer=self._deck.masks[name].target, names=self._deck.layers)

    def _make_viewer(self, name: str) -> Viewer:
        options, result = self._deck.masks[name].options, self._found.masks.get(name)
        known = pb.EvaluateMaskResponse(node=self._client.node(options), extent=result.mask_extent if result else None)
        if result and (colours := result.job.decomposition.colours):
            known.layer = result.job.spec.layout.layer
            known.exposure_layers.extend(one.layer * bool(one.shapes) for one in colours)
        return Viewer(self._client, self._drawn(name), self._paths[name], options, Evaluation(known))


def _row(name: str, result: Result) -> tuple[str, ...]:
    made = f"{result.job.mask.polygons:,}", f"{result.seconds:,.0f}"
    if not (verdict := result.verdict):
        return name, "not verified", "", "", "", *made
    metrics = verdict.metrics
    errors = mean_nm(metrics.epe), worst_nm(metrics.epe_over_corners)
    return name, verdict.word.lower(), *errors, f"{metrics.window.latitude_pct:.1f}%", *made
