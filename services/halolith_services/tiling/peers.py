"""The calls that tiling makes on the other two services."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

from halolith.status import typed_errors
from halolith.v1 import halo_pb2, inference_pb2, process_pb2
from halolith.v1.halo_pb2_grpc import HaloPlannerServiceStub
from halolith.v1.inference_pb2_grpc import InferenceServiceStub
from halolith.wire import Raster, raster_chunks, read_raster
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.logs import job_metadata
from halolith_services.runtime.machine import usable_cores
from halolith_services.tiling.cancellation import Cancellation
from halolith_services.tiling.orders import Order
from halolith_services.tiling.replicas import Connect, Replicas

_QUICK_S = 60
_PLANNER_WAIT_S = 10


class Peers:
    def __init__(
        self, halo: str, inference: Sequence[str], connect: Connect, patience_s: float, limits: Limits
    ) -> None:
        self._halo_address = halo
        self._halo_channel = connect(halo, halo)
        self._halo = HaloPlannerServiceStub(self._halo_channel)
        self._max_values = 4 * limits.window_px**2
        self.replicas = Replicas(inference, connect, patience_s)

    def imaging_at_once(self) -> int:
        """Most of the work on an image, and its memory, are the tiler's. So more replicas do not add to this."""
        return min(self.replicas.capacity(None), usable_cores() + 1)

    def close(self) -> None:
        self._halo_channel.close()
        self.replicas.close()

    def nodes(self) -> Sequence[process_pb2.ProcessNode]:
        with typed_errors(self._halo_address):
            return self._halo.ListNodes(halo_pb2.ListNodesRequest(), timeout=_PLANNER_WAIT_S).nodes

    def plan(self, request: halo_pb2.PlanTilesRequest) -> halo_pb2.Plan:
        with typed_errors(self._halo_address):
            return self._halo.PlanTiles(request, timeout=_PLANNER_WAIT_S, metadata=job_metadata()).plan

    def describe(
        self, request: inference_pb2.DescribeModelRequest, cancellation: Cancellation
    ) -> inference_pb2.DescribeModelResponse:
        return self.replicas.call(
            request.model.name,
            lambda stub: stub.DescribeModel(request, timeout=_QUICK_S, metadata=job_metadata()),
            cancellation,
            quick=True,
        )

    def kernels(
        self, request: inference_pb2.BuildKernelsRequest, cancellation: Cancellation
    ) -> process_pb2.KernelTable:
        return self.replicas.call(None, lambda stub: stub.BuildKernels(request), cancellation).table

    def correct(self, order: Order, cancellation: Cancellation) -> Raster:
        requests = order.requests()

        def call(stub: InferenceServiceStub) -> Raster:
            responses = stub.CorrectTile(iter(requests), metadata=job_metadata())
            with cancellation.calling(responses.cancel):
                return read_raster(iter([response.mask for response in responses]), "mask", self._max_values)

        mask: Raster = self.replicas.call(order.header.model.name, call, cancellation)[0]
        return mask

    def simulate(
        self, window: inference_pb2.Window, foci_nm: Sequence[float], mask: Raster, cancellation: Cancellation
    ) -> Raster:
        """`[focus, y, x]`."""
        header = inference_pb2.SimulateTileHeader(window=window, defocus_nm=foci_nm)
        first = inference_pb2.SimulateTileRequest(header=header)
        rest = [inference_pb2.SimulateTileRequest(mask=chunk) for chunk in raster_chunks(mask)]

        def call(stub: InferenceServiceStub) -> Raster:
            responses = stub.SimulateTile(chain([first], rest))
            with cancellation.calling(responses.cancel):
                return read_raster(iter([response.aerial for response in responses]), "aerial", self._max_values)

        return self.replicas.call(None, call, cancellation)
