"""A set of masks: a job for each, and then the checks between their prints."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from halolith.contract.status import error_named
from halolith.errors import CancelledError, InputError, require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import chosen_node
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import notice
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.flow.print_planning import check_flow
from halolith_services.tiling.jobs.manager import Jobs
from halolith_services.tiling.layouts.origins import other_process
from halolith_services.tiling.layouts.selection import NothingError
from halolith_services.tiling.running.executor import Executor
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.tiles.parallel import OnProgress, reporting
from halolith_services.tiling.verify.between import added_up

_MOST_MASKS, _MOST_CHECKS = 200, 1000
_MOST_RESOLUTIONS = 2  # of an overlay or a least gap
_MOST_PIXEL_RATIO = 8


class SetRun:
    """One call of `Tapeout`. An error's field begins with `layers.<name>`, `masks.<name>` or `checks.<index>`."""

    def __init__(
        self, request: pb.TapeoutRequest, planning: Planning, jobs: Jobs, workers: Workers, cancellation: Cancellation
    ) -> None:
        self._request, self._planning, self._jobs, self._workers = request, planning, jobs, workers
        self._cancellation, self._masks = cancellation, {one.name: one for one in request.masks}

    def responses(self) -> Iterator[pb.TapeoutResponse]:
        """All that the call sends."""
        yield from (one for one in reporting(self._plan, pb.TapeoutResponse) if one.HasField("progress"))
        jobs = dict[str, pb.Job]()
        for mask in (one for one in self._request.masks if not one.skipped):
            for job in self._run(mask):
                jobs[mask.name] = job
                yield pb.TapeoutResponse(mask=pb.SetJob(name=mask.name, job=job))
        for name, job in jobs.items():
            if not job.HasField("mask"):  # another shard has finished it meanwhile, or else will find this one's
                if not (job := self._jobs.get(job.batch_id)).HasField("mask"):
                    return
                yield pb.TapeoutResponse(mask=pb.SetJob(name=name, job=job))
                jobs[name] = job
        yield from reporting(partial(self._check, jobs), pb.TapeoutResponse)

    def _plan(self, on_progress: OnProgress) -> pb.TapeoutResponse:
        """Refuse whatever is wrong with any mask or check."""
        masks, checks, library = self._request.masks, self._request.checks, self._planning.library
        require(0 < len(masks) <= _MOST_MASKS, "masks", f"a set has from 1 to {_MOST_MASKS} masks")
        require(len(self._masks) == len(masks) and all(self._masks), "masks", "each mask needs a name of its own")
        require(len(checks) <= _MOST_CHECKS, "checks", f"a set has at most {_MOST_CHECKS:,} checks")
        for index, check in enumerate(checks):
            with _under(f"checks.{index}"):
                names = _names_in(check)
                for field, name in names.items():
                    require(
                        name in self._masks, field, f"there is no mask {name!r}: there are {', '.join(self._masks)}"
                    )
                require(len(set(names.values())) == 2, next(reversed(names)), "a check is between two masks")
        for name in sorted((layout := masks[0].spec.layout).layer_names):
            library.layers(layout).polygons(name, f"layers.{name}")
        for done, mask in enumerate(masks):
            on_progress("planning", done, len(masks))
            with _under(f"masks.{mask.name}"):
                self._plan_mask(mask)
        for index, check in enumerate(checks):
            with _under(f"checks.{index}"):
                _require_sound(check, [self._masks[name].spec for name in _names_in(check).values()])
        return pb.TapeoutResponse()

    def _plan_mask(self, mask: pb.SetMask) -> None:
        spec, library = mask.spec, self._planning.library
        if self._request.HasField("shard"):
            spec.shard.CopyFrom(self._request.shard)
        if spec.as_drawn:
            try:
                library.layers(spec.layout).shapes(spec.as_drawn, "as_drawn")
            except NothingError:
                notice(f"nothing of {mask.name} is left as drawn, since {spec.as_drawn!r} holds no shapes here")
                spec.as_drawn = spec.supplied = ""
        plan = self._planning.job(spec, self._cancellation)
        node, spec.layout.layer = plan.grid.node, plan.spec.layout.layer
        if mask.HasField("finished"):
            origin = library.origin(mask.finished, "finished")
            if origin is None or origin.input_sha256 != spec.layout.layout_id or other_process(origin, node):
                notice(f"the file of {mask.name} was not made from this layout and node, and is left out of the checks")
                mask.ClearField("finished")

    def _run(self, mask: pb.SetMask) -> Iterator[pb.Job]:
        request_id = f"{self._request.request_id or secrets.token_hex(16)}/{mask.name}"
        with _under(f"masks.{mask.name}"):
            job = self._jobs.start(mask.spec, request_id, self._cancellation)
        for job in self._jobs.watch(job.job_id, self._cancellation):  # noqa: B020 (the last state is the outcome)
            yield job
        if job.state == pb.JOB_STATE_FAILED:
            raise error_named(job.error.status, f"{mask.name}: {job.error.message}", job.error.field)
        if job.state != pb.JOB_STATE_SUCCEEDED:
            raise CancelledError(f"the job of {mask.name} was stopped: run the set again to go on from there")

    def _check(self, jobs: dict[str, pb.Job], on_progress: OnProgress) -> pb.TapeoutResponse:
        checked = {name for check in self._request.checks for name in _names_in(check).values()}
        for name in checked & jobs.keys():
            self._masks[name].finished.layout_id = self._planning.library.upload(self._jobs.mask(jobs[name].job_id))
        results = [self._result_of(check, on_progress) for check in self._request.checks]
        return pb.TapeoutResponse(checks=pb.SetChecks(results=results))

    def _result_of(self, check: pb.PrintCheck, on_progress: OnProgress) -> pb.PrintCheckResult:
        masks = [self._masks[name] for name in _names_in(check).values()]
        if lacking := [one.name for one in masks if not one.HasField("finished")]:
            return pb.PrintCheckResult(check=check, not_run_reason=f"there is no mask of {' or '.join(lacking)} yet")
        flow = check_flow(self._planning, pb.TapeoutRequest(masks=masks, checks=[check]))
        executor = Executor(Results(flow.graph, self._planning.store), self._workers, on_progress, self._cancellation)
        executor.make(executor.missing(finals := list(filter(flow.graph.key, flow.finals))))
        origins = (flow.rules.origin(task.product.grid, task.tile.core)[0] for task in finals)
        found = zip(origins, executor.read(finals), strict=True)
        tiles = ((complex(at.x, at.y) * flow.rules.grid_nm, parts) for at, parts in found if parts)
        return added_up(check, tiles, flow.rules.grid_nm, flow.judged_nm)


