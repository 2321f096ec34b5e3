"""The page about a calibration."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.figure import Figure

from halolith.formats.node_files import node_toml
from halolith.pictures.drawing import png
from halolith.pictures.markup import PAGE_HEAD, figure, table, text
from halolith.v1 import analysis_pb2
from halolith.v1 import tiling_pb2 as pb


def calibration_page(
    found: pb.Calibration,
    values: Sequence[Sequence[str]],
    errors: Sequence[Sequence[str]],
    outliers: Sequence[Sequence[str]],
) -> str:
    """The last three are rows for its tables."""
    title = f"Calibration of {found.node.name}"
    gauges = [one for one in found.residuals if one.HasField("gauge")]
    prints = [one for one in found.residuals if not one.HasField("gauge")]
    parts = [PAGE_HEAD, text("title", f"Halolith: {title}"), text("h1", title)]
    parts += (text("strong", f"Warning: {warning}") for warning in found.warnings)
    parts.append(table(("key", "start", "fitted", "95% uncertainty"), values, "figures"))
    if errors:
        parts.append(table(("error, less outliers", "mean (nm)", "rms (nm)"), errors, "figures"))
    if gauges:
        parts.append(
            figure(_gauge_errors(gauges), "Model less measurement. A trend shows something that the model lacks.")
        )
    if prints:
        parts.append(figure(_print_errors(prints), "The mean edge error of each print, outliers included."))
    if outliers:
        parts += [text("h2", "Outliers, which were left out of the fit"), table(("name", "place", ""), outliers)]
    return "\n".join([*parts, text("h2", "The fitted node"), text("pre", node_toml(found.node))])


def _gauge_errors(gauges: Sequence[analysis_pb2.Residual]) -> bytes:
    drawing = Figure((12, 3.8), layout="constrained")
    against = (("measured_nm", "measured width (nm)"), ("defocus_nm", "defocus (nm)"), ("dose", "dose"))
    for axes, (field, label) in zip(drawing.subplots(1, 3, sharey=True), against, strict=True):
        for outliers, style, colour in ((0, ".", "#2166ac"), (1, "x", "#d7301f")):
            some = [one for one in gauges if one.outliers == outliers]
            places = [getattr(one.gauge, field) or float(field == "dose") for one in some]
            axes.plot(
                places, [one.error_nm for one in some], style, color=colour, label=("fitted", "outlier")[outliers]
            )
        axes.axhline(0, color="#1a1a1a", linewidth=0.6)
        axes.set_xlabel(label)
    drawing.axes[0].set_ylabel("error (nm)")
    drawing.axes[-1].legend(frameon=False)
    return png(drawing)


def _print_errors(prints: Sequence[analysis_pb2.Residual]) -> bytes:
    drawing = Figure((12, 3.8), layout="constrained")
    axes = drawing.add_subplot(ylabel="mean edge error (nm)")
    axes.bar(range(len(prints)), [one.error_nm for one in prints], color="#2166ac")
    if len(prints) <= 40:
        axes.set_xticks(range(len(prints)), [one.name[:20] for one in prints], rotation=45, parse_math=False)
    return png(drawing)
