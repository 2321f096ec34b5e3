"""The calls that tiling makes on the other two services."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

from halolith.status import typed_errors
from halolith.v1 import geometry_pb2, halo_pb2, inference_pb2, process_pb2
from halolith.v1.halo_pb2_grpc import HaloPlannerServiceStub
from halolith.v1.inference_pb2_grpc import InferenceServiceStub
from halolith.wire import Raster, raster_chunks, read_raster
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.logs import job_metadata
from halolith_services.runtime.machine import usable_cores
from halolith_services.tiling.calls.orders import Order
from halolith_services.tiling.calls.replicas import Connect, Kind, Offer, Replicas, answer_to

_QUICK_S = 60
_PLANNER_WAIT_S = 10


def _offer(stub: InferenceServiceStub, timeout_s: float) -> Offer:
    answer = stub.ListModels(inference_pb2.ListModelsRequest(), timeout=timeout_s)
    return Offer(answer.capacity_tiles, [info.name for info in answer.models], answer)


_INFERENCE: Kind[InferenceServiceStub] = Kind("inference server", InferenceServiceStub, _offer, silence_s=3)


class Peers:
    def __init__(
        self, halo: str, inference: Sequence[str], connect: Connect, patience_s: float, limits: Limits
    ) -> None:
        self._halo_address = halo
        self._halo_channel = connect(halo, halo)
        self._halo = HaloPlannerServiceStub(self._halo_channel)
        self._cores = usable_cores()
        self._max_values = 4 * limits.window_px**2
        self.replicas = Replicas(_INFERENCE, inference, connect, patience_s)

    def imaging_at_once(self) -> int:
        """Most of the work on an image, and its memory, are the tiler's. So more replicas do not add to this."""
        return min(self.replicas.capacity(None), self._cores + 1)

    def close(self) -> None:
        self._halo_channel.close()
        self.replicas.close()

    def catalogue(self) -> tuple[list[inference_pb2.ModelInfo], dict[str, str]]:
        """The models of every inference server that answers, and the versions of their software."""
        answers = [offer.answer for offer in self.replicas.offers()]
        versions = {
            name: ", ".join(sorted({one.versions[name] for one in answers if name in one.versions}))
            for answer in answers
            for name in answer.versions
        }
        return list({info.name: info for answer in answers for info in answer.models}.values()), versions

    def nodes(self) -> Sequence[process_pb2.ProcessNode]:
        with typed_errors(self._halo_address):
            return self._halo.ListNodes(halo_pb2.ListNodesRequest(), timeout=_PLANNER_WAIT_S).nodes

    def plan(self, request: halo_pb2.PlanTilesRequest) -> halo_pb2.Plan:
        with typed_errors(self._halo_address):
            return self._halo.PlanTiles(request, timeout=_PLANNER_WAIT_S, metadata=job_metadata()).plan

    def describe(
        self, request: inference_pb2.DescribeModelRequest, cancellation: Cancellation
    ) -> inference_pb2.DescribeModelResponse:
        def call(stub: InferenceServiceStub, attempt: Cancellation) -> inference_pb2.DescribeModelResponse:
            return answer_to(stub.DescribeModel.future(request, timeout=_QUICK_S, metadata=job_metadata()), attempt)

        return self.replicas.call(request.model.name, call, cancellation, quick=True)

    def kernels(
        self, request: inference_pb2.BuildKernelsRequest, cancellation: Cancellation
    ) -> process_pb2.KernelTable:
        def call(stub: InferenceServiceStub, attempt: Cancellation) -> process_pb2.KernelTable:
            return answer_to(stub.BuildKernels.future(request), attempt).table

        return self.replicas.call(None, call, cancellation)

    def correct(self, order: Order, cancellation: Cancellation) -> Raster:
        chunks = (response.mask for response in self._responses(order, cancellation))
        return read_raster(chunks, "mask", self._max_values)[0]

    def move(self, order: Order, cancellation: Cancellation) -> geometry_pb2.MovesChunk:
        """All of the chunks in one."""
        whole = geometry_pb2.MovesChunk()
        for response in self._responses(order, cancellation):
            whole.MergeFrom(response.moves)
        return whole

    def _responses(self, order: Order, cancellation: Cancellation) -> list[inference_pb2.CorrectTileResponse]:
        requests = order.requests()

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> list[inference_pb2.CorrectTileResponse]:
            responses = stub.CorrectTile(iter(requests), metadata=job_metadata())
            with attempt.calling(responses.cancel):
                return list(responses)

        return self.replicas.call(order.header.model.name, call, cancellation)

    def simulate(
        self, window: inference_pb2.Window, foci_nm: Sequence[float], mask: Raster, cancellation: Cancellation
    ) -> Raster:
        """`[focus, y, x]`."""
        header = inference_pb2.SimulateTileHeader(window=window, defocus_nm=foci_nm)
        first = inference_pb2.SimulateTileRequest(header=header)
        rest = [inference_pb2.SimulateTileRequest(mask=chunk) for chunk in raster_chunks(mask)]

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> Raster:
            responses = stub.SimulateTile(chain([first], rest))
            with attempt.calling(responses.cancel):
                return read_raster(iter([response.aerial for response in responses]), "aerial", self._max_values)

        return self.replicas.call(None, call, cancellation)