def _names_in(check: pb.PrintCheck) -> dict[str, str]:
    """A check's two masks, by their fields."""
    require(check.WhichOneof("kind"), "kind", "a check is of cover or of space")
    if check.HasField("cover"):
        return {"cover.inner": check.cover.inner, "cover.outer": check.cover.outer}
    return {"space.first": check.space.first, "space.second": check.space.second}


def _require_sound(check: pb.PrintCheck, specs: list[pb.JobSpec]) -> None:
    nodes = [chosen_node(one.node) for one in specs]
    most_nm = math.floor(_MOST_RESOLUTIONS * min(one.resolution_nm for one in nodes))
    require(0 <= check.overlay_nm <= most_nm, "overlay_nm", f"the overlay must be from 0 to {most_nm} nm")
    require(0 <= check.space.min_nm <= most_nm, "space.min_nm", f"the least gap must be from 0 to {most_nm} nm")
    require(0 <= check.cover.min_pct <= 100, "cover.min_pct", "the least share must be from 0 to 100")
    require(not any(one.tiling.HasField("periodic_nm") for one in specs), "kind", "periodic masks cannot be checked")
    finest, coarsest = sorted(one.pixel_size_nm for one in nodes)
    require(
        coarsest <= _MOST_PIXEL_RATIO * finest,
        "kind",
        f"the pixels of {nodes[0].name} and {nodes[1].name} are over {_MOST_PIXEL_RATIO} times apart: leave this out",
    )


@contextmanager
def _under(field: str) -> Iterator[None]:
    """Have the field of any bad input within the block lie under another."""
    try:
        yield
    except InputError as error:
        raise error_named(error.STATUS, str(error), f"{field}.{error.field}") from None
