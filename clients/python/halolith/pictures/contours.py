"""The page about an electron microscope's picture."""

from __future__ import annotations

import io
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from halolith.pictures.drawing import png
from halolith.pictures.markup import PAGE_HEAD, figure, table, text
from halolith.v1 import analysis_pb2


def contours_page(
    title: str,
    fit: analysis_pb2.PictureFit,
    rows: Sequence[Sequence[str]],
    view: analysis_pb2.PictureView,
    design_um: Sequence[NDArray[np.float64]],
) -> str:
    """`rows` are those of its table."""
    parts = [PAGE_HEAD, text("title", f"Halolith: {title}"), text("h1", title)]
    parts += (text("strong", f"Warning: {warning}") for warning in fit.warnings)
    caption = "The design is green. The picture's edges are red where they lie outside it, and blue inside."
    overlay = figure(_overlay(view, design_um, fit.distances.p95_abs_nm), caption)
    return "\n".join([*parts, table(("", ""), rows), overlay, figure(_histogram(view), "All points on the edges.")])


def _overlay(view: analysis_pb2.PictureView, design_um: Sequence[NDArray[np.float64]], most_nm: float) -> bytes:
    box = view.extent
    left, right, bottom, top = (nm / 1000 for nm in (box.left_nm, box.right_nm, box.bottom_nm, box.top_nm))
    drawing = Figure((12, min(max(10.5 * (top - bottom) / (right - left), 3), 14)), layout="compressed")
    axes = drawing.add_subplot(xlabel="x (µm)", ylabel="y (µm)")
    grey = np.asarray(Image.open(io.BytesIO(view.png), formats=["PNG"]))
    axes.imshow(grey, "gray", vmin=0, vmax=255, extent=(left, right, bottom, top))
    edges = {edge for ring in design_um for edge in pairwise(map(tuple, [*ring, ring[0]]))}
    drawn = [edge for edge in edges if edge[::-1] not in edges]  # the cut to a hole is no edge
    axes.add_collection(LineCollection(drawn, colors="#3ddc4a", linewidths=0.7), False)
    x, y, off_nm = np.array(view.x_nm) / 1000, np.array(view.y_nm) / 1000, np.array(view.distance_nm)
    dots = axes.scatter(x, y, 2, off_nm, cmap="coolwarm", vmin=-most_nm, vmax=most_nm, linewidths=0, zorder=3)
    drawing.colorbar(dots, label="outside the design (nm)", extend="both", shrink=0.7)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    return png(drawing, colours=None)


def _histogram(view: analysis_pb2.PictureView) -> bytes:
    drawing = Figure((12, 2.8), layout="constrained")
    axes = drawing.add_subplot(xlabel="outside the design (nm)", ylabel="points", yscale="log")
    axes.hist(np.array(view.distance_nm), 100, color="#2166ac")
    return png(drawing)
