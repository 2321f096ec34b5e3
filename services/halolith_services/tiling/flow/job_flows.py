"""From a job's plan to its flow. A sparse die is first divided into parts, each of which gets a plan of its own."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import fields, replace
from functools import cache, cached_property

from halolith.errors import InputError
from halolith.v1 import halo_pb2, inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_message
from halolith_services.geometry.turned import Turned
from halolith_services.geometry.types import BoxNm
from halolith_services.process.messages import given, node_message
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.flow import flows
from halolith_services.tiling.flow.colours import Agree, Colours
from halolith_services.tiling.flow.dividing import divided
from halolith_services.tiling.flow.graph import Graph, Product
from halolith_services.tiling.flow.job_plan import JobPlan, OutskirtsPlan
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.flow.sections import JobFlow, Section
from halolith_services.tiling.sparse.division import Part
from halolith_services.tiling.sparse.outskirts import Outskirts
from halolith_services.tiling.sparse.profiles import Profile, specimen
from halolith_services.tiling.sparse.ribbons import flare_nm
from halolith_services.tiling.sparse.smoothness import CrossSection
from halolith_services.tiling.tiles.parallel import OnProgress
from halolith_services.tiling.tiles.target import Target
from halolith_services.tiling.verify.check import Check
from halolith_services.tiling.verify.grids import smooth_request

_OUTSKIRTS_TILE_PX = 4096


class Sections:
    """Makes the sections of one job, as they are asked for."""

    def __init__(
        self,
        planning: Planning,
        plan: JobPlan,
        on_progress: OnProgress,
        cancellation: Cancellation,
        agree: Agree | None = None,
    ) -> None:
        """Shards must `agree` on the colours of several exposures."""
        self._planning, self._plan, self._cancellation = planning, plan, cancellation
        self._profiles = cache(self._profile)
        self._on_progress, self.unverified_reason = on_progress, ""
        self._outskirts, self.parts = self._divided()
        self._colours = None
        if plan.spec.exposures.count > 1:
            self._colours = Colours.of(plan, planning.library, agree or planning.store.kept, on_progress, cancellation)

    def flow(self) -> JobFlow:
        """The job's flow."""
        parts = []
        for done, part in enumerate(self.parts, 1):
            self._cancellation.check()
            parts.append(self.of_part(part))
            self._on_progress("planning", done, len(self.parts))
        sections, spec = [*parts, *self.spanning(parts)], pb.JobSpec()
        if self.unverified_reason:
            sections = [replace(one, findings=None, check=None) for one in sections]
        spec.CopyFrom(self._plan.spec)
        if spec.HasField("shard"):
            spec.shard.index = 0
        wanted = filter(None, (product for one in sections for product in (one.records, one.findings)))
        facts = self._plan.grid.plan, self._plan.model, *(one.plan.colour for one in sections if one.plan.colour)
        graph = Graph(*wanted, work=pb.RunStepRequest(job=spec), facts=facts)
        return JobFlow(
            self._plan, graph, sections, self.unverified_reason, self._colours.summary if self._colours else None
        )

    def of_part(self, part: Part) -> Section:
        """The section of one part."""
        assert self._outskirts
        plan, division = self._settled, self._outskirts.division
        frame_nm, unit_nm = division.in_nm(part.copies[0].inverted()), plan.source.unit_nm
        border = self._outskirts.border(part, plan.output.grid_nm)
        box_nm = BoxNm(border.zone.bbox()) * plan.output.grid_nm
        own = replace(
            self._planning.within(plan, self._request, Turned(plan.source, frame_nm), box_nm),
            limits=[(Turned(marker, frame_nm), nm) for marker, nm in plan.limits],
            waived=plan.waived and Turned(plan.waived, frame_nm),
            border=border,
        )
        check = self._check(own, BoxNm(part.rough.enlarged(division.margins.judged)) * unit_nm)
        section = flows.optimize(
            own, self._planning.model(own), own.target, check, self._planning.store, self._profiles
        )
        return replace(section, copies=[division.in_nm(one).to_itype(plan.output.grid_nm) for one in part.copies])

    def spanning(self, parts: list[Section]) -> list[Section]:
        """The sections that span the layout: one for each exposure, or for what a die's parts leave."""
        if self._colours is None:
            return [self._last(parts)]
        colours = [(one, self._planning.model(one)) for one in self._colours.plans(self._plan)]
        return flows.expose(colours, self._check(self._plan), self._planning.store)

    def _last(self, parts: list[Section]) -> Section:
        planning, plan = self._planning, self._plan
        if self._outskirts is None:
            # A waiver changes no new mask, which may be waived as it is. It keeps a base mask's faults unmended.
            waived = Target.of(plan.target.drawn, plan.waived, plan.grid.node, plan.grid.period_nm).waived
            target = replace(plan.target, waived=waived) if plan.base else plan.target
            return flows.optimize(plan, planning.model(plan), target, self._check(plan), planning.store)
        asked = halo_pb2.PlanTilesRequest(extent=box_message(plan.extent_nm))
        asked.MergeFrom(self._request)
        asked.options.tile_size_px, grid = _OUTSKIRTS_TILE_PX, plan.grid
        with suppress(InputError):  # over a server's limit on windows
            grid = planning.grid(asked)
        settled = {one.name: getattr(self._settled, one.name) for one in fields(plan)}
        own, check = OutskirtsPlan(**settled | {"grid": grid}, outskirts=self._outskirts), None
        if not plan.spec.skip_verification:
            grid = planning.grid(smooth_request(plan.grid.plan.node, plan.extent_nm, plan.extent_nm))
            target = Target.of(plan.source, plan.waived, grid.node, None, plan.limits, self._outskirts.judged_apart)
            check = Check(target, grid, given(plan.spec, "epe_limit_nm"), cut_off=False, maps=False)
        return flows.follow(own, self._profiles, parts, planning.model(plan).scanner, check, planning.store)

    def _check(self, plan: JobPlan, judged_nm: BoxNm | None = None) -> Check | None:
        """None if no check is wanted, or if its finer pixels are over a limit."""
        try:
            return None if plan.spec.skip_verification else self._planning.check(plan, judged_nm)
        except InputError as error:
            self.unverified_reason = str(error)
            return None

    @cached_property
    def _settled(self) -> JobPlan:
        """The plan with its mask grid named, which a part's own plan might choose otherwise."""
        (spec := pb.JobSpec()).CopyFrom(self._plan.spec)
        spec.mask.grid_nm = self._plan.output.grid_nm
        return replace(self._plan, spec=spec)

    @cached_property
    def _request(self) -> halo_pb2.PlanTilesRequest:
        return self._planning.tiles_request(self._plan.spec, self._cancellation)[1]

    def _profile(self, section: CrossSection) -> Product[Profile]:
        """It keeps the mask rules with some to spare, for the flare where its ribbon meets a part."""
        plan, spec = self._settled, pb.JobSpec()
        node, spare_nm = plan.grid.node, 3 * flare_nm(plan.stitching.rules)
        width_nm, space_nm = (
            nm and nm + spare_nm for nm in (node.mask_rules.min_width_nm, node.mask_rules.min_space_nm)
        )
        roomy = replace(node, mask_rules=replace(node.mask_rules, min_width_nm=width_nm, min_space_nm=space_nm))
        spec.CopyFrom(plan.spec)
        spec.mask.ClearField("mrc_nm")
        spec.mask.ClearField("assist_layer")
        spec.node.custom.CopyFrom(node_message(roomy))
        model, request = self._planning.tiles_request(spec, self._cancellation)
        own = replace(plan, spec=spec, model=model, limits=(), waived=None)
        own = self._planning.within(own, request, *specimen(section, node.resolution_nm))
        return flows.profile(own, self._planning.model(own), section)

    def _divided(self) -> tuple[Outskirts | None, list[Part]]:
        if not _may_be_divided(plan := self._plan):
            return None, []
        follows = plan.model.follows_edges and plan.spec.mask.writer != inference_pb2.WRITER_VSB
        markers = [plan.waived, *(marker for marker, _ in plan.limits)]
        return divided(
            plan.source, markers, plan.grid, plan.output.grid_nm, follows, self._on_progress, self._cancellation
        )


def _may_be_divided(plan: JobPlan) -> bool:
    """Whether the job leaves its tiles to the planner, solves all of its layout, and writes what it has solved."""
    spec, model = plan.spec, plan.model
    chosen = [spec.tiling.HasField(one) for one in ("tile_size_px", "halo_px", "overlap_px", "periodic_nm")]
    partly = [spec.layout.HasField("region"), plan.areas.base, plan.areas.as_drawn]
    forms = [spec.mask.HasField("invert"), spec.mask.writer == inference_pb2.WRITER_PIXELS, spec.exposures.count > 1]
    # Checkpoints go by their tiles.
    stored = [model.settings.get(name) not in (None, "", "null") for name in model.path_settings]
    return not any([*chosen, *partly, *forms, *stored])
