"""TilingService: messages in, messages out."""

from __future__ import annotations

import logging
import math
import threading
from collections import deque
from collections.abc import Iterator
from datetime import timedelta
from functools import partial

import grpc
import numpy as np

from halolith.contract.wire import MAX_RASTER_VALUES, in_chunks, raster_chunks, read_coverage
from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith.v1 import tiling_pb2_grpc
from halolith_services.geometry.boxes import box_from
from halolith_services.geometry.types import BoxNm
from halolith_services.process.messages import chosen_node, node_message
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.config import Config
from halolith_services.runtime.machine import versions
from halolith_services.runtime.server import Service
from halolith_services.runtime.streams import header_of, parts
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.calls.replicas import Connect
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.jobs.decomposing import decompose
from halolith_services.tiling.jobs.estimate import planned
from halolith_services.tiling.jobs.evaluation import evaluate
from halolith_services.tiling.jobs.manager import Jobs
from halolith_services.tiling.jobs.sets import SetRun
from halolith_services.tiling.jobs.simulate import simulate
from halolith_services.tiling.jobs.stitching import stitch_windows
from halolith_services.tiling.jobs.suspects import StartApart, Suspects
from halolith_services.tiling.layouts.library import Library, work_area
from halolith_services.tiling.running.worker import Worker
from halolith_services.tiling.running.workers import StartHelper, Workers
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.grid import plan_request
from halolith_services.tiling.tiles.parallel import reporting

log = logging.getLogger(__name__)

_EXPIRE_EVERY_S = 3600
_TASKS_FOR_A_PROCESS = 2  # much of a task is spent waiting for inference

Context = grpc.ServicerContext


