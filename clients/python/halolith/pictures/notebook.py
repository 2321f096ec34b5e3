"""How results draw themselves in a notebook."""

from __future__ import annotations

from collections.abc import Iterable

from halolith.contract.wire import Raster
from halolith.pictures import drawing
from halolith.pictures.markup import figure, table, text, verdict_box
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.geometry_pb2 import BoxNm
from halolith.verdicts.verdict import Verdict


def job_html(job: pb.Job, seconds: float, preview: tuple[Raster, BoxNm] | None) -> str:
    summary = f"{job.spec.model.name} on {job.plan.node.name}: {job.mask.polygons:,} polygons in {seconds:.1f} s"
    verdict = verdict_box(Verdict(job.verification)) if job.HasField("verification") else ""
    return verdict + (figure(drawing.coverage(*preview), summary) if preview else text("p", summary))


def scores_html(scores: pb.EvaluateMaskResponse, rows: Iterable[tuple[str, str, str]]) -> str:
    return (
        verdict_box(Verdict(scores.metrics))
        + table(("", "uncorrected", "with the mask"), rows)
        + figure(drawing.epe_histogram(scores.uncorrected, scores.metrics), "Edge placement errors")
        + figure(drawing.epe_map(scores), "The worst error in each cell")
    )
