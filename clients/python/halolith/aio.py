"""The SDK for asyncio."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from halolith.calls.session import DEFAULTS, Progress, require_success
from halolith.client import Client
from halolith.contract.credentials import Credentials
from halolith.errors import CancelledError, HalolithError
from halolith.files import StrPath
from halolith.options import LayoutLike, Options
from halolith.outcomes.results import Result
from halolith.v1 import tiling_pb2 as pb

P = ParamSpec("P")
T = TypeVar("T")


def _in_thread(call: Callable[[], T]) -> asyncio.Future[T]:
    """A thread of its own: asyncio's small pool would queue quick calls behind jobs that take hours."""
    result: Future[T] = Future()
    result.set_running_or_notify_cancel()

    def run() -> None:
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, name="halolith-aio", daemon=True).start()
    return asyncio.wrap_future(result)


def _awaitable(
    method: Callable[Concatenate[Client, P], T],
) -> Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]:
    @wraps(method)
    async def call(self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await _in_thread(lambda: method(self.blocking, *args, **kwargs))

    return call


class AsyncClient:
    """`Client`, with every call awaitable. Progress callbacks run on the event loop."""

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
        self.blocking = Client(
            server,
            credentials=credentials,
            device=device,
            job_dir=job_dir,
            timeout_s=timeout_s,
            retries=retries,
            reconnect_s=reconnect_s,
            workers=workers,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    close = _awaitable(Client.close)
    plan = _awaitable(Client.plan)
    tapeout = _awaitable(Client.tapeout)
    evaluate = _awaitable(Client.evaluate)
    report = _awaitable(Client.report)
    simulate = _awaitable(Client.simulate)
    write_contours = _awaitable(Client.write_contours)
    window = _awaitable(Client.window)
    calibrate = _awaitable(Client.calibrate)
    smo = _awaitable(Client.smo)
    decompose = _awaitable(Client.decompose)
    contours = _awaitable(Client.contours)
    draw_gauges = _awaitable(Client.draw_gauges)
    node = _awaitable(Client.node)
    export_kernels = _awaitable(Client.export_kernels)
    rasterise = _awaitable(Client.rasterise)
    polygons_um = _awaitable(Client.polygons_um)
    info = _awaitable(Client.info)
    catalogue = _awaitable(Client.catalogue)
    upload = _awaitable(Client.upload)
    submit = _awaitable(Client.submit)
    job = _awaitable(Client.job)
    jobs = _awaitable(Client.jobs)
    cancel = _awaitable(Client.cancel)
    delete = _awaitable(Client.delete)
    download = _awaitable(Client.download)

    async def optimize(
        self,
        layout: LayoutLike,
        output: StrPath | None = None,
        options: Options = DEFAULTS,
        on_progress: Progress | None = None,
    ) -> Result:
        """As `Client.optimize`. Cancelling the task cancels the job."""
        loop, abandoned, job_ids = asyncio.get_running_loop(), threading.Event(), set[str]()

        def relay(job: pb.Job) -> None:
            job_ids.add(job.job_id)
            if abandoned.is_set():
                raise CancelledError("the task was cancelled")
            if on_progress:
                loop.call_soon_threadsafe(on_progress, job)

        try:
            return await _in_thread(lambda: self.blocking.optimize(layout, output, options, relay))
        except asyncio.CancelledError:
            abandoned.set()
            for job_id in list(job_ids):
                with suppress(HalolithError):
                    await self.cancel(job_id)
            raise

    async def watch(self, job_id: str) -> AsyncIterator[pb.Job]:
        states = self.blocking.watch(job_id)
        while job := await _in_thread(lambda: next(states, None)):
            yield job

    async def wait(self, job_id: str, on_progress: Progress | None = None) -> pb.Job:
        async for job in self.watch(job_id):
            if on_progress:
                on_progress(job)
        return require_success(job)
