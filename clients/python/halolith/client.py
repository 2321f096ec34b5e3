"""The SDK."""

from __future__ import annotations

import gzip
import hashlib
import io
import logging
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Self, TypeVar

import numpy as np

from halolith.channel import open_channel
from halolith.credentials import Credentials
from halolith.embedded import private_servers
from halolith.errors import BusyError, CancelledError, HalolithError, UnavailableError, require
from halolith.extras import require_extra
from halolith.files import StrPath, atomic_write, open_input, require_writable
from halolith.gauges import read_gauges, write_gauges
from halolith.images import IMAGE_SUFFIXES, write_image
from halolith.metrology import Calibration, WindowAnalysis, print_files
from halolith.nodes import write_iccad_kernels
from halolith.options import POLYGON_FORMATS, Layout, LayoutLike, Options, suffix_of
from halolith.results import Evaluation, Result, Simulation
from halolith.status import error_named, typed_errors
from halolith.v1 import geometry_pb2, inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.analysis_pb2 import Gauge
from halolith.v1.tiling_pb2_grpc import TilingServiceStub
from halolith.wire import Raster, file_chunks, read_raster

log = logging.getLogger(__name__)

T = TypeVar("T")
Response = TypeVar(
    "Response", pb.WatchEvaluationResponse, pb.SimulateLayoutResponse, pb.CalibrateResponse, pb.AnalyseWindowResponse
)

Progress = Callable[[pb.Job], None]
StepProgress = Callable[[pb.Progress], None]
Stored = LayoutLike | pb.LayoutSelection | Result
"""A layout, one that has been uploaded, or the mask of a result."""

DEFAULTS = Options()

_MAX_BACKOFF_S = 2.0
_KERNEL_PERIOD_PX = 256  # the contest's 2048 nm, on a node like the contest's


