"""What the SDK gives back."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from halolith.contract.wire import Raster
from halolith.errors import HalolithError
from halolith.files import StrPath, atomic_write
from halolith.pictures.markers import write_markers
from halolith.v1 import geometry_pb2, halo_pb2, metrics_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.verdict import NOT_CHECKED, Verdict, mean_nm, p95_nm, worst_nm

_PREVIEW_PX = 1000


class Rasteriser(Protocol):
    def rasterise(self, layout: Result, pixel_nm: float) -> Raster: ...


@dataclass(frozen=True)
class Result:
    """A finished correction."""

    job: pb.Job
    seconds: float
    connect: Callable[[], AbstractContextManager[Rasteriser]] = field(repr=False, compare=False)
    """Opens a new client like the one that made this."""
    path: Path | None = None
    """Where the mask was written, if it was."""
    array: Raster | None = None
    """The mask's coverage over the input's area, where no polygon file was asked for."""
    array_extent: geometry_pb2.BoxNm | None = None

    @property
    def plan(self) -> halo_pb2.Plan:
        return self.job.plan

    @property
    def mask_extent(self) -> geometry_pb2.BoxNm:
        """The region or period where there is one, and else the whole grid."""
        return extent_of(self.plan)

    @property
    def verdict(self) -> Verdict | None:
        """On the mask as it was written. None if it was not verified."""
        return Verdict(self.job.verification) if self.job.HasField("verification") else None

    def _repr_html_(self) -> str:
        from halolith.pictures.notebook import job_html

        return job_html(self.job, self.seconds, self._preview())

    def _preview(self) -> tuple[Raster, geometry_pb2.BoxNm] | None:
        if self.array is not None and self.array_extent is not None:
            return self.array, self.array_extent
        box = self.mask_extent
        with suppress(HalolithError), self.connect() as client:  # the file or the server may be gone by now
            return client.rasterise(
                self, max(box.right_nm - box.left_nm, box.top_nm - box.bottom_nm) / _PREVIEW_PX
            ), box
        return None


def extent_of(plan: halo_pb2.Plan) -> geometry_pb2.BoxNm:
    if plan.HasField("clip"):
        return plan.clip
    x0, y0 = (spans[0].core_start_px * plan.pixel_nm for spans in (plan.columns, plan.rows))
    x1, y1 = (spans[-1].core_stop_px * plan.pixel_nm for spans in (plan.columns, plan.rows))
    return geometry_pb2.BoxNm(left_nm=x0, bottom_nm=y0, right_nm=x1, top_nm=y1)


@dataclass(frozen=True)
class Evaluation:
    """A mask's scores, beside those of its target left as drawn."""

    response: pb.EvaluateMaskResponse

    @property
    def metrics(self) -> metrics_pb2.Metrics:
        return self.response.metrics

    @property
    def uncorrected(self) -> metrics_pb2.Metrics:
        return self.response.uncorrected

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.metrics)

    def rows(self) -> list[tuple[str, str, str]]:
        """For a table: each measure's name, then its value uncorrected and with the mask."""
        before, after = _shown(self.uncorrected), _shown(self.metrics)
        return [(name, before[name], after[name]) for name in before]

    def write_markers(self, path: StrPath) -> None:
        """The hotspots and mask-rule violations, as a KLayout marker database (`.lyrdb`)."""
        write_markers(path, self.metrics, self.response.cell)

    def _repr_html_(self) -> str:
        from halolith.pictures.notebook import scores_html

        return scores_html(self.response, self.rows())


def _shown(metrics: metrics_pb2.Metrics) -> dict[str, str]:
    def figures(*fields: str) -> str:
        shown = [NOT_CHECKED if name in metrics.not_checked else f"{getattr(metrics, name):,.0f}" for name in fields]
        return NOT_CHECKED if set(shown) == {NOT_CHECKED} else " / ".join(shown)

    def errors(field: str) -> str:
        found = getattr(metrics, field)
        return (
            NOT_CHECKED if field in metrics.not_checked else f"{mean_nm(found)} / {p95_nm(found)} / {worst_nm(found)}"
        )

    rows = {
        "Opens / shorts / missing shapes": figures("breaks", "bridges", "missing"),
        "Extra prints / pinholes / closed holes": figures("printed_assists", "pinholes", "closed_holes"),
        f"Edges beyond {metrics.epe_limit_nm:g} nm, at any corner": figures("misplaced_edges"),
        f"Strays beyond {metrics.stray_limit_nm:.3g} nm": figures("strays") if metrics.stray_limit_nm else NOT_CHECKED,
        "Pinches / near-shorts / losses to etch": figures("pinches", "near_shorts", "lost_to_etch"),
        "EPE mean / 95% / worst (nm)": errors("epe"),
        "The same at the worst corner": errors("epe_over_corners"),
        f"EPE over {metrics.epe_limit_nm:g} nm ({metrics.epe_sites:,} sites)": figures("epe_violations"),
        f"Common dose latitude, within ±{metrics.window.tolerance_nm:g} nm": f"{metrics.window.latitude_pct:.1f}%"
        if metrics.HasField("window")
        else NOT_CHECKED,
        "L2 (nm²)": figures("l2_nm2"),
        "PV band (nm²)": figures("pvb_nm2"),
        "Width / space / area violations": figures("width_violations", "space_violations", "area_violations"),
        "Shots": figures("shots"),
    }
    if metrics.HasField("waived"):
        rows["Waived faults"] = f"{metrics.waived.faults:,}"
    return rows


@dataclass(frozen=True)
class Simulation:
    """Aerial images `[corner, y, x]`, with dose included."""

    images: Raster
    frame: pb.ImageFrame

    @property
    def aerial(self) -> Raster:
        """The first corner's: by default, nominal."""
        image: Raster = self.images[0]
        return image

    @property
    def extent(self) -> geometry_pb2.BoxNm:
        return self.frame.extent

    def write_picture(self, path: StrPath) -> None:
        """The first image as a PNG, with axes, a colour scale and the contour that prints."""
        with atomic_write(path) as file:
            file.write(self._repr_png_())

    def _repr_png_(self) -> bytes:
        from halolith.pictures.drawing import aerial

        return aerial(self.aerial, self.frame)
