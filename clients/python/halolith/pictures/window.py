"""Plots of a process window."""

from __future__ import annotations

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from halolith.pictures.drawing import png
from halolith.v1 import analysis_pb2
from halolith.v1 import tiling_pb2 as pb

_MOST_PLACES = 8
_ACROSS = 4


def window_plots(found: pb.WindowAnalysis) -> bytes:
    """The exposure–defocus windows, over the Bossung curves of the places with the least room."""
    places = sorted(found.places, key=lambda one: (one.window.depth_of_focus_nm, one.window.latitude_pct))[
        :_MOST_PLACES
    ]
    rows, columns = math.ceil(len(places) / _ACROSS), min(len(places), _ACROSS)
    figure = Figure((13, 4.5 + 3 * rows), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(4.5, 3 * rows))[:, 0]
    _draw_windows(top.add_subplot(), found, places)
    for index, place in enumerate(places, start=1):
        _draw_bossung(axes := bottom.add_subplot(rows, columns, index), found, place)
    bottom.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    return png(figure, colours=256)


def _draw_windows(axes: Axes, found: pb.WindowAnalysis, places: list[analysis_pb2.PlaceWindow]) -> None:
    foci, common = list(found.foci_nm), found.common
    for index, place in enumerate(places):
        axes.plot(foci, place.window.least_dose, color=f"C{index}", linewidth=1, label=_literal(place.gauge.name))
        axes.plot(foci, place.window.most_dose, color=f"C{index}", linewidth=1)
    least, most = np.array(common.least_dose), np.array(common.most_dose)
    label = f"common to all {found.place_count:,}"
    axes.fill_between(foci, least, most, where=(most > least).tolist(), interpolate=True, color="#b9cfe8", label=label)
    if common.depth_of_focus_nm:
        height = common.best_dose * found.latitude_pct / 100
        corner = (common.best_defocus_nm - common.depth_of_focus_nm / 2, common.best_dose - height / 2)
        label = (
            f"{'≥' * common.depth_is_capped}{common.depth_of_focus_nm:.0f} nm deep at {found.latitude_pct:g}% latitude"
        )
        axes.add_patch(Rectangle(corner, common.depth_of_focus_nm, height, fill=False, linewidth=1.5, label=label))
    axes.set(xlabel="defocus (nm)", ylabel="dose", title=_literal(f"Exposure–defocus windows under {found.node.name}"))
    axes.set_ylim(max(axes.get_ylim()[0], 0.5), min(max(axes.get_ylim()[1], 1), 1.8))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)


def _draw_bossung(axes: Axes, found: pb.WindowAnalysis, place: analysis_pb2.PlaceWindow) -> None:
    widths_nm = np.ma.masked_equal(np.reshape(place.width_nm, (len(found.foci_nm), -1)), 0)
    axes.axhspan(
        *(place.gauge.drawn_nm + way * 2 * place.tolerance_nm for way in (-1, 1)), color="#eeeeee", label="tolerance"
    )
    for index, (dose, curve) in enumerate(zip(found.doses, widths_nm.T, strict=True)):
        axes.plot(
            found.foci_nm, curve, ".-", color=colormaps["viridis"](index / len(found.doses)), label=f"dose {dose:g}"
        )
    axes.set(xlabel="defocus (nm)", ylabel="width (nm)")
    axes.set_title(f"{_literal(place.gauge.name)}\nNILS {place.nils:.2f}, MEEF {place.meef:.2f}", fontsize=9)


def _literal(name: str) -> str:
    """matplotlib reads dollars as mathematics, and leaves out of a legend what begins with an underscore."""
    return " " * name.startswith("_") + name[:60].replace("$", r"\$")
