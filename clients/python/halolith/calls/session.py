"""A connection to a tiling server: its uploads, its jobs, and trying again."""

from __future__ import annotations

import gzip
import hashlib
import io
import os
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self, TypeVar, cast

import numpy as np

from halolith.calls.embedded import private_servers
from halolith.contract.channel import open_channel
from halolith.contract.credentials import Credentials
from halolith.contract.status import error_named, typed_errors
from halolith.contract.wire import file_chunks
from halolith.errors import BusyError, CancelledError, HalolithError, InputError, UnavailableError, require
from halolith.files import StrPath, atomic_write, open_input, require_writable, suffix_of
from halolith.formats.cells import cell_file, is_cell
from halolith.formats.images import IMAGE_SUFFIXES
from halolith.options import POLYGON_FORMATS, Layout, LayoutLike, Options
from halolith.outcomes.results import Result
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.tiling_pb2_grpc import TilingServiceStub

T = TypeVar("T")
Response = TypeVar(
    "Response",
    pb.WatchEvaluationResponse,
    pb.WatchPlanningResponse,
    pb.SimulateLayoutResponse,
    pb.CalibrateResponse,
    pb.AnalyseWindowResponse,
    pb.OptimiseSourceResponse,
    pb.DecomposeLayoutResponse,
)

Progress = Callable[[pb.Job], None]
StepProgress = Callable[[pb.Progress], None]
Opener = Callable[[StrPath], AbstractContextManager[IO[bytes]]]
"""Opens a file that appears only if the block ends well."""
Stored = LayoutLike | pb.LayoutSelection | Result
"""A layout, one that has been uploaded, or the mask of a result."""

DEFAULTS = Options()

_MAX_BACKOFF_S = 2.0


class Session:
    """The part of `Client` that its other calls are built on."""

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
        workers: int = 0,
    ) -> None:
        require(not (server and job_dir), "job_dir", "a server keeps jobs in its own folder: leave out the job folder")
        require(not server or device == "auto", "device", "a server chooses its own device: leave the device out")
        require(not server or not workers, "workers", "a server has its own number of workers: leave that out")
        self._timeout_s, self._retries, self._reconnect_s = timeout_s, retries, reconnect_s
        self._server, self._credentials = server, credentials
        with ExitStack() as stack:
            if not server:
                server, credentials = stack.enter_context(private_servers(device.lower(), job_dir, workers))
            self.address = server
            self.stub = TilingServiceStub(stack.enter_context(open_channel(server, credentials)))
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def catalogue(self) -> pb.GetCatalogueResponse:
        """The nodes and the models."""
        return self._call(lambda: self.stub.GetCatalogue(pb.GetCatalogueRequest(), timeout=self._timeout_s))

    def upload(self, layout: Stored, pixel_nm: float | None = None) -> pb.LayoutSelection:
        """`pixel_nm` is the scale of an array or a picture."""
        if isinstance(layout, pb.LayoutSelection):
            return layout
        if isinstance(layout, Result):
            if not layout.path:
                return self._stored_mask(layout.job)
            if layout.array is not None:
                return self.upload(layout.path)
            with open_input(layout.path) as file:
                unchanged = holds_mask(file, layout.path, layout.job)
            require(
                unchanged,
                "mask",
                f"{layout.path} has changed since this result wrote it: to use it as it is, give its path",
            )
            return self.upload(layout.path)
        layout = Layout.of(layout)

        def call() -> pb.UploadLayoutResponse:
            return self.stub.UploadLayout(_upload_requests(_opened(layout)), timeout=self._timeout_s)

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
        spec = self._spec(self.upload(layout, options.pixel_nm), options, file_format)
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
        request = pb.WatchJobRequest(job_id=job_id)
        return (
            one.job
            for one in self._followed(lambda: self.stub.WatchJob(request), UnavailableError, BusyError, CancelledError)
        )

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

    def download(self, job_id: str, output: StrPath, opener: Opener | None = None) -> None:
        """`output` appears only once the whole mask has come, with the right checksum. An `opener` may take a URL."""
        job = self.job(job_id)
        written = job.spec.mask.format or pb.FILE_FORMAT_GDSII
        if opener is None:
            output_suffix(output, None, [suffix for suffix, kind in POLYGON_FORMATS.items() if kind == written])

        def call() -> None:
            digest = hashlib.sha256()
            with polygon_file(output, opener or atomic_write) as file:
                for response in self.stub.DownloadMask(pb.DownloadMaskRequest(job_id=job_id), timeout=self._timeout_s):
                    digest.update(response.data)
                    file.write(response.data)
                if digest.hexdigest() != job.mask.sha256:
                    raise HalolithError(f"the stored mask of job {job_id} is damaged: run the job again")

        self._call(call)

    def _spec(self, layout: pb.LayoutSelection, options: Options, file_format: pb.FileFormat.ValueType) -> pb.JobSpec:
        """A job's message, once its base is uploaded. A base layout's path is read as the layout itself is."""
        spec = options.spec(layout, file_format)
        if options.base_mask is not None:
            spec.base.mask.CopyFrom(self.upload(options.base_mask, options.pixel_nm))
        if options.base_layout is not None:
            earlier = self.upload(options.base_layout, options.pixel_nm)
            spec.base.layout.CopyFrom(earlier if isinstance(options.base_layout, Layout) else spec.layout)
            spec.base.layout.layout_id = earlier.layout_id
            spec.base.layout.ClearField("waived_layer")
        return spec

    def _stored_mask(self, job: pb.Job) -> pb.LayoutSelection:
        """A job's mask, as a layout on the server."""
        with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
            self.download(job.job_id, path := Path(folder, "mask.gds"))
            return self.upload(path)

    def _followed(self, call: Callable[[], Any], *passing: type[HalolithError]) -> Iterator[Any]:
        """The responses of a long call, which is sent again after a `passing` error."""
        patience_s, lost_at = 0.0, None
        while True:
            responses = call()
            try:
                with typed_errors(self.address):
                    for response in responses:
                        patience_s, lost_at = self._reconnect_s, None
                        yield response
                return
            except passing:
                lost_at = lost_at or time.monotonic()
                if time.monotonic() - lost_at > max(patience_s, _MAX_BACKOFF_S):
                    raise
                time.sleep(0.25)
            finally:
                responses.cancel()

    def _call(self, call: Callable[[], T]) -> T:
        """Every call is safe to repeat. gRPC's own retries are no use here: they skip large requests."""
        for attempt in range(self._retries):
            with suppress(UnavailableError, BusyError), typed_errors(self.address):
                return call()
            time.sleep(min(0.1 * 2**attempt, _MAX_BACKOFF_S))
        with typed_errors(self.address):
            return call()


