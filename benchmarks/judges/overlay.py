"""Judge how well one printed layer covers another, by Abbe's sum and independently of the product.

    overlay.py INNER.toml INNER_MASK OUTER.toml OUTER_MASK [--overlay-nm F]

The inner layer is taken at its largest (what prints at any corner), and the outer at its smallest (what prints at every
corner). The outer is moved by the overlay error in eight directions. Prints one JSON line: for each inner shape, its
centre in nm and the least percentage of it that is covered, worst first. Etch bias is ignored. The masks may be up to
some 30 λ/NA wide. `overlay.py --check` holds the geometry to closed forms.
"""

from __future__ import annotations

import argparse
import json
import sys
import tomllib
from pathlib import Path

import klayout.db as db
import numpy as np
from scipy import fft, ndimage

from benchmarks.judges.abbe import Scanner
from benchmarks.judges.score import UNIT, read_shapes

PIXEL_NM = 2.5


def prints(node: dict, mask: db.Region, corner_nm: tuple[float, float], size: int) -> list[np.ndarray]:
    """What prints at nominal and at each corner, on `size` x `size` pixels."""
    scanner = Scanner(node, mask, (size * PIXEL_NM,) * 2)
    corners = [(1.0, 0.0), *((c.get("dose", 1.0), c.get("defocus_nm", 0.0)) for c in node.get("corners", []))]
    images = {focus: scanner.image(focus) for focus in {focus for _, focus in corners}}
    return [scanner.printed(images[focus], corner_nm, size, dose) for dose, focus in corners]


def covered(inner: np.ndarray, outer: np.ndarray, overlay_px: float) -> list[tuple[float, float, float]]:
    """For each piece of `inner`: the least percentage that `outer` covers under any shift, and its centre in pixels."""
    labels, _ = ndimage.label(inner)
    rows, columns = np.nonzero(labels)
    which, outer = labels[rows, columns] - 1, outer.astype(np.float32)
    area = np.bincount(which)
    shifts = overlay_px * np.exp(0.25j * np.pi * np.arange(8))
    under = [ndimage.map_coordinates(outer, [rows + by.imag, columns + by.real], order=1) for by in shifts]
    least = np.min([np.bincount(which, one) for one in under], 0)
    return sorted(
        zip(
            100 * least / area,
            np.bincount(which, columns + 0.5) / area,
            np.bincount(which, rows + 0.5) / area,
            strict=True,
        )
    )


def judge(inner_node: dict, inner: db.Region, outer_node: dict, outer: db.Region, overlay_nm: float) -> list[dict]:
    box = inner.bbox() + outer.bbox()
    margin_nm = 10 * max(node["wavelength_nm"] / node["numerical_aperture"] for node in (inner_node, outer_node))
    size = fft.next_fast_len(round((max(box.width(), box.height()) / UNIT + margin_nm) / PIXEL_NM))
    left, bottom = (v / UNIT - size * PIXEL_NM / 2 for v in (box.center().x, box.center().y))
    largest = np.any(prints(inner_node, inner, (left, bottom), size), 0)
    smallest = np.all(prints(outer_node, outer, (left, bottom), size), 0)
    return [
        {"x_nm": round(left + x * PIXEL_NM), "y_nm": round(bottom + y * PIXEL_NM), "covered_pct": round(share, 1)}
        for share, x, y in covered(largest, smallest, overlay_nm / PIXEL_NM)
    ]


def check() -> None:
    """A square under a wire as wide as itself, and a disc that touches a straight edge from inside."""
    y, x = np.mgrid[:400, :400] + 0.5
    square, wire = (abs(x - 200) < 50) & (abs(y - 200) < 50), abs(y - 200) < 50
    disc, angle = np.hypot(x - 200, y - 200) < 100, 2 * np.arccos(0.7)
    pairs = [
        (covered(square, wire, 0)[0][0], 100),
        (covered(square, wire, 12.5)[0][0], 87.5),
        (covered(disc, x < 300, 30)[0][0], 100 - 50 * (angle - np.sin(angle)) / np.pi),
    ]
    wrong = [pair for pair in pairs if abs(pair[0] - pair[1]) > 0.1]
    print(f"{len(pairs) - len(wrong)} of {len(pairs)} closed forms hold {wrong or ''}")
    sys.exit(bool(wrong))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("inner_node", "inner_mask", "outer_node", "outer_mask"):
        parser.add_argument(name)
    parser.add_argument("--overlay-nm", type=float, default=0)
    args = parser.parse_args()
    inner, outer = (tomllib.loads(Path(name).read_text()) for name in (args.inner_node, args.outer_node))
    print(json.dumps(judge(inner, read_shapes(args.inner_mask), outer, read_shapes(args.outer_mask), args.overlay_nm)))


if __name__ == "__main__":
    check() if sys.argv[1:] == ["--check"] else main()
