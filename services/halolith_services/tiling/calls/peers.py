"""The calls that tiling makes on the other two services."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

from halolith.contract.outline import Outline
from halolith.contract.status import typed_errors
from halolith.contract.wire import Raster, raster_chunks, read_raster
from halolith.v1 import halo_pb2, inference_pb2, process_pb2
from halolith.v1.halo_pb2_grpc import HaloPlannerServiceStub
from halolith.v1.inference_pb2_grpc import InferenceServiceStub
from halolith_services.process.messages import node_message
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.keys import SOURCE_DIGEST
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.logs import job_metadata, notice
from halolith_services.runtime.machine import usable_cores
from halolith_services.tiling.calls.replicas import Connect, Offer, Replicas, ServerKind, answer_to
from halolith_services.tiling.tiles.parallel import OnProgress

_QUICK_S = 60
_PLANNER_WAIT_S = 10


def _offer(stub: InferenceServiceStub, timeout_s: float) -> Offer:
    answer = stub.ListModels(inference_pb2.ListModelsRequest(), timeout=timeout_s)
    return Offer(answer.capacity_tiles, [info.name for info in answer.models], answer)


_INFERENCE: ServerKind[InferenceServiceStub] = ServerKind("inference server", InferenceServiceStub, _offer, silence_s=3)


class Peers:
    """The halo planner and the pool of inference servers, as one tiler reaches them."""

    def __init__(
        self, halo: str, inference: Sequence[str], connect: Connect, patience_s: float, limits: Limits
    ) -> None:
        self._halo_address = halo
        self._halo_channel = connect(halo, halo)
        self._halo = HaloPlannerServiceStub(self._halo_channel)
        self._cores = usable_cores()
        self.max_values = 4 * limits.window_px**2
        self.replicas = Replicas(_INFERENCE, inference, connect, patience_s)

    def imaging_at_once(self) -> int:
        """How many windows to image at once. Most of that work is the tiler's, so more replicas do not add to it."""
        return min(self.replicas.capacity(None), self._cores + 1)

    def close(self) -> None:
        """Close every channel."""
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

    def source_digest(self) -> str:
        """That of the inference servers. While they differ, as in an upgrade, this tiler's own goes first."""
        offered = {offer.answer.source_digest for offer in self.replicas.offers()}
        return SOURCE_DIGEST if SOURCE_DIGEST in offered else min(offered)

    def nodes(self) -> Sequence[process_pb2.ProcessNode]:
        """The planner's built-in nodes."""
        with typed_errors(self._halo_address):
            return self._halo.ListNodes(halo_pb2.ListNodesRequest(), timeout=_PLANNER_WAIT_S).nodes

    def plan(self, request: halo_pb2.PlanTilesRequest) -> halo_pb2.Plan:
        """The planner's halo and tiles for a request."""
        with typed_errors(self._halo_address):
            return self._halo.PlanTiles(request, timeout=_PLANNER_WAIT_S, metadata=job_metadata()).plan

    def describe(
        self, request: inference_pb2.DescribeModelRequest, cancellation: Cancellation
    ) -> inference_pb2.DescribeModelResponse:
        """What a tiler must know about a model, from any server that runs it."""

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> inference_pb2.DescribeModelResponse:
            return answer_to(stub.DescribeModel.future(request, timeout=_QUICK_S, metadata=job_metadata()), attempt)

        return self.replicas.call(request.model.name, call, cancellation, quick=True)

    def solve_stack(self, node: ProcessNodeConfig, on_progress: OnProgress, cancellation: Cancellation) -> None:
        """Have a thick mask's filters fitted, and give notice of how well they fit. A thin mask needs nothing."""

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> inference_pb2.SolveStackResponse:
            choice = process_pb2.NodeChoice(custom=node_message(node))
            responses = stub.SolveStack(inference_pb2.SolveStackRequest(node=choice), metadata=job_metadata())
            with attempt.calling(responses.cancel):
                while not (response := next(responses)).HasField("fit"):
                    on_progress("solving the mask stack", response.done, response.total)
            return response

        if node.mask.stack:
            fit = (solved := self.replicas.call(None, call, cancellation)).fit
            notice(
                f"the mask is thick: its filters fit {solved.total} rigorously solved gratings to {fit.rms_error:.1%} "
                f"rms of a clear field's amplitude, and {fit.largest_error:.1%} at worst; "
                f"a thin mask would leave {fit.thin_rms_error:.1%} rms"
            )

    def kernels(
        self, request: inference_pb2.BuildKernelsRequest, cancellation: Cancellation
    ) -> process_pb2.KernelTable:
        """A node's coherent kernels at one focus."""

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> process_pb2.KernelTable:
            return answer_to(stub.BuildKernels.future(request), attempt).table

        return self.replicas.call(None, call, cancellation)

    def image_by_source(self, requests: list[inference_pb2.ImageBySourceRequest], cancellation: Cancellation) -> Raster:
        """The table `[cell, probe]` that one ImageBySource stream asks for."""

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> Raster:
            responses = stub.ImageBySource(iter(requests))
            with attempt.calling(responses.cancel):
                return read_raster(iter([response.table for response in responses]), "table", self.max_values)[0]

        return self.replicas.call(None, call, cancellation)

    def correct(
        self, requests: list[inference_pb2.CorrectTileRequest], cancellation: Cancellation
    ) -> list[inference_pb2.CorrectTileResponse]:
        """The answer to one CorrectTile stream, from any replica of the model that it names."""

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> list[inference_pb2.CorrectTileResponse]:
            responses = stub.CorrectTile(iter(requests), metadata=job_metadata())
            with attempt.calling(responses.cancel):
                return list(responses)

        return self.replicas.call(requests[0].header.model.name, call, cancellation, short=requests[0].header.mend)

    def simulate(
        self, header: inference_pb2.SimulateTileHeader, mask: Raster | Outline, cancellation: Cancellation
    ) -> Raster:
        """The aerial images `[focus, y, x]` that a header asks for."""
        if isinstance(mask, Outline):
            rest = [inference_pb2.SimulateTileRequest(outline=chunk) for chunk in mask.chunks()]
        else:
            rest = [inference_pb2.SimulateTileRequest(mask=chunk) for chunk in raster_chunks(mask)]
        first = inference_pb2.SimulateTileRequest(header=header)
        first.header.outline_chunks = len(rest) * isinstance(mask, Outline)

        def call(stub: InferenceServiceStub, attempt: Cancellation) -> Raster:
            responses = stub.SimulateTile(chain([first], rest))
            with attempt.calling(responses.cancel):
                return read_raster(iter([response.aerial for response in responses]), "aerial", self.max_values)

        return self.replicas.call(None, call, cancellation, short=True)
