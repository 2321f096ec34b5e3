"""The page about a source that was found."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from halolith.pictures.drawing import png
from halolith.pictures.markup import PAGE_HEAD, figure, table, text
from halolith.v1 import tiling_pb2 as pb

_COLOURS = ("#9a9a9a", "#2166ac", "#d7301f")

Rows = Sequence[Sequence[str]]


def source_page(
    name: str, found: pb.SourceOptimisation, compared: Mapping[str, pb.TriedSource], rows: Rows, clip_rows: Rows
) -> str:
    """Each source's pupil and process window, with the tables of those and of the clips."""
    title = f"A source for {name} on {found.node.name}"
    method = (
        f"Masks were corrected for {found.trials} sources. Latitude is the range of dose that keeps every edge within "
        f"±{found.tolerance_nm:g} nm at each focus of the node's corners. Depth of focus is at 5% of latitude."
    )
    parts = [
        PAGE_HEAD,
        text("title", f"Halolith: {title}"),
        text("h1", title),
        *(text("strong", f"Warning: {warning}") for warning in found.warnings),
        figure(_pupils(compared), "The pupils. The ring is σ = 1."),
        table(("", *compared), rows, "figures"),
        text("p", method),
        text("h2", "Process windows"),
        figure(_windows(found, compared), "The doses at which every edge is within the tolerance, focus by focus."),
        text("h2", "Clips"),
        table(("box (µm)", "use", *compared), clip_rows, "figures"),
    ]
    return "\n".join(parts)


def _pupils(compared: Mapping[str, pb.TriedSource]) -> bytes:
    page = Figure((3.2 * len(compared), 3.4), layout="constrained")
    for index, (name, one) in enumerate(compared.items(), start=1):
        axes = page.add_subplot(1, len(compared), index, title=name, xlabel="σx", ylabel="σy" * (index == 1))
        cells = np.reshape(one.picture, (math.isqrt(len(one.picture)), -1))
        axes.imshow(cells, "magma", vmin=0, vmax=1, origin="lower", extent=(-1, 1, -1, 1))
        axes.add_patch(Circle((0, 0), 1, fill=False, color="white", linewidth=0.6))
        axes.locator_params(nbins=4)
    return png(page, colours=256)


def _windows(found: pb.SourceOptimisation, compared: Mapping[str, pb.TriedSource]) -> bytes:
    panels = {"fitted": "fitted clips"} | ({"held_out": "clips not fitted"} if found.found.HasField("held_out") else {})
    page, fine_nm = (
        Figure((5 * len(panels), 4), layout="constrained"),
        np.linspace(found.foci_nm[0], found.foci_nm[-1], 201),
    )
    for index, (field, title) in enumerate(panels.items(), start=1):
        axes = page.add_subplot(1, len(panels), index, title=title, xlabel="defocus (nm)", ylabel="dose")
        for (name, one), colour in zip(compared.items(), _COLOURS, strict=True):
            window = getattr(one, field).through_focus
            least, most = (np.interp(fine_nm, found.foci_nm, bound) for bound in (window.least_dose, window.most_dose))
            axes.fill_between(
                fine_nm, least, most, most > least, facecolor=(colour, 0.15), edgecolor=colour, label=name
            )
        axes.set_xlim(fine_nm[0], fine_nm[-1])
    page.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return png(page)
