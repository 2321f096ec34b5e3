"""What a call of `OptimiseSource` asks for, once all that cannot work has been refused."""

from __future__ import annotations

import math
from dataclasses import dataclass

from halolith.errors import require
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.illumination.pupils import STANDARD_SHAPES, Illuminator, fill_of
from halolith_services.process.messages import chosen_node, given
from halolith_services.process.node import ProcessNodeConfig, Source
from halolith_services.tiling.layouts.library import Library, work_area
from halolith_services.tiling.layouts.shapes import Shapes
from halolith_services.tiling.layouts.survey import FeatureSurvey

_MIN_FILL, _MAX_SIGMA, _LEAST_SIGMA = 0.2, 0.98, 0.2
_TRIALS, _FEWEST_TRIALS, _MOST_TRIALS = 32, 4, 400


@dataclass(frozen=True)
class SourceRequest:
    """The layout and the job that a source is for, the sources that will do, and how many of them to try."""

    spec: pb.JobSpec
    node: ProcessNodeConfig
    drawn: Shapes
    regions_nm: list[BoxNm]
    pitch_nm: float
    """The tightest that is common, in those regions if there are any."""
    illuminator: Illuminator
    shapes: list[Source]
    standard_trials: int
    free_trials: int

    @classmethod
    def of(cls, request: pb.OptimiseSourceRequest, library: Library) -> SourceRequest:
        """The one in a message."""
        spec, node, shapes = _sound_spec(request.spec), chosen_node(request.spec.node), _shapes(request)
        illuminator, is_free = _illuminator(request, node, shapes), len(shapes) == len(STANDARD_SHAPES)
        trials = request.trials if request.HasField("trials") else _TRIALS // (1 if is_free else 2)
        require(
            _FEWEST_TRIALS <= trials <= _MOST_TRIALS, "trials", f"try from {_FEWEST_TRIALS} to {_MOST_TRIALS} sources"
        )

        drawn = library.shapes(spec.layout)
        regions_nm = [work_area(drawn, pb.LayoutSelection(region=one)) for one in request.regions]
        surveys = (
            FeatureSurvey(drawn, one, node.resolution_nm) for one in regions_nm or [work_area(drawn, spec.layout)]
        )
        _require_resolved(tightest := min(surveys, key=lambda one: one.pitch_nm), node, illuminator)
        free = trials // 2 * is_free
        return cls(spec, node, drawn, regions_nm, tightest.pitch_nm, illuminator, shapes, trials - free, free)

    def allows(self, source: Source) -> bool:
        """Whether a source is one of its standard shapes, and can be built."""
        is_alike = any((source.shape, source.rotation_deg) == (one.shape, one.rotation_deg) for one in self.shapes)
        is_within = source.sigma_outer <= self.illuminator.max_sigma
        return is_alike and is_within and fill_of(source) >= self.illuminator.min_fill


def _sound_spec(spec: pb.JobSpec) -> pb.JobSpec:
    """A job with nothing that changes only the form of its file."""
    unfit = (
        (spec.exposures.count > 1, "several exposures: decompose the layer, and find a source for one colour"),
        (spec.HasField("base") or spec.as_drawn, "a base mask, or shapes that are left as drawn: leave those out"),
        (spec.tiling.HasField("periodic_nm"), "a period: draw a few, and give the middle one as a region"),
        (spec.layout.HasField("region"), "the region of a layout: give it among the regions"),
    )
    for is_asked, what in unfit:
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


def _illuminator(request: pb.OptimiseSourceRequest, node: ProcessNodeConfig, shapes: list[Source]) -> Illuminator:
    fill = request.min_fill if request.HasField("min_fill") else _MIN_FILL
    sigma = request.max_sigma if request.HasField("max_sigma") else _MAX_SIGMA
    require(not node.kernel_tables, "node", "kernel tables have no source to change: use a node")
    least = max(_LEAST_SIGMA, node.obscuration + 0.1)
    require(least <= sigma <= 1, "max_sigma", f"the largest σ must be from {least:g} to 1, not {sigma:g}")
    require(
        0.01 <= fill <= 1, "min_fill", f"the fill is a share of the pupil from 0.01 to 1, such as 0.2, and not {fill:g}"
    )
    illuminator = Illuminator(fill, sigma)
    most = max(map(illuminator.most_fill, shapes))
    name = shapes[0].shape if most < sigma**2 else "source"
    enough = math.ceil(100 * sigma * math.sqrt(fill / most)) / 100
    require(
        fill <= most + 1e-9,
        "min_fill",
        f"a {name} within σ = {sigma:g} fills at most {math.floor(1000 * most + 1e-6) / 1000:g} of the pupil: "
        f"ask for no more than that{f', or allow σ = {enough:g}' * (enough <= 1)}",
    )
    return illuminator


def _shapes(request: pb.OptimiseSourceRequest) -> list[Source]:
    require(request.shape in process_pb2.SourceShape.values(), "shape", f"there is no shape {request.shape}")
    name = process_pb2.SourceShape.Name(request.shape).removeprefix("SOURCE_SHAPE_").lower()
    return [one for one in STANDARD_SHAPES if one.shape == name] or list(STANDARD_SHAPES)


def _require_resolved(survey: FeatureSurvey, node: ProcessNodeConfig, illuminator: Illuminator) -> None:
    least_nm, sigma = node.resolution_nm / (1 + illuminator.max_sigma), node.resolution_nm / survey.pitch_nm - 1
    wider = f"allow a σ over {sigma:.2f}, " * (sigma < 1)
    optics = f"any source of {node.name} up to σ = {illuminator.max_sigma:g}"
    require(survey.pitch_nm > least_nm, "", f"{survey.unresolved(optics, least_nm)}: {wider}{survey.cure(least_nm)}")
