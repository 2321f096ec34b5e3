"""A job in several exposures: what it may ask, the colours of its layer, and a plan for each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import TYPE_CHECKING

from halolith.errors import InputError, require
from halolith.options.correction import require_bounds
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.mosaic import Indexed, Mosaic
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm, Region, Vector
from halolith_services.process.messages import given
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.colouring.rules import SpacingRules
from halolith_services.tiling.flow.job_plan import ColourPlan, JobPlan
from halolith_services.tiling.layouts.library import Library
from halolith_services.tiling.layouts.survey import FeatureSurvey
from halolith_services.tiling.maskfile.blocks import as_oasis, from_oasis
from halolith_services.tiling.tiles.grid import Grid
from halolith_services.tiling.tiles.parallel import OnProgress

if TYPE_CHECKING:
    from halolith_services.tiling.colouring.decomposition import Decomposed

Agree = Callable[[str, Callable[[], bytes]], bytes]
"""Gives the data in the job folder under a name. If there is none, it makes that, and stores it."""

_SPACE_PITCHES = 0.71  # of the least pitch. With lines a little narrower than that, a colour has a fair window
_OVERLAY_RESOLUTIONS, _MOST_OVERLAY_RESOLUTIONS = 1 / 50, 1 / 3
_LIMIT_S = 30
_CONFLICTS_LISTED, _STITCHES_LISTED, _VERTICES_LISTED = 20, 20, 100  # a job is stored whole, so it stays small
_COUNT_BYTES = 4


def rules_of(asked: pb.Exposures, node: ProcessNodeConfig | None) -> SpacingRules:
    """Those that a request gives, or that follow from its node."""
    require_bounds(pb.JobSpec(exposures=asked))
    require(asked.count > 1, "exposures.count", "say how many exposures there are: 2, 3 or 4")
    space_nm = given(asked, "min_space_nm") or (node and float(f"{_SPACE_PITCHES * node.least_pitch_nm:.3g}"))
    if not space_nm:
        raise InputError("give the least space within a colour, or a node to take it from", "exposures.min_space_nm")
    overlap_nm = None if asked.no_stitches else given(asked, "stitch_overlap_nm") or space_nm / 2
    return SpacingRules(asked.count, space_nm, overlap_nm, given(asked, "time_limit_s") or _LIMIT_S)


def overlay_nm(asked: pb.Exposures, node: ProcessNodeConfig) -> float:
    """How far apart a check moves the exposures."""
    if not asked.HasField("overlay_nm"):
        return float(f"{_OVERLAY_RESOLUTIONS * node.resolution_nm:.2g}")
    most_nm = _MOST_OVERLAY_RESOLUTIONS * node.resolution_nm
    require(0 <= asked.overlay_nm <= most_nm, "exposures.overlay_nm", f"the overlay must be from 0 to {most_nm:.3g} nm")
    return asked.overlay_nm


def require_colourable(plan: JobPlan, survey: FeatureSurvey) -> None:
    """Refuse what a job cannot do in the number of exposures that it asks for."""
    spec, asked, node = plan.spec, plan.spec.exposures, plan.grid.node
    if asked.count < 2:
        others = [field.name for field, _ in asked.ListFields() if field.name != "count"]
        require(not others, "exposures.count", f"{' and '.join(others)} would need several exposures: say how many")
        return
    rules_of(asked, node)
    overlay_nm(asked, node)
    unfit = {
        "base.mask": (spec.HasField("base"), "be mended from a base mask: correct the whole layout, or one colour"),
        "supplied": (spec.supplied, "take supplied shapes, which have no colour: correct each colour by itself"),
        "mask.invert": (spec.mask.HasField("invert"), "be inverted in one file: correct each colour by itself"),
        "mask.assist_layer": (
            spec.mask.assist_layer and len({layer for layer, _ in plan.output.layers}) == 1,
            "share a layer number with their assists, since they take its datatypes: give those another",
        ),
        "tiling.periodic_nm": (spec.tiling.HasField("periodic_nm"), "be periodic: draw a few periods"),
    }
    for field, (is_asked, what) in unfit.items():
        require(not is_asked, field, f"several exposures cannot {what}")
    require(
        survey.pitch_nm * asked.count >= node.least_pitch_nm,
        "exposures.count",
        f"{survey.unresolved(f'{node.name} in {asked.count} exposures', node.least_pitch_nm / asked.count)}: "
        f"{survey.cure(node.least_pitch_nm)}",
    )


def decomposed(
    drawn: Polygons,
    given: list[Polygons],
    within_nm: BoxNm,
    rules: SpacingRules,
    on_progress: OnProgress,
    cancellation: Cancellation,
) -> Decomposed:
    """The colours of the shapes in a box, some of which are `given`. They are all flattened."""
    from halolith_services.tiling.colouring.decomposition import Decomposed  # its libraries are slow to load

    require(
        rules.min_space_nm >= 4 * drawn.unit_nm,
        "exposures.min_space_nm",
        f"the least space is in nm, and {rules.min_space_nm:g} nm is too little for a unit of {drawn.unit_nm:g} nm",
    )
    try:
        shapes, *colours = (one.clipped(within_nm) for one in (drawn, *given))
    except InputError as error:
        raise InputError(
            f"{str(error).partition(':')[0]}: colour a region or a cell at a time", "layout.region"
        ) from None
    return Decomposed.of(shapes, colours, drawn.unit_nm, rules, on_progress, cancellation)


@dataclass(frozen=True)
class Colours:
    """A job's layer, as it is shared among its exposures. It is stored, since a search that is cut short may vary."""

    summary: pb.Decomposition
    regions: list[Region]
    key: str

    @classmethod
    def of(
        cls, plan: JobPlan, library: Library, agree: Agree, on_progress: OnProgress, cancellation: Cancellation
    ) -> Colours:
        """Those of all that a job's windows hold."""
        spec, grid = plan.spec, plan.grid
        rules = rules_of(spec.exposures, grid.node)
        within_nm = grid.box_nm(grid.whole.grown(grid.plan.halo_px + plan.beyond_px))

        def make() -> bytes:
            given = library.given_colours(spec.layout, spec.exposures, plan.source)
            found = decomposed(plan.target.drawn, given, within_nm, rules, on_progress, cancellation)
            del (summary := found.summary()).stitch_places[_STITCHES_LISTED:]
            summary.worst_conflicts.extend(islice(found.conflicts(_VERTICES_LISTED), _CONFLICTS_LISTED))
            head = summary.SerializeToString(deterministic=True)
            return len(head).to_bytes(_COUNT_BYTES) + head + as_oasis(found.regions)

        name = key_of(spec.layout, rules, spec.exposures.recolour, str(within_nm), plan.target.drawn.width_nm)
        data = agree(f"pieces/{name[:2]}/{name}", make)
        end = _COUNT_BYTES + int.from_bytes(data[:_COUNT_BYTES])
        summary = pb.Decomposition.FromString(data[_COUNT_BYTES:end])
        for at, colour in enumerate(summary.colours, start=1):
            colour.layer = f"{plan.output.layers[0][0]}/{at}"
        return cls(summary, from_oasis(data[end:], rules.count), key_of(data))

    def plans(self, whole: JobPlan) -> list[JobPlan]:
        """One for each colour. Each has the job's tiles, and puts its mask on a datatype of its own."""
        found, shared = list[JobPlan](), {one.name: getattr(whole, one.name) for one in fields(whole)}
        for at, region in enumerate(indexed := list(map(Indexed, self.regions)), start=1):
            (spec := pb.JobSpec()).CopyFrom(whole.spec)
            spec.mask.layer, *assists = (f"{layer}/{at}" for layer, _ in whole.output.layers)
            spec.mask.assist_layer, spec.mask.grid_nm = "".join(assists), whole.output.grid_nm
            shapes = Mosaic([(region, Vector())], whole.source.unit_nm)
            areas = replace(whole.areas, fixed=whole.areas.fixed and shapes)
            own = {"spec": spec, "grid": Grid(whole.grid.plan), "shapes": shapes, "repeats": [], "areas": areas}
            others = Mosaic([(one, Vector()) for one in indexed if one is not region], whole.source.unit_nm)
            own |= {"colour": f"{self.key}/{at}", "others": others}
            found.append(
                ColourPlan(**shared | own, whole=whole, overlay_nm=overlay_nm(spec.exposures, whole.grid.node))
            )
        return found