class Client:
    """Talks to a tiling server. With no `server`, it starts the three services privately, and stops them on close.

    `timeout_s` is the deadline of each call but `watch`. A call that finds the server away or busy is tried `retries`
    more times. `watch` waits `reconnect_s` for a server that it has lost.
    """

    def __init__(
        self,
        server: str | None = None,
        *,
        credentials: Credentials | None = None,
        device: str = "auto",
        job_dir: StrPath | None = None,
        timeout_s: float | None = None,
        retries: int = 4,
        reconnect_s: float = 300.0,
    ) -> None:
        require(not (server and job_dir), "job_dir", "a server keeps jobs in its own folder: leave out the job folder")
        require(not server or device == "auto", "device", "a server chooses its own device: leave the device out")
        self._timeout_s, self._retries, self._reconnect_s = timeout_s, retries, reconnect_s
        self._connect = partial(Client, server, credentials=credentials)
        with ExitStack() as stack:
            self.address = server or stack.enter_context(private_servers(device, job_dir))
            self.stub = TilingServiceStub(
                stack.enter_context(open_channel(self.address, credentials if server else None))
            )
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def optimize(
        self,
        layout: LayoutLike,
        output: StrPath | None = None,
        options: Options = DEFAULTS,
        on_progress: Progress | None = None,
    ) -> Result:
        """Correct `layout`, and write the mask in the format that `output` ends in. With no `output`, give an array.

        A mask with defects is still written. They are logged as a warning, and are in the result's `verdict`.
        """
        started, layout = time.perf_counter(), Layout.of(layout)
        suffix = _output_suffix(output, layout, [*POLYGON_FORMATS, *IMAGE_SUFFIXES]) if output is not None else ""
        job = self.submit(layout, options, oasis=POLYGON_FORMATS.get(suffix) == pb.FILE_FORMAT_OASIS)
        try:
            job = self.wait(job.job_id, on_progress)
        except UnavailableError:  # the job may well go on, and be fetched later
            raise
        except BaseException:  # after an interrupt, or the callback's own error, nobody will come for the mask
            with suppress(HalolithError), typed_errors(self.address):
                self.stub.CancelJob(pb.CancelJobRequest(job_id=job.job_id), timeout=10)
            raise
        array, extent = None, None
        if output is not None and suffix in POLYGON_FORMATS:
            self.download(job.job_id, output)
        else:
            extent = self._array_extent(job, layout)
            require(job.mask.polygons, "", "the mask is empty: nothing in the layout is large enough to keep")
            mask = self._stored_mask(job)
            mask.region.CopyFrom(extent)
            array = self.rasterise(mask, job.plan.pixel_nm)
            if output is not None:
                write_image(output, array)
        path = None if output is None else Path(output)
        result = Result(job, time.perf_counter() - started, self._connect, path, array, extent)
        if result.verdict and not result.verdict.passed:
            log.warning("the mask for %s %s", layout.name, result.verdict)
        elif job.unverified_reason:
            log.warning("the mask for %s was not verified: %s", layout.name, job.unverified_reason)
        return result

    def plan(
        self, layout: LayoutLike | None = None, options: Options = DEFAULTS, measure_tolerance_nm: float | None = None
    ) -> pb.PlanJobResponse:
        """The halo and the grid. Given a tolerance, also solves samples to find the smallest halo within it."""
        spec = options.spec(None if layout is None else self.upload(layout, options.pixel_nm), pb.FILE_FORMAT_GDSII)
        request = pb.PlanJobRequest(spec=spec, measure_tolerance_nm=measure_tolerance_nm)
        return self._call(lambda: self.stub.PlanJob(request, timeout=self._timeout_s))

    def evaluate(
        self,
        target: LayoutLike,
        mask: Stored,
        options: Options = DEFAULTS,
        epe_limit_nm: float | None = None,
        on_progress: StepProgress | None = None,
    ) -> Evaluation:
        """Score any mask. For a `Result`, the errors at its seams are also given apart."""
        request = pb.EvaluateMaskRequest(
            target=self.upload(target, options.pixel_nm),
            mask=self.upload(mask, options.pixel_nm),
            node=options.node_choice(),
            tiling=options.tiling(),
            mrc_nm=options.mrc_nm,
            epe_limit_nm=epe_limit_nm,
        )
        if isinstance(mask, Result):
            plan = mask.plan
            request.seams_x_nm.extend(span.core_start_px * plan.pixel_nm for span in plan.columns[1:])
            request.seams_y_nm.extend(span.core_start_px * plan.pixel_nm for span in plan.rows[1:])

        def call() -> Evaluation:
            responses = self.stub.WatchEvaluation(
                pb.WatchEvaluationRequest(evaluation=request), timeout=self._timeout_s
            )
            return Evaluation(_after_progress(responses, on_progress).scores)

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

    def simulate(
        self,
        layout: Stored,
        options: Options = DEFAULTS,
        corners: Sequence[process_pb2.ProcessCorner] = (),
        contours: StrPath | None = None,
        centre_on: geometry_pb2.BoxNm | None = None,
        on_progress: StepProgress | None = None,
    ) -> Simulation:
        """The aerial image at each of `corners`. The first one's printed shapes go to the file `contours`."""
        source = None if isinstance(layout, pb.LayoutSelection | Result) else Layout.of(layout)
        request = pb.SimulateLayoutRequest(
            contours=POLYGON_FORMATS[_output_suffix(contours, source, POLYGON_FORMATS)] if contours else None,
            layout=self.upload(layout, options.pixel_nm),
            node=options.node_choice(),
            tiling=options.tiling(),
            corners=corners,
            centre_on=centre_on,
            send_progress=on_progress is not None,
        )

        def call() -> Simulation:
            responses = self.stub.SimulateLayout(request, timeout=self._timeout_s)
            frame = _after_progress(responses, on_progress).frame
            images = read_raster((response.aerial for response in responses), "aerial")
            if contours:
                with _polygon_file(contours) as file:
                    file.writelines(response.contours for response in responses)
            return Simulation(images, frame)

        return self._call(call)

    def window(
        self,
        mask: Stored,
        options: Options = DEFAULTS,
        *,
        gauges: StrPath | Sequence[Gauge] = (),
        target: LayoutLike | None = None,
        tolerance_nm: float | None = None,
        focus_nm: float | None = None,
        latitude_pct: float | None = None,
        on_progress: StepProgress | None = None,
    ) -> WindowAnalysis:
        """How `mask` prints through focus and dose: on cut lines, from a sheet or a list, or at a target's edges."""
        request = pb.AnalyseWindowRequest(
            gauges=_gauges(gauges),
            mask=self.upload(mask, options.pixel_nm),
            node=options.node_choice(),
            tiling=options.tiling(),
            target=None if target is None else self.upload(target, options.pixel_nm),
            tolerance_nm=tolerance_nm,
            focus_nm=focus_nm,
            latitude_pct=latitude_pct,
        )
        call = partial(self.stub.AnalyseWindow, request, timeout=self._timeout_s)
        return WindowAnalysis(self._call(lambda: _after_progress(call(), on_progress)).analysis)

    def calibrate(
        self,
        options: Options = DEFAULTS,
        *,
        prints: StrPath | Mapping[str, tuple[LayoutLike, LayoutLike]] | None = None,
        gauges: StrPath | Sequence[Gauge] = (),
        mask: Stored | None = None,
        anchor_nm: tuple[float, float] | None = None,
        fit: Sequence[str] = (),
        on_progress: StepProgress | None = None,
    ) -> Calibration:
        """Fit the node of `options` to data, or else set its threshold by the width and pitch of `anchor_nm`.

        `prints` is a folder, or each name's mask and print. `gauges`, a sheet or a list, lie on `mask`.
        """
        request = pb.CalibrateRequest(node=options.node_choice(), fit=fit, gauges=_gauges(gauges))
        require(
            bool(request.gauges) == (mask is not None), "gauges", "gauges and the mask that they lie on go together"
        )
        if mask is not None:
            request.gauge_mask.CopyFrom(self.upload(mask, options.pixel_nm))
        if anchor_nm:
            request.anchor.width_nm, request.anchor.pitch_nm = anchor_nm
        if isinstance(prints, str | os.PathLike):
            prints = {name: (exposed, printed) for name, exposed, printed in print_files(prints)}
        for name, pair in (prints or {}).items():
            exposed, printed = (self.upload(layout, options.pixel_nm) for layout in pair)
            request.prints.add(name=name, mask=exposed, print=printed)
        call = partial(self.stub.Calibrate, request, timeout=self._timeout_s)
        return Calibration(self._call(lambda: _after_progress(call(), on_progress)).calibration)

    def draw_gauges(self, mask: StrPath, sheet: StrPath, options: Options = DEFAULTS) -> Sequence[Gauge]:
        """Write a test mask for the node, and the sheet to fill in. A sheet that exists is never replaced."""
        file_format = POLYGON_FORMATS[_output_suffix(mask, None, POLYGON_FORMATS)]
        require_writable(sheet, inputs=[mask])
        require(not Path(sheet).exists(), "", f"{sheet} exists, and may hold measurements: move it, or name another")
        request = pb.DrawGaugesRequest(node=options.node_choice(), format=file_format)
        drawn = self._call(lambda: self.stub.DrawGauges(request, timeout=self._timeout_s))
        with _polygon_file(mask) as file:
            file.write(drawn.mask)
        write_gauges(sheet, drawn.gauges)
        return drawn.gauges

    def node(self, options: Options = DEFAULTS) -> process_pb2.ProcessNode:
        """The process that `options` stand for, checked, and with every default filled in."""
        return self.plan(
            None,
            Options(
                node=options.node, kernels=options.kernels, drawn=options.drawn, model=self.catalogue().models[0].name
            ),
        ).plan.node

    def export_kernels(
        self,
        folder: StrPath,
        options: Options = DEFAULTS,
        count: int = 24,
        period_nm: float | None = None,
        defocus_nm: float | None = None,
    ) -> process_pb2.ProcessNode:
        """Write a node's kernels to a new folder, in the ICCAD-2013 format. Gives the node, with them as its tables."""
        require(not Path(folder).exists(), "", f"{folder} exists: name a new folder")
        require_writable(folder)
        node = self.node(options)
        if defocus_nm is None:
            defocus_nm = max((corner.defocus_nm for corner in node.corners), key=abs, default=0)
        asked = inference_pb2.BuildKernelsRequest(
            node=options.node_choice(),
            count=count,
            period_nm=_KERNEL_PERIOD_PX * node.pixel_size_nm if period_nm is None else period_nm,
        )
        del node.kernel_tables[:]
        for asked.defocus_nm in (0, defocus_nm):
            call = partial(self.stub.ExportKernels, pb.ExportKernelsRequest(kernels=asked), timeout=self._timeout_s)
            node.kernel_tables.append(self._call(call).table)
        write_iccad_kernels(folder, *node.kernel_tables)
        return node

    def rasterise(self, layout: Stored, pixel_nm: float) -> Raster:
        """The share of each pixel that is drawn, from the lower left corner of the region, or else of the shapes."""
        request = pb.RasteriseLayoutRequest(layout=self.upload(layout, pixel_nm), pixel_nm=pixel_nm)

        def call() -> Raster:
            responses = self.stub.RasteriseLayout(request, timeout=self._timeout_s)
            plane: Raster = read_raster((response.coverage for response in responses), "coverage")[0]
            return plane

        return self._call(call)

    def info(self, layout: Stored, pixel_nm: float | None = None) -> pb.DescribeLayoutResponse:
        stored = self.upload(layout, pixel_nm)
        request = pb.DescribeLayoutRequest(layout_id=stored.layout_id, cell=stored.cell, image_pixel_nm=pixel_nm)
        return self._call(lambda: self.stub.DescribeLayout(request, timeout=self._timeout_s))

    def catalogue(self) -> pb.GetCatalogueResponse:
        """The nodes and the models."""
        return self._call(lambda: self.stub.GetCatalogue(pb.GetCatalogueRequest(), timeout=self._timeout_s))

    def upload(self, layout: Stored, pixel_nm: float | None = None) -> pb.LayoutSelection:
        """`pixel_nm` is the scale of an array or a picture."""
        if isinstance(layout, pb.LayoutSelection):
            return layout
        if isinstance(layout, Result):
            return self.upload(layout.path) if layout.path and layout.array is None else self._stored_mask(layout.job)
        layout = Layout.of(layout)

        def call() -> pb.UploadLayoutResponse:
            with _opened(layout) as file:
                requests = (pb.UploadLayoutRequest(data=data) for data in file_chunks(file))
                return self.stub.UploadLayout(requests, timeout=self._timeout_s)

        return layout.selection(self._call(call).layout_id, pixel_nm)

    def submit(
        self,
        layout: LayoutLike,
        options: Options = DEFAULTS,
        *,
        oasis: bool = False,
        request_id: str | None = None,
        shard: pb.Shard | None = None,
    ) -> pb.Job:
        """Start a job, or one `shard` of it, and return at once. Calls with one `request_id` make one job."""
        file_format = pb.FILE_FORMAT_OASIS if oasis else pb.FILE_FORMAT_GDSII
        spec = options.spec(self.upload(layout, options.pixel_nm), file_format)
        spec.MergeFrom(pb.JobSpec(shard=shard))
        request = pb.StartJobRequest(spec=spec, request_id=request_id or uuid.uuid4().hex)
        return self._call(lambda: self.stub.StartJob(request, timeout=self._timeout_s)).job

    def job(self, job_id: str) -> pb.Job:
        return self._call(lambda: self.stub.GetJob(pb.GetJobRequest(job_id=job_id), timeout=self._timeout_s)).job

    def jobs(self) -> list[pb.Job]:
        """Newest first."""
        found: list[pb.Job] = []
        request = pb.ListJobsRequest()
        while True:
            page = self._call(lambda: self.stub.ListJobs(request, timeout=self._timeout_s))
            found += page.jobs
            if not page.next_page_token:
                return found
            request.page_token = page.next_page_token

    def watch(self, job_id: str) -> Iterator[pb.Job]:
        """The job at each change, until it ends. Carries on across a restart of the server."""
        patience_s, lost_at = 0.0, None
        while True:
            try:
                with typed_errors(self.address):
                    for response in self.stub.WatchJob(pb.WatchJobRequest(job_id=job_id)):
                        patience_s, lost_at = self._reconnect_s, None
                        yield response.job
                return
            except (UnavailableError, BusyError, CancelledError):
                lost_at = lost_at or time.monotonic()
                if time.monotonic() - lost_at > max(patience_s, _MAX_BACKOFF_S):
                    raise
                time.sleep(0.25)

    def wait(self, job_id: str, on_progress: Progress | None = None) -> pb.Job:
        """The job once it has succeeded. If it ends otherwise, raises what ended it."""
        for job in self.watch(job_id):
            if on_progress:
                on_progress(job)
        return require_success(job)

    def cancel(self, job_id: str) -> pb.Job:
        return self._call(lambda: self.stub.CancelJob(pb.CancelJobRequest(job_id=job_id), timeout=self._timeout_s)).job

    def delete(self, job_id: str) -> None:
        self._call(lambda: self.stub.DeleteJob(pb.DeleteJobRequest(job_id=job_id), timeout=self._timeout_s))

    def download(self, job_id: str, output: StrPath) -> None:
        """`output` appears only once the whole mask has come, with the right checksum."""
        job = self.job(job_id)
        written = job.spec.mask.format or pb.FILE_FORMAT_GDSII
        _output_suffix(output, None, [suffix for suffix, kind in POLYGON_FORMATS.items() if kind == written])

        def call() -> None:
            digest = hashlib.sha256()
            with _polygon_file(output) as file:
                for response in self.stub.DownloadMask(pb.DownloadMaskRequest(job_id=job_id), timeout=self._timeout_s):
                    digest.update(response.data)
                    file.write(response.data)
                if digest.hexdigest() != job.mask.sha256:
                    raise HalolithError(f"the stored mask of job {job_id} is damaged: run the job again")

        self._call(call)

    def _array_extent(self, job: pb.Job, layout: Layout) -> geometry_pb2.BoxNm:
        """The region or period where there is one, a picture's own frame, and else the whole grid."""
        plan, source = job.plan, job.spec.layout
        if plan.HasField("clip"):
            return plan.clip
        if layout.name == "array" or suffix_of(layout.name) in IMAGE_SUFFIXES:
            return self.info(source, plan.pixel_nm).extent
        x0, y0 = (spans[0].core_start_px * plan.pixel_nm for spans in (plan.columns, plan.rows))
        x1, y1 = (spans[-1].core_stop_px * plan.pixel_nm for spans in (plan.columns, plan.rows))
        return geometry_pb2.BoxNm(left_nm=x0, bottom_nm=y0, right_nm=x1, top_nm=y1)

    def _stored_mask(self, job: pb.Job) -> pb.LayoutSelection:
        """A job's mask, as a layout on the server."""
        with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
            self.download(job.job_id, path := Path(folder, "mask.gds"))
            return self.upload(path)

    def _call(self, call: Callable[[], T]) -> T:
        """Every call is safe to repeat. gRPC's own retries are no use here: they skip large requests."""
        for attempt in range(self._retries):
            with suppress(UnavailableError, BusyError), typed_errors(self.address):
                return call()
            time.sleep(min(0.1 * 2**attempt, _MAX_BACKOFF_S))
        with typed_errors(self.address):
            return call()


