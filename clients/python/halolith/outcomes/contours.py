"""What is found in an electron microscope's picture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from halolith.extras import require_extra
from halolith.files import StrPath, atomic_write
from halolith.v1 import analysis_pb2

_TONES = {
    analysis_pb2.TONE_BRIGHT_SHAPES: "brighter than the ground",
    analysis_pb2.TONE_DARK_SHAPES: "darker than the ground",
    analysis_pb2.TONE_RIMS_ALONE: "told by their rims",
}


@dataclass(frozen=True)
class Contours:
    """Where a picture lies in its design, and how far its edges are from the design's."""

    fit: analysis_pb2.PictureFit
    path: Path | None
    """Of the file of outlines, if one was written."""

    def rows(self) -> list[tuple[str, str]]:
        """The fit and the distances, each with its name."""
        fit, off = self.fit, self.fit.distances
        worst = f"{off.worst_x_nm / 1000:.3f}, {off.worst_y_nm / 1000:.3f} µm"
        return [
            ("centre", f"{fit.centre_x_nm / 1000:.4f}, {fit.centre_y_nm / 1000:.4f} µm"),
            ("turn", f"{fit.turn_deg:+.2f}°"),
            ("pixel", f"{fit.pixel_x_nm:.4g} x {fit.pixel_y_nm:.4g} nm"),
            ("shapes", _TONES.get(fit.tone, "")),
            ("correlation with the design", f"{fit.correlation:.2f}"),
            ("left out, as a data bar or filling", f"{fit.left_out_share:.1%} of the picture"),
            ("distance to the design: mean / 95%", f"{off.mean_abs_nm:.2f} / {off.p95_abs_nm:.2f} nm"),
            ("the worst", f"{off.max_abs_nm:.1f} nm at {worst}"),
            ("edges lie outside the drawn ones by", f"{off.mean_nm:+.2f} nm on average"),
            ("drawn edges with none near", f"{off.unmatched_share:.1%}"),
        ]

    def write_report(
        self, path: StrPath, title: str, view: analysis_pb2.PictureView, design_um: Sequence[NDArray[np.float64]]
    ) -> None:
        """Write one page with the figures, and the outlines over the picture."""
        require_extra("pictures", "matplotlib")
        from halolith.pictures.contours import contours_page

        page = contours_page(title, self.fit, self.rows(), view, design_um)
        with atomic_write(path) as file:
            file.write(page.encode(errors="replace"))
