"""How results draw themselves in a notebook."""

from __future__ import annotations

from contextlib import suppress

from halolith.errors import HalolithError
from halolith.report import drawing
from halolith.report.markup import figure, table, text, verdict_box
from halolith.results import Evaluation, Result
from halolith.v1.geometry_pb2 import BoxNm
from halolith.wire import Raster

_PREVIEW_PX = 1000


def result_html(result: Result) -> str:
    job = result.job
    summary = f"{job.spec.model.name} on {job.plan.node.name}: {job.mask.polygons:,} polygons in {result.seconds:.1f} s"
    verdict = verdict_box(result.verdict) if result.verdict else ""
    with suppress(HalolithError):  # the file or the server may be gone by now, and the summary still stands
        return verdict + figure(drawing.coverage(*_preview(result)), summary)
    return verdict + text("p", summary)


def evaluation_html(evaluation: Evaluation) -> str:
    return (
        verdict_box(evaluation.verdict)
        + table(("", "uncorrected", "with the mask"), evaluation.rows())
        + figure(drawing.epe_histogram(evaluation.uncorrected, evaluation.metrics), "Edge placement errors")
        + figure(drawing.epe_map(evaluation.response), "The worst error in each cell")
    )


def _preview(result: Result) -> tuple[Raster, BoxNm]:
    if result.array is not None and result.array_extent is not None:
        return result.array, result.array_extent
    assert result.path is not None
    with result.connect() as client:
        mask = client.upload(result)
        box = result.mask_extent
        return client.rasterise(mask, max(box.right_nm - box.left_nm, box.top_nm - box.bottom_nm) / _PREVIEW_PX), box
