"""What calibration and process-window analysis give back."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from pathlib import Path

from halolith.extras import require_extra
from halolith.files import StrPath, atomic_write
from halolith.formats.node_files import write_node_file
from halolith.formats.sheets import write_sheet
from halolith.v1 import analysis_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb


@dataclass(frozen=True)
class Calibration:
    """A fitted node, which `Options(node=...)` takes as it is, and how far to trust it."""

    response: pb.Calibration

    @property
    def node(self) -> process_pb2.ProcessNode:
        return self.response.node

    @property
    def outliers(self) -> list[analysis_pb2.Residual]:
        """The gauges that were left out of the fit, and the prints of which parts were. The worst come first."""
        return sorted((one for one in self.response.residuals if one.outliers), key=lambda one: -abs(one.error_nm))

    def value_rows(self) -> list[tuple[str, str, str, str]]:
        """Each key, its start, its fitted value, and its 95% uncertainty."""
        measured = self.response.HasField("after")
        return [
            (
                one.key,
                f"{one.start:g}",
                f"{one.value:g}",
                f"± {one.uncertainty:g}" if one.HasField("uncertainty") else "not fixed" * measured,
            )
            for one in self.response.values
        ]

    def error_rows(self) -> list[tuple[str, str, str]]:
        """For the start, the fit and held-out data: the mean and rms error in nm, less the outliers."""
        found = self.response
        errors = (("starting node", found.before), ("fitted node", found.after), ("on held-out data", found.held_out))
        return [(name, f"{one.mean_abs_nm:.2f}", f"{one.rms_nm:.2f}") for name, one in errors if one.count]

    def outlier_rows(self) -> list[tuple[str, str, str]]:
        """Each name, its place, and what is wrong."""

        def fault(one: analysis_pb2.Residual) -> str:
            if not one.HasField("gauge"):
                return f"{one.outliers:,} of {one.count:,} points; the worst is here"
            gauge = one.gauge
            return f"model {one.error_nm:+.1f} nm off, at dose {gauge.dose or 1:g}, defocus {gauge.defocus_nm:g} nm"

        return [(one.name, f"{one.x_nm / 1000:.3f}, {one.y_nm / 1000:.3f} µm", fault(one)) for one in self.outliers]

    def write_node(self, path: StrPath) -> None:
        fitted = ", ".join(f"{key} {uncertainty}".strip() for key, _, _, uncertainty in self.value_rows())
        errors = "".join(f"\nMean error, {name}: {mean} nm." for name, mean, _ in self.error_rows()[1:])
        named = process_pb2.ProcessNode()
        named.CopyFrom(self.node)
        named.name = Path(path).stem
        write_node_file(path, named, f"Fitted by halolith calibrate: {fitted}.{errors}")

    def write_report(self, path: StrPath) -> None:
        require_extra("pictures", "matplotlib")
        from halolith.pictures.calibration import calibration_page

        page = calibration_page(self.response, self.value_rows(), self.error_rows(), self.outlier_rows())
        with atomic_write(path) as file:
            file.write(page.encode(errors="replace"))


@dataclass(frozen=True)
class WindowAnalysis:
    """How a mask prints through focus and dose."""

    response: pb.WindowAnalysis

    @property
    def common(self) -> analysis_pb2.DoseWindow:
        return self.response.common

    def rows(self) -> list[tuple[str, ...]]:
        """Each place's name, intended and printed width, NILS, MEEF, latitude and depth of focus. Then all together."""

        def window(one: analysis_pb2.DoseWindow) -> tuple[str, str]:
            return f"{one.latitude_pct:.1f}", f"{'≥' * one.depth_is_capped}{one.depth_of_focus_nm:.0f}"

        rows: list[tuple[str, ...]] = []
        for place in self.response.places:
            printed_nm = place.width_nm[len(place.width_nm) // 2]
            widths = (f"{place.gauge.drawn_nm:.1f}", f"{printed_nm:.1f}" if printed_nm else "lost")
            rows.append((place.gauge.name, *widths, f"{place.nils:.2f}", f"{place.meef:.2f}", *window(place.window)))
        return [*rows, (f"all {self.response.place_count:,} together", "", "", "", "", *window(self.common))]

    def write_csv(self, path: StrPath) -> None:
        """A row for each place, focus and dose. The last rows are of the common window, and have no width."""
        found = self.response
        heads = ("name", "defocus_nm", "dose", "width_nm", "drawn_nm", "nils", "meef")
        heads_of_window = ("least_dose", "most_dose", "latitude_pct", "depth_of_focus_nm")

        def window(one: analysis_pb2.DoseWindow, focus: int) -> list[float]:
            return [
                round(v, 4)
                for v in (one.least_dose[focus], one.most_dose[focus], one.latitude_pct, one.depth_of_focus_nm)
            ]

        rows: list[list[str | float | None]] = []
        for place in found.places:
            conditions = product(enumerate(found.foci_nm), found.doses)
            own = [round(value, 3) for value in (place.gauge.drawn_nm, place.nils, place.meef)]
            for ((index, focus_nm), dose), width_nm in zip(conditions, place.width_nm, strict=True):
                rows.append(
                    [place.gauge.name, focus_nm, dose, round(width_nm, 3) or None, *own, *window(place.window, index)]
                )
        rows += (["common", nm, *[None] * 5, *window(found.common, index)] for index, nm in enumerate(found.foci_nm))
        write_sheet(path, heads + heads_of_window, rows)

    def write_plots(self, path: StrPath) -> None:
        """As PNG."""
        with atomic_write(path) as file:
            file.write(self._repr_png_())

    def _repr_png_(self) -> bytes:
        require_extra("pictures", "matplotlib")
        from halolith.pictures.window import window_plots

        return window_plots(self.response)
