"""Fitting a thick mask's filters for a caller who watches."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait

from halolith.v1 import inference_pb2 as pb
from halolith_services.inference.kernel_cache import edge_filters
from halolith_services.optics.edge_filters import GRATINGS
from halolith_services.process.node import Optics

_REPORT_EVERY_S = 0.5


def solve_stack(optics: Optics) -> Iterator[pb.SolveStackResponse]:
    """How many gratings are solved, until the filters are fitted or found in the cache. Then their errors."""
    solved = [0]
    with ThreadPoolExecutor(1, "halolith-stack") as pool:
        fitting = pool.submit(edge_filters, optics, solved.append)
        while wait([fitting], _REPORT_EVERY_S).not_done:
            yield pb.SolveStackResponse(done=solved[-1], total=GRATINGS)
    rms, largest, thin = fitting.result().errors.tolist()
    fit = pb.StackFit(rms_error=rms, largest_error=largest, thin_rms_error=thin)
    yield pb.SolveStackResponse(done=GRATINGS, total=GRATINGS, fit=fit)