def optimize(layout: LayoutLike, output: StrPath | None = None, options: Options = DEFAULTS) -> Result:
    """`Client.optimize` on this machine, with no set-up."""
    with Client() as client:
        return client.optimize(layout, output, options)


def evaluate(target: LayoutLike, mask: LayoutLike | Result, options: Options = DEFAULTS) -> Evaluation:
    """`Client.evaluate` on this machine, with no set-up."""
    with Client() as client:
        return client.evaluate(target, mask, options)


def require_success(job: pb.Job) -> pb.Job:
    """Raise what ended a job, unless it succeeded."""
    if job.state == pb.JOB_STATE_FAILED:
        raise error_named(job.error.status, job.error.message, job.error.field)
    if job.state != pb.JOB_STATE_SUCCEEDED:
        raise CancelledError(f"job {job.job_id} was stopped before it finished: run it again to go on from there")
    return job


def _gauges(gauges: StrPath | Sequence[Gauge]) -> Sequence[Gauge]:
    return read_gauges(gauges) if isinstance(gauges, str | os.PathLike) else gauges


def _after_progress(responses: Iterator[Response], on_progress: StepProgress | None) -> Response:
    while (response := next(responses)).HasField("progress"):
        if on_progress:
            on_progress(response.progress)
    return response


def _opened(layout: Layout) -> IO[bytes]:
    if isinstance(layout.source, str | os.PathLike):
        return open_input(layout.source)
    array = np.asarray(layout.source)
    require(array.dtype.kind in "buif", "layout", "a layout is a path, or an array of real numbers")
    np.save(file := io.BytesIO(), array)
    file.seek(0)
    return file


def _output_suffix(output: StrPath, layout: Layout | None, allowed: Iterable[str]) -> str:
    suffix, allowed = suffix_of(output), list(allowed)
    zipped_image = _is_zipped(output) and suffix in IMAGE_SUFFIXES
    require(suffix in allowed and not zipped_image, "output", f"{output} must end in one of {', '.join(allowed)}")
    require_writable(output, inputs=[layout.source] if layout and isinstance(layout.source, str | os.PathLike) else [])
    return suffix


def _is_zipped(path: StrPath) -> bool:
    return Path(path).suffix.lower() == ".gz"


@contextmanager
def _polygon_file(path: StrPath) -> Iterator[IO[bytes] | gzip.GzipFile]:
    with atomic_write(path) as file, ExitStack() as stack:
        yield stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)) if _is_zipped(path) else file