class TilingService(Service, tiling_pb2_grpc.TilingServiceServicer):
    """The tiler. Each call is described in `tiling.proto`. Those that measure a process are added in `metrology`."""

    FULL_NAME = "halolith.v1.TilingService"

    def __init__(
        self,
        config: Config,
        connect: Connect,
        start_helper: StartHelper | None,
        start_apart: StartApart | None,
        only_job: str,
    ) -> None:
        """One that owns its job folder has `start_apart`, which runs a job that may have killed an earlier server.

        The tiler in the process that it starts picks up `only_job`.
        """
        self._config, self._limits, self._only_job = config, config.limits, only_job
        self._store = Store(config.data_dir)
        self._library = Library(self._store, config.limits)
        self._peers = Peers(config.halo, config.inference, connect, config.patience_s, config.limits)
        self._planning = Planning(self._library, self._peers, self._store)
        self._workers = Workers(self._peers, config.tiling_workers, connect, start_helper, config.workers)
        self._suspects = Suspects(self._store, start_apart) if start_apart else None
        self._jobs = Jobs(self._planning, self._store, self._workers, config.limits.queued_jobs, self._suspects)
        self._worker = Worker(self._planning, self._store, self._workers)
        self._draining = threading.Event()

    def register(self, server: grpc.Server) -> None:
        """Add the service to a gRPC server."""
        tiling_pb2_grpc.add_TilingServiceServicer_to_server(self, server)

    def start(self) -> None:
        """Pick up unfinished jobs and begin to expire old ones, if this tiler owns its job folder."""
        if self._suspects or self._only_job:
            self._jobs.pick_up(self._only_job)
        if self._suspects and self._config.keep_days:
            threading.Thread(target=self._keep_expiring, name="halolith-expiry", daemon=True).start()

    def drain(self) -> None:
        """Stop working on jobs, so that the next server can pick them up."""
        self._draining.set()
        self._jobs.interrupt()

    def close(self) -> None:
        """Stop the jobs and the helper processes, and close the channels."""
        self._jobs.close()
        self._workers.close()
        self._peers.close()

    def GetCatalogue(self, request: pb.GetCatalogueRequest, context: Context) -> pb.GetCatalogueResponse:
        """The nodes and models that jobs can use here."""
        if request.HasField("node"):
            return pb.GetCatalogueResponse(nodes=[node_message(chosen_node(request.node))])
        nodes, (models, theirs) = self._peers.nodes(), self._peers.catalogue()
        own = versions("tiling", "klayout", "contourpy", "scipy")
        return pb.GetCatalogueResponse(nodes=nodes, models=models, versions=own | theirs)

    def UploadLayout(self, requests: Iterator[pb.UploadLayoutRequest], context: Context) -> pb.UploadLayoutResponse:
        """Store a layout file, and give its id."""
        return pb.UploadLayoutResponse(layout_id=self._library.upload(request.data for request in requests))

    def DescribeLayout(self, request: pb.DescribeLayoutRequest, context: Context) -> pb.DescribeLayoutResponse:
        """The cells, layers and units of a stored layout."""
        return self._library.describe(request)

    def RasteriseLayout(
        self, request: pb.RasteriseLayoutRequest, context: Context
    ) -> Iterator[pb.RasteriseLayoutResponse]:
        """One area of a stored layout as pixels."""
        shapes, pixel_nm = self._library.mask_or_nothing(request.layout), request.pixel_nm
        box = box_from(request.layout.region) if request.layout.HasField("region") else shapes.extent_nm
        require(
            pixel_nm > 0 and 0 < (box.width() / pixel_nm + 1) * (box.height() / pixel_nm + 1) <= MAX_RASTER_VALUES,
            "pixel_nm",
            f"the picture must have between 1 and {MAX_RASTER_VALUES:,} pixels: choose a region, or a larger pixel",
        )
        height, width = (max(math.ceil(round(side / pixel_nm, 6)), 1) for side in (box.height(), box.width()))
        drawn = shapes.raster(BoxNm(0, 0, width * pixel_nm, height * pixel_nm).moved(box.left, box.bottom), pixel_nm)
        chunks = raster_chunks(np.zeros((height, width), np.float32) if drawn is None else drawn)
        return (pb.RasteriseLayoutResponse(coverage=chunk) for chunk in chunks)

    def ListPolygons(self, request: pb.ListPolygonsRequest, context: Context) -> Iterator[pb.ListPolygonsResponse]:
        """The merged shapes of a stored layout."""
        shapes = self._library.mask(request.layout)
        box = box_from(request.layout.region) if request.layout.HasField("region") else shapes.extent_nm
        return (pb.ListPolygonsResponse(polygons=chunk) for chunk in shapes.without_holes(box).chunks())

    def PlanJob(self, request: pb.PlanJobRequest, context: Context) -> pb.PlanJobResponse:
        """The plan that a job would follow, and what it would cost."""
        return planned(request, self._planning, Cancellation.of_call(context), lambda *_: None)

    def WatchPlanning(self, request: pb.WatchPlanningRequest, context: Context) -> Iterator[pb.WatchPlanningResponse]:
        """The progress of planning, and then the plan."""
        planning = partial(planned, request.planning, self._planning, Cancellation.of_call(context))
        return reporting(
            lambda on_progress: pb.WatchPlanningResponse(planned=planning(on_progress)), pb.WatchPlanningResponse
        )

    def StartJob(self, request: pb.StartJobRequest, context: Context) -> pb.StartJobResponse:
        """Check a job and queue it."""
        return pb.StartJobResponse(
            job=self._jobs.start(request.spec, request.request_id, Cancellation.of_call(context))
        )

    def GetJob(self, request: pb.GetJobRequest, context: Context) -> pb.GetJobResponse:
        """A job as it stands."""
        return pb.GetJobResponse(job=self._jobs.get(request.job_id))

    def ListJobs(self, request: pb.ListJobsRequest, context: Context) -> pb.ListJobsResponse:
        """A page of the stored jobs, newest first."""
        jobs, token = self._jobs.page(min(request.page_size or 100, 1000), request.page_token)
        return pb.ListJobsResponse(jobs=jobs, next_page_token=token)

    def WatchJob(self, request: pb.WatchJobRequest, context: Context) -> Iterator[pb.WatchJobResponse]:
        """A job now, and again at each change until it ends."""
        return (pb.WatchJobResponse(job=job) for job in self._jobs.watch(request.job_id, Cancellation.of_call(context)))

    def CancelJob(self, request: pb.CancelJobRequest, context: Context) -> pb.CancelJobResponse:
        """Stop a job."""
        return pb.CancelJobResponse(job=self._jobs.cancel(request.job_id))

    def DeleteJob(self, request: pb.DeleteJobRequest, context: Context) -> pb.DeleteJobResponse:
        """Stop a job, and remove its record and its mask."""
        self._jobs.delete(request.job_id)
        return pb.DeleteJobResponse()

    def DownloadMask(self, request: pb.DownloadMaskRequest, context: Context) -> Iterator[pb.DownloadMaskResponse]:
        """The mask file of a job that succeeded."""
        return (pb.DownloadMaskResponse(data=data) for data in in_chunks(self._jobs.mask(request.job_id)))

    def Tapeout(self, request: pb.TapeoutRequest, context: Context) -> Iterator[pb.TapeoutResponse]:
        """The jobs of a set of masks, and then the checks between their prints."""
        return SetRun(request, self._planning, self._jobs, self._workers, Cancellation.of_call(context)).responses()

    def DecomposeLayout(
        self, request: pb.DecomposeLayoutRequest, context: Context
    ) -> Iterator[pb.DecomposeLayoutResponse]:
        """A layer's colours, and the conflicts that are left."""
        return decompose(request, self._library, Cancellation.of_call(context))

    def SplitLayout(self, request: pb.SplitLayoutRequest, context: Context) -> Iterator[pb.SplitLayoutResponse]:
        """The plan and every window that holds anything, for a caller with its own corrector."""
        shapes = self._library.shapes(request.layout)
        extent = work_area(shapes, request.layout)
        in_region = request.layout.HasField("region")
        grid = self._planning.grid(
            plan_request(request.node, request.tiling, in_region, extent, request.receptive_field_px)
        )
        yield pb.SplitLayoutResponse(split=pb.Split(plan=grid.plan, layer="{}/{}".format(*shapes.layer)))
        for tile in grid:
            if (window := shapes.raster(grid.box_nm(tile.window), grid.pixel_nm)) is not None:
                yield pb.SplitLayoutResponse(tile=pb.TileIndex(row=tile.row, column=tile.column))
                yield from (pb.SplitLayoutResponse(window=chunk) for chunk in raster_chunks(window))

    def StitchTiles(
        self, requests: Iterator[pb.StitchTilesRequest], context: Context
    ) -> Iterator[pb.StitchTilesResponse]:
        """The mask file of the windows that such a caller sends back."""
        header: pb.StitchTilesHeader = header_of(requests)
        windows = (
            (index, read_coverage(parts(requests, "window"), "window", self._limits.window_px**2))
            for index in parts(requests, "tile")
        )
        return (pb.StitchTilesResponse(data=data) for data in in_chunks(stitch_windows(header, windows, self._limits)))

    def EvaluateMask(self, request: pb.EvaluateMaskRequest, context: Context) -> pb.EvaluateMaskResponse:
        """The scores of any mask against a target."""
        return deque(self.WatchEvaluation(pb.WatchEvaluationRequest(evaluation=request), context), 1)[0].scores

    def WatchEvaluation(
        self, request: pb.WatchEvaluationRequest, context: Context
    ) -> Iterator[pb.WatchEvaluationResponse]:
        """An evaluation's progress, and then its scores."""
        scoring = partial(
            evaluate, request.evaluation, self._planning, self._store, self._workers, Cancellation.of_call(context)
        )
        return reporting(
            lambda on_progress: pb.WatchEvaluationResponse(scores=scoring(on_progress)), pb.WatchEvaluationResponse
        )

    def SimulateLayout(
        self, request: pb.SimulateLayoutRequest, context: Context
    ) -> Iterator[pb.SimulateLayoutResponse]:
        """The aerial image of a layout, and the contours that print."""
        return simulate(request, self._planning, self._workers, Cancellation.of_call(context))

    def ExportKernels(self, request: pb.ExportKernelsRequest, context: Context) -> pb.ExportKernelsResponse:
        """A node's coherent kernels at one focus."""
        return pb.ExportKernelsResponse(table=self._peers.kernels(request.kernels, Cancellation.of_call(context)))

    def DescribeWorker(self, request: pb.DescribeWorkerRequest, context: Context) -> pb.DescribeWorkerResponse:
        """How many tasks this tiler takes from another."""
        return pb.DescribeWorkerResponse(capacity=_TASKS_FOR_A_PROCESS * self._workers.size)

    def RunStep(self, request: pb.RunStepRequest, context: Context) -> pb.RunStepResponse:
        """Run one task for another tiler."""
        return self._worker.run(request, Cancellation.of_call(context))

    def _keep_expiring(self) -> None:
        while not self._draining.is_set():
            try:
                self._jobs.expire(timedelta(days=self._config.keep_days))
            except Exception as error:
                log.warning("old jobs were not removed: %s", error)
            self._draining.wait(_EXPIRE_EVERY_S)
