"""Pictures, as PNG. Figures are made without pyplot, so no state is shared and no screen is needed."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from PIL import Image

from halolith.contract.wire import Raster
from halolith.pictures.view import View
from halolith.v1 import halo_pb2, metrics_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.geometry_pb2 import BoxNm

_MASK, _TARGET, _PRINT, _BAND, _BEFORE = "#b9cfe8", "#1a1a1a", "#d7301f", "#fdae4b", "#9a9a9a"
_MARK, _SECOND = "#8e0ee0", "#2166ac"
_EXPOSURES = (_MASK, "#bfe5b4", "#e8c4ec", "#e6e0a3")
_COLOURS = (_SECOND, "#33a02c", "#b13fc4", "#d9b800")  # their prints
_MAX_GRID_LINES = 64

Marks = Sequence[metrics_pb2.Hotspot | metrics_pb2.Place]


def overlay(*panels: tuple[str, View], inches: float = 4, legend: bool = True, marks: Marks = ()) -> bytes:
    """Titled views side by side: the mask filled, the target and the print as lines, and the PV band.

    The last view gets a ring round each of `marks`.
    """
    left, right, bottom, top = _um(panels[0][1].box)
    height = inches * min(max((top - bottom) / (right - left), 0.3), 1.2)
    figure = Figure((inches * len(panels), height + 0.4 * legend), layout="constrained")
    for index, (title, view) in enumerate(panels, start=1):
        _draw_view(_map_axes(figure, len(panels), index, title), view)
    _ring(figure.axes[-1], marks, 26)
    if legend:
        count = len(panels[-1][1].exposures)
        masks = {f"exposure {at + 1}": _EXPOSURES[at] for at in range(count)} or {"mask": _MASK}
        keys = [Line2D([], [], color=_TARGET), *(Patch(color=ink) for ink in masks.values())]
        keys += [Line2D([], [], color=_PRINT), Patch(color=_BAND)]
        names = ["target", *masks, "print", "PV band"]
        figure.legend(keys, names, loc="outside lower center", ncols=min(len(keys), 4 * len(panels)), frameon=False)
    return png(figure)


def colours(view: View, images: Sequence[tuple[Raster, pb.ImageFrame] | None]) -> bytes:
    """What each exposure prints, in its own colour, under the outline of the target."""
    figure = Figure((7, 7.2), layout="constrained")
    axes, extent = _map_axes(figure), _um(view.box)
    for (image, frame), ink in ((one, ink) for one, ink in zip(images, _COLOURS, strict=False) if one):
        latent = (image - frame.resist_threshold) * (-1 if frame.drawn == process_pb2.DRAWN_ABSORBER else 1)
        if latent.max() > 0:
            axes.contourf(latent, [0, latent.max()], colors=ink, alpha=0.6, origin="lower", extent=_um(frame.extent))
    _outline(axes, view.target, 0.5, view.box, _TARGET)
    axes.set(xlim=extent[:2], ylim=extent[2:], aspect="equal")
    keys = [Patch(color=ink, alpha=0.6, label=f"exposure {at + 1}") for at, ink in enumerate(_COLOURS[: len(images)])]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return png(figure)


def two_prints(first: tuple[str, View], second: tuple[str, View], covering: bool) -> bytes:
    """Two masks' drawings and prints over one place. Each is at its largest, unless it is `covering`."""
    figure = Figure((4.4, 4.8), layout="constrained")
    axes, keys = _map_axes(figure), []
    for (name, view), colour, smallest in ((first, _PRINT, False), (second, _SECOND, covering)):
        _outline(axes, view.target, 0.5, view.box, _BEFORE)
        keys.append(Patch(color=colour, alpha=0.35, label=f"{name} at {'every' if smallest else 'any'} corner"))
        if view.aerial:
            images, frame = view.aerial
            latent = (images - frame.resist_threshold) * (-1 if frame.drawn == process_pb2.DRAWN_ABSORBER else 1)
            if (printed := latent.min(axis=0) if smallest else latent.max(axis=0)).max() > 0:
                where = _um(frame.extent)
                axes.contourf(printed, [0, printed.max()], colors=colour, alpha=0.35, origin="lower", extent=where)
    extent = _um(first[1].box)
    axes.set(xlim=extent[:2], ylim=extent[2:], aspect="equal")
    figure.legend(
        handles=[*keys, Line2D([], [], color=_BEFORE, label="drawn")],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    return png(figure)


def epe_histogram(before: metrics_pb2.Metrics, after: metrics_pb2.Metrics) -> bytes:
    figure = Figure((5.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="edge placement error (nm); the end bins hold all beyond", ylabel="sites")
    for metrics, label, colour in ((before, "uncorrected", _BEFORE), (after, "with the mask", _PRINT)):
        counts = np.array(metrics.epe.counts)
        edges = (np.arange(len(counts) + 1) - len(counts) / 2) * metrics.epe.bin_nm
        axes.stairs(counts, edges, fill=True, color=colour, alpha=0.65, label=label)
    if "epe_over_corners" not in after.not_checked:  # which is what the verdict goes by
        axes.stairs(after.epe_over_corners.counts, edges, color=_TARGET, label="with the mask, at the worst corner")
    for sign in (-1, 1):
        axes.axvline(sign * after.epe_limit_nm, color=_TARGET, linestyle=":", label="limit" if sign > 0 else None)
    axes.set_yscale("symlog", linthresh=1)
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    return png(figure)


def epe_map(scores: pb.EvaluateMaskResponse, plan: halo_pb2.Plan | None = None, marks: Marks = ()) -> bytes:
    """With a plan, its tile grid is drawn over the map."""
    figure, found, extent = Figure((5.4, 4.2), layout="constrained"), scores.epe_map, scores.extent
    worst_nm = np.ma.masked_less(np.reshape(found.worst_nm, (-1, found.columns)), 0)
    left, _, bottom, _ = _um(extent)
    height, width = np.array(worst_nm.shape) * found.cell_nm / 1000
    axes = _map_axes(figure)
    shown = axes.imshow(
        worst_nm,
        "YlOrRd",
        vmin=0,
        vmax=scores.metrics.epe_limit_nm,
        origin="lower",
        extent=(left, left + width, bottom, bottom + height),
    )
    figure.colorbar(shown, label="worst |EPE| (nm)", extend="max")
    axes.set_autoscale_on(False)
    _ring(axes, marks, 12)
    if plan and max(len(plan.columns), len(plan.rows)) <= _MAX_GRID_LINES:
        for spans, line in ((plan.columns, axes.axvline), (plan.rows, axes.axhline)):
            for span in spans[1:]:
                line(span.core_start_px * plan.pixel_nm / 1000, color="#2166ac", linewidth=0.7)
    return png(figure)


def coverage(raster: Raster, box: BoxNm) -> bytes:
    figure = Figure((6, 5), layout="constrained")
    _map_axes(figure).imshow(raster, "Blues", vmin=0, vmax=1.2, origin="lower", extent=_um(box))
    return png(figure)


def aerial(image: Raster, frame: pb.ImageFrame) -> bytes:
    figure, extent = Figure((6, 5), layout="constrained"), _um(frame.extent)
    axes = _map_axes(figure)
    figure.colorbar(axes.imshow(image, "magma", origin="lower", extent=extent), label="intensity")
    _outline(axes, image, frame.resist_threshold, frame.extent, "white")
    return png(figure, colours=256)


def _draw_view(axes: Axes, view: View) -> None:
    extent = _um(view.box)
    if view.exposures:  # they are laid over one another like inks
        passed = (
            1 - (one >= 0.5)[..., None] * (1 - np.array(to_rgb(ink)))
            for one, ink in zip(view.exposures, _EXPOSURES, strict=False)
        )
        axes.imshow(np.prod(list(passed), axis=0), origin="lower", extent=extent)
    else:
        axes.imshow(view.mask, ListedColormap(["white", _MASK]), vmin=0, vmax=1, origin="lower", extent=extent)
    if view.aerial:
        images, frame = view.aerial
        threshold = frame.resist_threshold
        corners = images[1:] if len(images) > 2 else images
        # Positive between the widest print and the narrowest, and smooth through both.
        band = (corners.max(axis=0) - threshold) * (threshold - corners.min(axis=0))
        if band.max() > 0:
            where = _um(frame.extent)
            axes.contourf(band, [0, band.max()], colors=_BAND, origin="lower", extent=where)
            axes.contour(
                band, [0], colors=_BAND, linewidths=1.2, origin="lower", extent=where
            )  # or a thin band is lost
        _outline(axes, images[0], threshold, frame.extent, _PRINT)
    _outline(axes, view.target, 0.5, view.box, _TARGET)
    axes.set(xlim=extent[:2], ylim=extent[2:])


def _ring(axes: Axes, spots: Marks, points: float) -> None:
    x, y = [spot.x_nm / 1000 for spot in spots], [spot.y_nm / 1000 for spot in spots]
    axes.plot(x, y, "o", markersize=points, markerfacecolor="none", markeredgecolor=_MARK, markeredgewidth=1.8)


def _outline(axes: Axes, values: Raster, level: float, box: BoxNm, colour: str) -> None:
    if min(values.shape) > 1 and values.min() < level < values.max():
        axes.contour(values, [level], colors=colour, linewidths=0.7, origin="lower", extent=_um(box))


def _map_axes(figure: Figure, columns: int = 1, index: int = 1, title: str = "") -> Axes:
    axes = figure.add_subplot(1, columns, index, title=title)
    axes.tick_params(labelsize=8)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    axes.set_xlabel("µm", fontsize=8)
    return axes


def _um(box: BoxNm) -> tuple[float, float, float, float]:
    return box.left_nm / 1000, box.right_nm / 1000, box.bottom_nm / 1000, box.top_nm / 1000


def png(figure: Figure, colours: int | None = 128) -> bytes:
    """With a palette of so many `colours`, which makes it a third of the size. None keeps them all."""
    figure.savefig(full := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
    if colours is None:
        return full.getvalue()
    Image.open(full).convert("RGB").quantize(colours, Image.Quantize.MAXCOVERAGE).save(small := io.BytesIO(), "PNG")
    return small.getvalue()
