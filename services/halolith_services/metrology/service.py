"""The calls of TilingService that measure a process: messages in, messages out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.metrology.calibration.gauge_mask import draw_gauges
from halolith_services.metrology.probe import Probe
from halolith_services.metrology.window.analysis import analyse_window
from halolith_services.process.messages import chosen_node
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.service import Context, TilingService
from halolith_services.tiling.tiles.parallel import OnProgress, reporting

T = TypeVar("T")


class MeasuringTiler(TilingService):
    """The tiler as it is served: with calibration, SEM pictures, windows and sources among its calls."""

    def Calibrate(self, request: pb.CalibrateRequest, context: Context) -> Iterator[pb.CalibrateResponse]:
        """A fit's progress, and then the fitted node."""
        from halolith_services.metrology.calibration.calibrate import calibrate  # its libraries are slow to load

        def fit(probe: Probe) -> pb.CalibrateResponse:
            return pb.CalibrateResponse(calibration=calibrate(request, self._library, probe))

        return reporting(self._probing(request.node, fit, context), pb.CalibrateResponse)

    def OptimiseSource(
        self, request: pb.OptimiseSourceRequest, context: Context
    ) -> Iterator[pb.OptimiseSourceResponse]:
        """A search's progress, and then the source that it has found."""
        from halolith_services.metrology.illumination.optimise import optimise_source  # its libraries are slow to load

        def search(probe: Probe) -> pb.OptimiseSourceResponse:
            return pb.OptimiseSourceResponse(optimisation=optimise_source(request, probe, self._jobs))

        return reporting(self._probing(request.spec.node, search, context), pb.OptimiseSourceResponse)

    def FindContours(self, request: pb.FindContoursRequest, context: Context) -> Iterator[pb.FindContoursResponse]:
        """Where a picture lies in its design, and its outlines there."""
        from halolith_services.metrology.sem.contours import find_contours  # its libraries are slow to load

        return find_contours(request, self._library, Cancellation.of_call(context))

    def DrawGauges(self, request: pb.DrawGaugesRequest, context: Context) -> pb.DrawGaugesResponse:
        """A test mask for a node, and the cut lines to measure on its print."""
        return draw_gauges(chosen_node(request.node), request.format)

    def AnalyseWindow(self, request: pb.AnalyseWindowRequest, context: Context) -> Iterator[pb.AnalyseWindowResponse]:
        """An analysis's progress, and then how a mask prints through focus and dose."""

        def analyse(probe: Probe) -> pb.AnalyseWindowResponse:
            return pb.AnalyseWindowResponse(analysis=analyse_window(request, self._library, probe))

        return reporting(self._probing(request.node, analyse, context), pb.AnalyseWindowResponse)

    def _probing(
        self, node: process_pb2.NodeChoice, work: Callable[[Probe], T], context: Context
    ) -> Callable[[OnProgress], T]:
        cancellation = Cancellation.of_call(context)

        def run(on_progress: OnProgress) -> T:
            self._peers.solve_stack(chosen_node(node), on_progress, cancellation)
            return work(Probe(self._planning, on_progress, cancellation))

        return run
