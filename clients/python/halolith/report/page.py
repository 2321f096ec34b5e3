"""The report: one page that needs nothing else, and whose size does not follow the layout's."""

from __future__ import annotations

import platform
import shlex

import numpy as np

from halolith.calls.layouts import LayoutCalls
from halolith.calls.session import Stored
from halolith.files import StrPath, atomic_write
from halolith.formats.nodes import thin_mask_note
from halolith.options import Layout, LayoutLike, Options
from halolith.outcomes.results import Evaluation, Result
from halolith.pictures import drawing
from halolith.pictures.markup import PAGE_HEAD, figure, table, text, verdict_box
from halolith.report.views import Viewer
from halolith.v1 import metrics_pb2, process_pb2, tiling_pb2
from halolith.verdicts.colours import describe_colours, describe_conflict
from halolith.verdicts.hotspots import PRINT_DEFECTS, describe, places, window_limits, worst
from halolith.verdicts.verdict import mean_nm, p95_nm, worst_nm
from halolith.version import __version__

_HOTSPOTS = 6
_HOTSPOT_RESOLUTIONS = 4
_OVERVIEW_RESOLUTIONS = 18


def write_report(
    path: StrPath,
    client: LayoutCalls,
    target: Layout,
    mask: LayoutLike | Result,
    options: Options,
    evaluation: Evaluation,
) -> None:
    if isinstance(mask, Result):
        result, mask_name = mask, mask.path.name if mask.path else "mask.npy"
    else:
        result, mask_name = None, Layout.of(mask).name
    scaled = "".join(f" {flag}" for flag in (mask.flags() if isinstance(mask, Layout) else ()) if "=" not in flag)
    drawn, written = client.upload(target, options.pixel_nm), client.upload(mask, options.pixel_nm)
    scores, plan = evaluation.response, result.plan if result else None
    tiled = result is not None and not result.job.divided
    viewer = Viewer(client, drawn, written, options, evaluation)
    title = f"{target.name}, cell {scores.cell} → {mask_name}"
    side_nm = _HOTSPOT_RESOLUTIONS * viewer.resolution_nm
    spots = worst(evaluation.metrics.hotspots, _HOTSPOTS, side_nm / 2, evaluation.metrics.worst_sites)

    def close_up(spot: metrics_pb2.Hotspot, caption: str) -> str:
        view = viewer.around(spot.x_nm, spot.y_nm, side_nm, side_nm)
        return figure(drawing.overlay(("", view), legend=False, marks=[spot]), caption)

    parts = [
        PAGE_HEAD,
        text("title", f"Halolith: {title}"),
        text("h1", title),
        verdict_box(evaluation.verdict),
        *(text("strong", f"Warning: {warning}") for warning in (plan.warnings if plan else ())),
        table(("", "uncorrected", "with the mask"), evaluation.rows(), "figures"),
        figure(before_and_after(client, drawn, written, options, evaluation), "The layout, or a busy part of it."),
        *(
            [text("h2", "Colours"), colours_in(viewer, *_overview(evaluation, viewer))]
            if scores.exposure_layers
            else ()
        ),
        *(colours_of(result.job.decomposition) if result and result.job.HasField("decomposition") else ()),
        text("h2", "Edge placement"),
        '<div class="row">',
        figure(drawing.epe_histogram(evaluation.uncorrected, evaluation.metrics), "Positive is outside the target."),
        figure(
            drawing.epe_map(scores, plan if tiled else None, spots),
            "The worst error in each cell. Blue lines are seams; rings are the places below.",
        ),
        "</div>",
        *(_seams(evaluation, result, viewer.resolution_nm) if result and tiled else ()),
        text("h2", "The worst places"),
        '<div class="row">',
        *(close_up(spot, describe(spot)) for spot in spots),
        "</div>",
        text("h2", "What limits the common window"),
        '<div class="row">',
        *(close_up(spot, f"Limited to a {line}") for spot, line in window_limits(evaluation.metrics.window)),
        "</div>",
        text("h2", "To run it again"),
        text("pre", _command(target, mask_name, options, result) + scaled),
        table(("setting", "value"), _settings(evaluation, result)),
        table(("software", "version"), _versions(client)),
    ]
    with atomic_write(path) as file:
        file.write("\n".join(parts).encode(errors="replace"))


def before_and_after(
    client: LayoutCalls, target: Stored, mask: Stored, options: Options, evaluation: Evaluation
) -> bytes:
    """A PNG of how the target prints as drawn, and through the mask. Of a large layout, it shows a part."""
    before, after = (Viewer(client, target, exposed, options, evaluation) for exposed in (target, mask))
    drawn, corrected = (viewer.around(*_overview(evaluation, after)) for viewer in (before, after))
    marks = [at for spot in evaluation.metrics.hotspots if spot.kind in PRINT_DEFECTS for at in places(spot)]
    return drawing.overlay(("uncorrected", drawn), ("corrected", corrected), inches=5.5, marks=marks)


def colours_in(viewer: Viewer, x_nm: float, y_nm: float, width_nm: float, height_nm: float) -> str:
    """A figure of what each exposure prints in some area."""
    view = viewer.around(x_nm, y_nm, width_nm, height_nm)
    return figure(drawing.colours(view, viewer.colours(view)), "What each exposure prints. Stitches show both colours.")


