"""The SDK."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from halolith.calls.session import DEFAULTS, Progress, StepProgress, Stored, after_progress, output_suffix
from halolith.calls.sets import JOB_FOLDER, MaskProgress, SetCalls
from halolith.contract.status import typed_errors
from halolith.errors import HalolithError, InputError, UnavailableError, require
from halolith.extras import require_extra
from halolith.files import StrPath, require_writable, suffix_of
from halolith.formats.images import IMAGE_SUFFIXES, write_image
from halolith.options import POLYGON_FORMATS, Layout, LayoutLike, Options
from halolith.options.deck import Deck
from halolith.outcomes.results import Evaluation, Result, extent_of
from halolith.outcomes.sets import MaskSet
from halolith.v1 import geometry_pb2, inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.hotspots import describe_hairlines

log = logging.getLogger(__name__)


class Client(SetCalls):
    """Talks to a tiling server. With no `server`, it starts the three services privately, and stops them on close.

    `timeout_s` is the deadline of each call but `watch`. A call that finds the server away or busy is tried `retries`
    more times. `watch` waits `reconnect_s` for a server that it has lost. Private servers work on `workers` tiles at
    once: by default, one for each core.
    """

    def optimize(
        self,
        layout: LayoutLike,
        output: StrPath | None = None,
        options: Options = DEFAULTS,
        on_progress: Progress | None = None,
    ) -> Result:
        """Correct `layout`, and write the mask in the format that `output` ends in. With no `output`, give an array.

        A mask that fails is still written. Its faults are logged as a warning, and are in the result's `verdict`.
        """
        started, layout = time.perf_counter(), Layout.of(layout)
        suffix = output_suffix(output, layout, [*POLYGON_FORMATS, *IMAGE_SUFFIXES]) if output is not None else ""
        require(
            suffix in POLYGON_FORMATS
            or not (options.keep_layout or options.reticle or options.mirror or options.assist_layer or options.invert),
            "output",
            "a picture has no layers, cells, frame or reticle scale: write .gds or .oas",
        )
        require(
            suffix in POLYGON_FORMATS or (options.exposures or 1) == 1,
            "output",
            "several exposures go on several layers, which a picture lacks: write .gds or .oas",
        )
        is_picture = suffix in IMAGE_SUFFIXES  # which is judged once it is written, and not as the job's polygons
        asked = replace(options, verify=False) if is_picture else options
        job = self.submit(layout, asked, oasis=POLYGON_FORMATS.get(suffix) == pb.FILE_FORMAT_OASIS)
        try:
            job = self.wait(job.job_id, on_progress)
        except UnavailableError:  # the job may well go on, and be fetched later
            raise
        except BaseException:  # after an interrupt, or the callback's own error, nobody will come for the mask
            with suppress(HalolithError), typed_errors(self.address):
                self.stub.CancelJob(pb.CancelJobRequest(job_id=job.job_id), timeout=10)
            raise
        if (options.exposures or 1) > 1 and not job.HasField("decomposition"):
            raise HalolithError("the server is of an earlier release, and has made one exposure: upgrade it")
        array, extent = None, None
        if output is not None and suffix in POLYGON_FORMATS:
            self.download(job.job_id, output)
        else:
            extent = self._array_extent(job, layout)
            require(job.mask.polygons, "", "the mask is empty: nothing in the layout is large enough to keep")
            mask = self._stored_mask(job)
            mask.region.CopyFrom(extent)
            array = self.rasterise(mask, job.plan.pixel_nm)
            if on_or_off := job.spec.mask.writer == inference_pb2.WRITER_PIXELS:
                array = array.round()
            if output is not None:
                write_image(output, array > 0 if on_or_off else array, place=(extent, job.plan.pixel_nm))
            if output is not None and options.verify:
                self._judge_picture(job, layout, output, options, on_progress)
        path = None if output is None else Path(output)
        connect = partial(Client, self._server, credentials=self._credentials)
        result = Result(job, time.perf_counter() - started, connect, path, array, extent)
        if result.verdict and not result.verdict.passed:
            log.warning("the mask for %s %s", layout.name, result.verdict)
        elif job.unverified_reason:
            log.warning("the mask for %s was not verified: %s", layout.name, job.unverified_reason)
        return result

    def tapeout(
        self,
        layout: LayoutLike,
        deck: StrPath | Deck,
        folder: StrPath,
        only: Collection[str] = (),
        *,
        report: bool = True,
        on_mask: MaskProgress | None = None,
        on_progress: StepProgress | None = None,
        shard: pb.Shard | None = None,
    ) -> MaskSet | None:
        """Make a deck's masks, or `only` some, check their prints against each other, and write it all in a folder.

        Each mask is written as soon as it is made. A `shard` writes nothing, and gives None, unless it is the last.
        """
        layout, deck, folder = Layout.of(layout), deck if isinstance(deck, Deck) else Deck(deck), Path(folder)
        if report:
            require_extra("pictures", "matplotlib")
        request, jobs, seconds = self._set_request(layout, deck, folder, only), dict[str, pb.Job](), dict[str, float]()
        request.MergeFrom(pb.TapeoutRequest(shard=shard))
        paths = {name: folder / f"{name}{mask.suffix}" for name, mask in deck.masks.items()}

        def follow(name: str, job: pb.Job) -> None:
            is_new, jobs[name] = not jobs.get(name, pb.Job()).HasField("mask"), job
            if is_new and job.HasField("mask") and not shard:
                self.download(job.job_id, paths[name])
            if on_mask:
                on_mask(name, job)

        with deck.explaining():
            checks = self._run_set(request, follow, on_progress)
        if checks is None:
            return None
        for name, job in jobs.items():
            seconds[name] = (job.end_time.ToMicroseconds() - job.create_time.ToMicroseconds()) / 1e6
            if shard:
                self.download(job.job_id, paths[name])
        connect = partial(Client, self._server, credentials=self._credentials)
        found = MaskSet({name: Result(job, seconds[name], connect, paths[name]) for name, job in jobs.items()}, checks)
        from halolith.report.sets import SetReport

        pages = SetReport(self, layout, deck, paths, found, self._scores)
        pages.write_markers(folder / "markers.lyrdb")
        if report:
            pages.write_page(folder / "report.html")
        if not found.passed:
            log.warning("the masks for %s %s", layout.name, found.headline)
        return found

    def plan(
        self,
        layout: LayoutLike | None = None,
        options: Options = DEFAULTS,
        measure_tolerance_nm: float | None = None,
        on_progress: StepProgress | None = None,
    ) -> pb.PlanJobResponse:
        """The halo and the grid. Given a tolerance, also solves samples to find the smallest halo within it."""
        if layout is None:
            spec = options.spec(None, pb.FILE_FORMAT_GDSII)
        else:
            spec = self._spec(self.upload(layout, options.pixel_nm), options, pb.FILE_FORMAT_GDSII)
        request = pb.PlanJobRequest(spec=spec, measure_tolerance_nm=measure_tolerance_nm)
        if on_progress is None:
            return self._call(lambda: self.stub.PlanJob(request, timeout=self._timeout_s))
        watch = partial(self.stub.WatchPlanning, pb.WatchPlanningRequest(planning=request), timeout=self._timeout_s)
        return self._call(lambda: after_progress(watch(), on_progress).planned)

    def evaluate(
        self,
        target: LayoutLike,
        mask: Stored,
        options: Options = DEFAULTS,
        epe_limit_nm: float | None = None,
        on_progress: StepProgress | None = None,
    ) -> Evaluation:
        """Score any mask. For a `Result`, the errors at its seams are also given apart."""
        evaluation = self._scores(target, mask, options, epe_limit_nm, on_progress)
        for warning in evaluation.response.warnings:
            log.warning("%s", warning)
        return evaluation

    def _scores(
        self,
        target: LayoutLike,
        mask: Stored,
        options: Options,
        epe_limit_nm: float | None,
        on_progress: StepProgress | None,
    ) -> Evaluation:
        options = options if epe_limit_nm is None else replace(options, epe_limit_nm=epe_limit_nm)
        request = options.evaluation(self.upload(target, options.pixel_nm), self.upload(mask, options.pixel_nm))
        if isinstance(mask, Result) and not mask.job.divided:
            plan = mask.plan
            request.seams_x_nm.extend(span.core_start_px * plan.pixel_nm for span in plan.columns[1:])
            request.seams_y_nm.extend(span.core_start_px * plan.pixel_nm for span in plan.rows[1:])

        def call() -> Evaluation:
            responses = self.stub.WatchEvaluation(
                pb.WatchEvaluationRequest(evaluation=request), timeout=self._timeout_s
            )
            return Evaluation(after_progress(responses, on_progress).scores)

        return self._call(call)

    def report(
        self,
        path: StrPath,
        target: LayoutLike,
        mask: LayoutLike | Result,
        options: Options = DEFAULTS,
        evaluation: Evaluation | None = None,
    ) -> None:
        """Write one self-contained HTML page about a mask. Give its `evaluation` if there is one, to save time."""
        require_extra("pictures", "matplotlib")
        from halolith.report.page import write_report

        require_writable(path)
        write_report(path, self, Layout.of(target), mask, options, evaluation or self.evaluate(target, mask, options))

    def _judge_picture(
        self, job: pb.Job, layout: Layout, picture: StrPath, options: Options, on_progress: Progress | None
    ) -> None:
        """Give a job the verdict on the picture that was made of its mask."""

        def show(progress: pb.Progress) -> None:
            if on_progress:
                (shown := pb.Job(progress=progress)).MergeFrom(job)
                on_progress(shown)

        try:
            job.verification.CopyFrom(self._scores(layout, picture, options, None, show).metrics)
        except InputError as error:  # as when the check is over a server's limits
            job.unverified_reason = str(error)
        else:
            job.verification.made_by.CopyFrom(job.spec.model)
            job.notices.extend([describe_hairlines(found)] if (found := job.verification.hairlines).count else [])

    def _array_extent(self, job: pb.Job, layout: Layout) -> geometry_pb2.BoxNm:
        """The region or period where there is one, a picture's own frame, and else the whole grid."""
        is_picture = layout.name == "array" or suffix_of(layout.name) in IMAGE_SUFFIXES
        if is_picture and not job.plan.HasField("clip"):
            return self.info(job.spec.layout, job.plan.pixel_nm).extent
        extent, pixel_nm = extent_of(job.plan), job.plan.pixel_nm
        if job.spec.mask.writer != inference_pb2.WRITER_PIXELS:
            return extent
        left_nm, bottom_nm = (
            math.floor(round(nm / pixel_nm, 6)) * pixel_nm for nm in (extent.left_nm, extent.bottom_nm)
        )
        return geometry_pb2.BoxNm(left_nm=left_nm, bottom_nm=bottom_nm, right_nm=extent.right_nm, top_nm=extent.top_nm)


def optimize(layout: LayoutLike, output: StrPath | None = None, options: Options = DEFAULTS) -> Result:
    """`Client.optimize` on this machine, with no set-up."""
    with Client() as client:
        return client.optimize(layout, output, options)


def tapeout(layout: LayoutLike, deck: StrPath | Deck, folder: StrPath, only: Collection[str] = ()) -> MaskSet:
    """`Client.tapeout` on this machine, with no set-up. It keeps its tiles in the folder, so that it can resume."""
    deck = deck if isinstance(deck, Deck) else Deck(deck)
    with Client(job_dir=Path(folder, JOB_FOLDER)) as client:
        found = client.tapeout(layout, deck, folder, only)
    assert found
    return found


def evaluate(target: LayoutLike, mask: LayoutLike | Result, options: Options = DEFAULTS) -> Evaluation:
    """`Client.evaluate` on this machine, with no set-up."""
    with Client() as client:
        return client.evaluate(target, mask, options)