def require_success(job: pb.Job) -> pb.Job:
    """Raise what ended a job, unless it succeeded."""
    if job.state == pb.JOB_STATE_FAILED:
        raise error_named(job.error.status, job.error.message, job.error.field)
    if job.state != pb.JOB_STATE_SUCCEEDED:
        raise CancelledError(f"job {job.job_id} was stopped before it finished: run it again to go on from there")
    return job


def after_progress(responses: Iterator[Response], on_progress: StepProgress | None) -> Response:
    while (response := next(responses)).HasField("progress"):
        if on_progress:
            on_progress(response.progress)
    return response


def output_suffix(output: StrPath, layout: Layout | None, allowed: Iterable[str]) -> str:
    suffix, allowed = suffix_of(output), list(allowed)
    zipped_image = _is_zipped(output) and suffix in IMAGE_SUFFIXES
    require(suffix in allowed and not zipped_image, "output", f"{output} must end in one of {', '.join(allowed)}")
    require_writable(output, inputs=[layout.source] if layout and isinstance(layout.source, str | os.PathLike) else [])
    return suffix


@contextmanager
def polygon_file(path: StrPath, opener: Opener = atomic_write) -> Iterator[IO[bytes] | gzip.GzipFile]:
    with opener(path) as file, ExitStack() as stack:
        yield stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)) if _is_zipped(path) else file


def holds_mask(file: IO[bytes], name: StrPath, job: pb.Job) -> bool:
    digest = hashlib.sha256()
    with suppress(gzip.BadGzipFile, EOFError, zlib.error):
        for data in file_chunks(cast(IO[bytes], gzip.open(file)) if _is_zipped(name) else file):  # noqa: SIM115
            digest.update(data)
    return digest.hexdigest() == job.mask.sha256


def _opened(layout: Layout) -> IO[bytes]:
    if isinstance(layout.source, str | os.PathLike):
        return open_input(layout.source)
    if is_cell(layout.source):
        return io.BytesIO(cell_file(layout.source))
    try:
        array = np.asarray(layout.source)
    except (RuntimeError, TypeError, ValueError):  # a tensor that needs a gradient, or lies on a GPU, or ragged lists
        raise InputError("this is no plain array: of a tensor, give `tensor.detach().cpu()`", "layout") from None
    require(array.dtype.kind in "buif", "layout", "a layout is a path, a cell, or an array of real numbers")
    np.save(file := io.BytesIO(), array)
    file.seek(0)
    return file


def _upload_requests(file: IO[bytes]) -> Iterator[pb.UploadLayoutRequest]:
    """A file in chunks. They close it themselves, since gRPC may ask for one after the call has failed."""
    with file:
        yield from (pb.UploadLayoutRequest(data=data) for data in file_chunks(file))


def _is_zipped(path: StrPath) -> bool:
    return Path(path).suffix.lower() == ".gz"