def _overview(evaluation: Evaluation, viewer: Viewer) -> tuple[float, float, float, float]:
    """The middle, the width and the height of the layout, or of a busy part of it."""
    side_nm, margin_nm = _OVERVIEW_RESOLUTIONS * viewer.resolution_nm, 3 * viewer.resolution_nm
    extent = evaluation.response.extent
    sides = [(extent.left_nm, extent.right_nm), (extent.bottom_nm, extent.top_nm)]
    width, height = (min(high - low + margin_nm, side_nm) for low, high in sides)
    x, y = (
        float(np.clip(at, low + (size - margin_nm) / 2, high - (size - margin_nm) / 2))
        for at, (low, high), size in zip(_busiest_nm(evaluation, side_nm), sides, (width, height), strict=True)
    )
    return x, y, width, height


def _busiest_nm(evaluation: Evaluation, side_nm: float) -> tuple[float, float]:
    """The middle of the square that holds the most edge."""
    found, extent = evaluation.response.epe_map, evaluation.response.extent
    has_edge = np.reshape(found.worst_nm, (-1, found.columns)) >= 0
    half = int(side_nm / found.cell_nm / 2)
    counts = np.lib.stride_tricks.sliding_window_view(np.pad(has_edge, half), (2 * half + 1,) * 2).sum((2, 3))
    row, column = np.unravel_index(counts.argmax(), counts.shape)
    return extent.left_nm + (int(column) + 0.5) * found.cell_nm, extent.bottom_nm + (int(row) + 0.5) * found.cell_nm


def colours_of(found: tiling_pb2.Decomposition) -> list[str]:
    """How a layer was shared among its exposures."""
    rows = (
        (at, one.layer, f"{one.shapes:,}", f"{one.area_nm2 / 1e6:,.4g}")
        for at, one in enumerate(found.colours, start=1)
    )
    return [
        *(text("p", line) for line in describe_colours(found)),
        table(("exposure", "layer", "shapes", "area (µm²)"), rows, "figures"),
        *(text("strong", describe_conflict(one)) for one in found.worst_conflicts),
    ]


def _seams(evaluation: Evaluation, result: Result, near_nm: float) -> list[str]:
    plan, scores = result.plan, evaluation.response

    def row(name: str, errors: metrics_pb2.EpeDistribution) -> tuple[str, ...]:
        return name, f"{sum(errors.counts):,}", mean_nm(errors), p95_nm(errors), worst_nm(errors)

    grid = f"{len(plan.columns)} x {len(plan.rows)} tiles of {plan.tile_size_px} px; {plan.provenance}."
    rows = [row(f"within {near_nm:.0f} nm of a seam", scores.epe_at_seams), row("elsewhere", scores.epe_elsewhere)]
    compared = table(("|EPE|", "sites", "mean (nm)", "95% (nm)", "worst (nm)"), rows, "figures")
    seamless = text("p", "No seam runs near an edge of the layout.")
    return [text("h2", "Tiles and seams"), text("p", grid), compared if sum(scores.epe_at_seams.counts) else seamless]


def _command(target: Layout, mask_name: str, options: Options, result: Result | None) -> str:
    files = ("optimize", target.name, "-o", mask_name) if result else ("evaluate", target.name, mask_name)
    return shlex.join(["halolith", *files, *target.flags(), *options.flags()])


def _settings(evaluation: Evaluation, result: Result | None) -> list[tuple[str, object]]:
    node, rules = evaluation.response.node, evaluation.response.node.mask_rules
    kept = evaluation.metrics.print_rules
    corners = "; ".join(f"dose {one.dose:.4g}, defocus {one.defocus_nm:g} nm" for one in node.corners)
    limits = (
        ("width", rules.min_width_nm, "nm"),
        ("space", rules.min_space_nm, "nm"),
        ("area", rules.min_area_nm2, "nm²"),
    )
    rows: list[tuple[str, object]] = [
        ("node", f"{node.name}: λ {node.wavelength_nm:g} nm, NA {node.numerical_aperture:g}"),
        ("drawn shapes", "absorber" if node.mask.drawn == process_pb2.DRAWN_ABSORBER else "clear"),
        ("mask", "thick, by its stack" if node.mask.HasField("stack") else thin_mask_note(node) or "thin"),
        ("resist threshold", f"{node.resist_threshold:g}"),
        ("corners", corners or "none"),
        ("mask rules", ", ".join(f"{name} {value:g} {unit}" for name, value, unit in limits if value) or "none"),
        ("print rules", f"width {kept.min_width_nm:g} nm, space {kept.min_space_nm:g} nm, EPE {kept.max_epe_nm:g} nm"),
    ]
    if result:
        job = result.job
        rows += [
            ("model", job.spec.model.name),
            *((f"model: {key}", value) for key, value in sorted(job.spec.model.settings.items())),
            ("pixel", f"{job.plan.pixel_nm:g} nm"),
            ("time", f"{result.seconds:.1f} s"),
            ("input SHA-256", job.spec.layout.layout_id),
            ("mask SHA-256", job.mask.sha256),
        ]
    return rows


def _versions(client: LayoutCalls) -> list[tuple[str, str]]:
    own = [("halolith (client)", __version__), ("Python (client)", platform.python_version())]
    return own + sorted(client.catalogue().versions.items())
