"""Judge a mask under the process in a node file, by Abbe's sum and independently of the product.

    abbe.py NODE.toml TARGET MASK [--period-nm N] [--layer 11/0] [--cell NAME] [--tolerance-nm F] [--focus-nm F]

One periodic window, centred on the target and up to some 60 λ/NA wide. The mask enters by the Fourier series of its
polygons, so there is no pixel, kernel or taper. `docs/optics.md` defines the physics and the keys. Prints one
JSON line: edge placement error (EPE), nominal and at the node's worst corner; opens, shorts, extra prints, holes
lost or gained, loops and strays, at the worst corner; and the exposure latitude that all sites share.
`abbe.py --check` holds this file to closed forms. Needs numpy, scipy and klayout.
"""

# ruff: noqa: E501
from __future__ import annotations

import argparse
import itertools
import json
import math
import sys
import tomllib
from pathlib import Path

import klayout.db as db
import numpy as np
from scipy import fft, ndimage

from benchmarks.judges.score import UNIT, raster, read_shapes

ARF_NM = 193 / 1.35  # λ/NA, which the 40 nm that excuse a corner scale with
SOURCE_STEPS = 31
STRAY = 0.25  # λ/NA
CORNER_TURN = math.radians(30)
FAN = np.radians([0, -30, 30, -60, 60, -90, 90])


def source_points(source: dict, steps: int = SOURCE_STEPS) -> np.ndarray:
    """Rows of σx, σy, weight: a square lattice, each cell weighed by the share of it that is lit."""
    if "points" in source:
        return np.array(source["points"], float)
    outer, fine = source.get("sigma_outer", 1.0), 8
    if source["shape"] == "array":
        lit = np.array(source["intensity"], float)
        lit = np.kron(lit, np.ones((max(steps // len(lit), 1),) * 2))
        steps, outer = len(lit), 1.0
    else:
        axis = ((np.arange(steps * fine) + 0.5) / (steps * fine) * 2 - 1) * outer
        place = axis + 1j * axis[:, None]
        lit = (abs(place) >= source.get("sigma_inner", 0.0)) & (abs(place) <= outer)
        if poles := {"dipole": 2, "quasar": 4}.get(source["shape"]):
            turn = np.angle(place, deg=True) - source.get("rotation_deg", 0) - 45 * (poles == 4)
            lit &= abs((turn + 180 / poles) % (360 / poles) - 180 / poles) <= source.get("opening_deg", 45) / 2
        lit = lit.reshape(steps, fine, steps, fine).mean((1, 3))
    axis = ((np.arange(steps) + 0.5) / steps * 2 - 1) * outer
    rows, columns = np.nonzero(lit)
    return np.stack([axis[columns], axis[rows], lit[rows, columns]], 1)


def polarisations(kind: str, x: float, y: float) -> list[complex]:
    """The mutually incoherent directions, as Ex + i·Ey, that a source point sends. A tie sends both."""
    if kind == "xy" and not math.isclose(abs(x), abs(y), abs_tol=1e-9):
        return [1j] if abs(x) > abs(y) else [1]
    if kind == "azimuthal" and math.hypot(x, y) > 1e-9:
        return [1j * complex(x, y) / math.hypot(x, y)]
    return {"x": [1], "y": [1j]}.get(kind, [1, 1j])


def fringe_zernike(index: int, pupil: np.ndarray) -> np.ndarray:
    """Terms 1 to 36, each 1 at the rim: 4 is focus, 5 and 6 astigmatism, 7 and 8 coma, 9 spherical."""
    group = math.isqrt(index - 1)
    rest = (group + 1) ** 2 - index
    m = (rest + 1) // 2
    n = 2 * group - m
    radial = sum(
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, (n - m) // 2 - k) * abs(pupil) ** (n - 2 * k)
        for k in range((n - m) // 2 + 1)
    )
    return radial * (np.sin if rest % 2 else np.cos)(m * np.angle(pupil))


def fields(node: dict, pupil: np.ndarray, sigma: tuple[float, float], defocus_nm: float) -> np.ndarray:
    """`[part, ...]`: what reaches the resist from a unit wave at each pupil position. Parts add as intensities."""
    aperture, radius = node["numerical_aperture"], abs(pupil)
    medium = node.get("immersion_index", 1.44 if aperture >= 1 else 1.0)
    sine = np.minimum(radius, 1) * aperture
    cos_in = np.sqrt(1 - (sine / medium) ** 2)
    waves = medium * (defocus_nm + node.get("focus_offset_nm", 0.0)) * (cos_in - 1) / node["wavelength_nm"]
    waves = waves + sum(size * fringe_zernike(int(term), pupil) for term, size in node.get("zernike_waves", {}).items())
    lens = np.exp(2j * np.pi * waves) * (radius <= 1) * (radius >= node.get("obscuration", 0.0))
    kind = node["source"].get("polarization", "scalar")
    if kind == "scalar":
        return lens[None]

    index = node.get("resist", {}).get("index", medium)
    cos_out = np.sqrt(1 - (sine / index) ** 2)
    shrink_x, shrink_y = np.broadcast_to(node.get("reduction", 4), 2)
    at_mask = aperture**2 * ((pupil.real / shrink_x) ** 2 + (pupil.imag / shrink_y) ** 2)
    lens = lens * (np.clip(1 - at_mask, 0, 1) / cos_in**2) ** 0.25
    t_s = 2 * medium * cos_in / (medium * cos_in + index * cos_out)
    t_p = 2 * medium * cos_in / (index * cos_in + medium * cos_out)
    outward, parts = np.exp(1j * np.angle(pupil)), []
    for direction in (directions := polarisations(kind, *sigma)):
        local = direction / outward
        p, s = t_p * local.real, t_s * local.imag
        flat = (p * cos_out + 1j * s) * outward
        parts += [flat.real, flat.imag, -p * sine / index]
    return np.array(parts) * lens / math.sqrt(len(directions))


def series(shapes: db.Region, period_nm: tuple[float, float], half: tuple[int, int]) -> np.ndarray:
    """Fourier coefficients `[fy, fx]` of the shapes, as an integral round their outlines. Pairs are (x, y)."""
    kx, ky = (2 * np.pi * np.arange(-h, h + 1) / p for h, p in zip(half, period_nm, strict=False))
    edges = [(e.x1, e.y1, e.dx(), e.dy()) for polygon in shapes.each() for e in polygon.each_edge()]
    edges = np.array(edges, float).reshape(-1, 4) / UNIT
    counts = np.ceil(np.hypot(*edges.T[2:]) * math.hypot(kx[-1], ky[-1]) + 1e-9).astype(int)  # a radian a piece
    places = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    x, y, dx, dy = np.repeat(edges / np.stack([counts**0, counts**0, counts, counts], 1), counts, 0).T
    total = np.zeros((len(ky), len(kx)), complex)
    for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=False):
        along = places + (node + 1) / 2
        for part in np.array_split(np.arange(len(x)), len(x) // 20_000 + 1):
            up, across = (np.exp(-1j * np.outer(k, (v + d * along)[part])) for k, v, d in ((ky, y, dy), (kx, x, dx)))
            total += 0.5j * weight * (ky[:, None] * ((up * dx[part]) @ across.T) - kx * ((up * dy[part]) @ across.T))
    total /= np.maximum(kx**2 + ky[:, None] ** 2, 1e-30)
    total[half[1], half[0]] = shapes.area() / UNIT**2
    return total / math.prod(period_nm)


class Scanner:
    """One mask in one periodic window `(width, height)`."""

    def __init__(self, node: dict, mask: db.Region, period_nm: tuple[float, float]) -> None:
        self.node = {"source": {"shape": "annular", "sigma_inner": 0.5, "sigma_outer": 0.8}, **node}
        self.period_nm, self.points = period_nm, source_points(self.node["source"])
        self.resolution_nm = node["wavelength_nm"] / node["numerical_aperture"]
        reach = 1 + np.hypot(*self.points.T[:2]).max()
        self.half = tuple(int(reach * p / self.resolution_nm) for p in period_nm)
        blank = node.get("mask", {})
        dark = -math.sqrt(blank.get("absorber_transmission", 0))
        self.sign = -1 if blank.get("drawn") == "absorber" else 1
        inside, outside = (dark, 1) if self.sign < 0 else (1, dark)
        self.spectrum = (inside - outside) * series(mask, period_nm, self.half)
        self.spectrum[self.half[1], self.half[0]] += outside
        self.threshold = node.get("resist_threshold", 0.225)

    def diffracted(self, sigma_x: float, sigma_y: float) -> tuple[np.ndarray, complex]:
        """The orders that leave the mask under one source point, and the one order of a mask that is all clear."""
        return self.spectrum, 1

    def image(self, defocus_nm: float = 0.0) -> np.ndarray:
        """Fourier coefficients of the image in the resist, in FFT order. A clear field is 1."""
        fx, fy = (
            np.arange(-h, h + 1) * self.resolution_nm / p for h, p in zip(self.half, self.period_nm, strict=False)
        )
        orders, grid = fx + 1j * fy[:, None], [fft.next_fast_len(4 * h + 1) for h in self.half[::-1]]
        total, clear = np.zeros(grid), 0.0
        for x, y, weight in self.points:
            parts, (spectrum, blank) = (
                fields(self.node, orders + complex(x, y), (x, y), defocus_nm),
                self.diffracted(x, y),
            )
            clear += weight * (abs(blank * parts[:, self.half[1], self.half[0]]) ** 2).sum()
            waves = fft.ifft2((parts * spectrum).astype(np.complex64), grid, norm="forward")
            total += weight * (waves.real**2 + waves.imag**2).sum(0)
        flare, blur = self.node.get("flare", 0.0), self.node.get("resist", {}).get("blur_nm", 0.0)
        fy, fx = (fft.fftfreq(n, p / n) for n, p in zip(grid, self.period_nm[::-1], strict=False))
        spread = np.exp(-2 * (np.pi * blur) ** 2 * (fx**2 + fy[:, None] ** 2))
        return fft.fft2(flare + (1 - flare) * total / clear, norm="forward") * spread

    def at(self, image: np.ndarray, x_nm: np.ndarray, y_nm: np.ndarray) -> np.ndarray:
        x_nm, y_nm = np.broadcast_arrays(x_nm, y_nm)
        fy, fx = (fft.fftfreq(n, p / n) for n, p in zip(image.shape, self.period_nm[::-1], strict=False))
        values = []
        for part in np.array_split(np.arange(x_nm.size), x_nm.size // 20_000 + 1):
            (ys, rows), (xs, columns) = (np.unique(v.flat[part], return_inverse=True) for v in (y_nm, x_nm))
            up, across = (np.exp(2j * np.pi * np.outer(v, f)) for v, f in ((ys, fy), (xs, fx)))
            values.append(np.einsum("pf,pf->p", (up @ image)[rows], across[columns]).real)
        return np.concatenate(values).reshape(x_nm.shape)

    def printed(self, image: np.ndarray, corner_nm: tuple[float, float], size: int, dose: float = 1.0) -> np.ndarray:
        """What prints, on `size` x `size` pixels that start at a lower left corner."""
        fy, fx = (np.rint(fft.fftfreq(n, 1 / n)).astype(int) for n in image.shape)
        x, y = (v / p + 0.5 / size for v, p in zip(corner_nm, self.period_nm, strict=False))
        wide = np.zeros((size, size), np.complex64)
        wide[fy[:, None], fx] = image * np.exp(2j * np.pi * (fx * x + fy[:, None] * y))
        return self.sign * (dose * fft.ifft2(wide, norm="forward").real - self.threshold) >= 0

    def errors(self, image: np.ndarray, sites: np.ndarray, dose: float = 1.0) -> np.ndarray:
        """From each site to the nearest printed edge, up to λ/NA ÷ 4."""
        x, y, nx, ny = sites.T[:4, :, None]
        offsets = np.linspace(-0.25, 0.25, 25) * self.resolution_nm
        margin = self.sign * (dose * self.at(image, x + nx * offsets, y + ny * offsets) - self.threshold)
        before, after = margin[:, :-1], margin[:, 1:]
        crossing = offsets[:-1] + (offsets[1] - offsets[0]) * before / np.maximum(before - after, 1e-12)
        crossing = np.where((before >= 0) & (after < 0), crossing, np.sign(margin[:, 12:13]) * offsets[-1])
        return np.minimum.reduceat(abs(crossing).min(1), np.flatnonzero(sites[:, 4]))

    def doses(self, image: np.ndarray, sites: np.ndarray, tolerance_nm: float) -> tuple[float, float]:
        """The least and the most dose at which every edge is within the tolerance."""
        x, y, nx, ny, first = sites.T
        bright, dim = (
            self.at(image, x + nx * d, y + ny * d) for d in (-self.sign * tolerance_nm, self.sign * tolerance_nm)
        )
        bright, dim = (
            np.maximum.reduceat(bright, np.flatnonzero(first)),
            np.minimum.reduceat(dim, np.flatnonzero(first)),
        )
        return self.threshold / max(bright.min(), 1e-9), self.threshold / dim.max()


def edge_sites(target: db.Region, corner_nm: float) -> np.ndarray:
    """Rows of x, y, a direction to look in, and 1 where a new site begins.

    Sites lie all along each run from one corner to the next, but for `corner_nm` at its ends, and look along the normal.
    A short run has one site. The print may cross that at a slant, so it looks in a fan of directions.
    A tiny run that lies within a larger corner has none.
    """
    rows = []
    for polygon in target.merged().each():
        for ring in [polygon.each_point_hull(), *map(polygon.each_point_hole, range(polygon.holes()))]:
            points = np.array([complex(p.x, p.y) for p in ring]) / UNIT
            along = np.roll(points, -1) - points
            arcs = np.append(0, abs(along).cumsum())
            corners = arcs[:-1][abs(np.angle(along / np.roll(along, 1))) > CORNER_TURN]
            ends = corner_nm * bool(len(corners))
            bounds = np.append(corners, corners[0] + arcs[-1]) if ends else arcs[[0, -1]]
            for start, stop in itertools.pairwise(bounds):
                free = stop - start - 2 * ends
                places = (
                    np.linspace(start + ends, stop - ends, 1 + math.ceil(3 * free / corner_nm))
                    if free > 0
                    else [(start + stop) / 2]
                )
                for arc in np.mod(places, arcs[-1]):
                    edge = np.searchsorted(arcs, arc, "right") - 1
                    way = along[edge] / abs(along[edge])
                    before, at, after = np.interp(
                        arc + np.array([-1, 0, 1]) * corner_nm, arcs[:-1], points, period=arcs[-1]
                    )
                    if (
                        stop - start < corner_nm / 2
                        and abs(np.angle((after - at) * np.conj(at - before))) > 2 * CORNER_TURN
                    ):
                        continue
                    looks = 1j * way * np.exp(1j * (FAN[:1] if free > 0 else FAN))
                    rows += [(at.real, at.imag, look.real, look.imag, index == 0) for index, look in enumerate(looks)]
    return np.array(rows)


def defects(drawn: np.ndarray, printed: np.ndarray) -> dict[str, int]:
    """Where the print's topology is not the drawing's."""

    def meetings(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """For each piece of `one`, how many pieces of `other` it meets."""
        (first, count), (second, _) = (ndimage.label(part, np.ones((3, 3))) for part in (one, other))
        starts = one & other
        starts[:, 1:] &= ~starts[:, :-1]  # the rest of a run is of the same two pieces
        pairs = np.unique(first[starts].astype(np.int64) << 32 | second[starts])
        return np.bincount(pairs >> 32, minlength=count + 1)[1:]

    shapes, prints = meetings(drawn, printed), meetings(printed, drawn)
    gaps = np.append(meetings(~drawn, ~printed), meetings(~printed, ~drawn))
    return {
        "opens": int(abs(shapes - 1).sum()),
        "shorts": int((prints - 1).clip(0).sum()),
        "extras": int((prints == 0).sum()),
        "holes": int((gaps == 0).sum()),
        "loops": int((gaps - 1).clip(0).sum()),
    }


def strays(drawn: np.ndarray, printed: np.ndarray, depth_px: float) -> int:
    """How many places print wrongly although they are over `depth_px` from any drawn edge."""
    depth = ndimage.distance_transform_edt(drawn) + ndimage.distance_transform_edt(~drawn)
    return ndimage.label((drawn != printed) & (depth > depth_px + 0.5))[1]


def judge(
    node: dict,
    target: db.Region,
    mask: db.Region,
    period_nm: float = 0,
    tolerance_nm: float = 0,
    focus_nm: float = 0,
    kind_of_scanner: type[Scanner] = Scanner,
) -> dict:
    target = target.sized(round(-node.get("etch_bias_nm", 0.0) * UNIT))  # what the resist should be
    box, resolution_nm = target.bbox(), node["wavelength_nm"] / node["numerical_aperture"]
    period_nm = period_nm or max(box.width(), box.height()) / UNIT + 24 * resolution_nm
    scanner = kind_of_scanner(node, mask, (period_nm, period_nm))
    sites = edge_sites(target, 40 * resolution_nm / ARF_NM)
    corners = [(1.0, 0.0), *((c.get("dose", 1.0), c.get("defocus_nm", 0.0)) for c in node.get("corners", []))]
    images = {focus: scanner.image(focus) for focus in {focus for _, focus in corners}}
    errors = np.array([scanner.errors(images[focus], sites, dose) for dose, focus in corners])
    found = {
        "sites": errors.shape[1],
        "epe_mean_nm": errors[0].mean(),
        "epe_p95_nm": np.percentile(errors[0], 95),
        "epe_max_nm": errors[0].max(),
        "corner_epe_p95_nm": np.percentile(errors.max(0), 95),
        "corner_epe_max_nm": errors.max(),
    }
    size = fft.next_fast_len(round(36 * period_nm / resolution_nm))
    corner_nm = (box.center().x / UNIT - period_nm / 2, box.center().y / UNIT - period_nm / 2)
    shifted = target.moved(round(-corner_nm[0] * UNIT), round(-corner_nm[1] * UNIT))
    drawn = raster(shifted.transformed(db.ICplxTrans(size / period_nm)), 0, 0, size, size)
    prints = [scanner.printed(images[focus], corner_nm, size, dose) for dose, focus in corners]
    stray_px = STRAY * resolution_nm * size / period_nm
    counts = [defects(drawn, one) | {"strays": strays(drawn, one, stray_px)} for one in prints]
    found |= {kind: max(count[kind] for count in counts) for kind in counts[0]}
    if tolerance_nm:  # the exposure latitude that all sites share, in focus and over a range of focus
        for name, foci in {"latitude_pct": [0.0], "latitude_over_focus_pct": [0.0, -focus_nm, focus_nm]}.items():
            spans = [
                scanner.doses(images[f] if f in images else scanner.image(f), sites, tolerance_nm) for f in set(foci)
            ]
            low, high = max(span[0] for span in spans), min(span[1] for span in spans)
            found[name] = max(200 * (high - low) / (high + low), 0.0)
    return {key: value if isinstance(value, int) else round(float(value), 2) for key, value in found.items()}


def check() -> None:
    """Gratings that pass two or three beams, whose images have closed forms."""

    def contrast(pitch: int, point: tuple[float, float], kind: str, **more: object) -> float:
        node = {
            "wavelength_nm": 193,
            "numerical_aperture": 1.35,
            "source": {"points": [[*point, 1]], "polarization": kind},
        }
        scanner = Scanner(
            {**node, **more}, db.Region(db.Box(-pitch * UNIT // 4, 0, pitch * UNIT // 4, UNIT)), (pitch, 1)
        )
        peak, trough = scanner.at(scanner.image(), np.array([0, pitch / 2]), 0.0)
        return (peak - trough) / (peak + trough)

    def two_beams(zeroth: float, first: float) -> float:
        return 2 * zeroth * first / (zeroth**2 + first**2)

    sigma, binary, plain = (193 / 1.35 / 180, 0), two_beams(0.5, 1 / math.pi), {"reduction": 1e9}
    drawn, printed = (
        np.array([list(row) for row in rows.split()]) == "#" for rows in ("###.#.#.... " * 2, "#.#.###..#. " * 2)
    )
    dark, pupil = -math.sqrt(0.06), np.array([0.3 + 0.4j])
    pairs = [
        (contrast(90, sigma, "scalar"), binary),
        (contrast(90, sigma, "xy"), binary),
        (contrast(90, sigma, "x"), binary * (1 - 2 * (193 / 180 / 1.44) ** 2)),
        (contrast(90, sigma, "x", resist={"index": 1.7}), binary * (1 - 2 * (193 / 180 / 1.7) ** 2)),
        (contrast(90, sigma, "scalar", resist={"blur_nm": 10}), binary * math.exp(-2 * (math.pi * 10 / 90) ** 2)),
        (
            contrast(90, sigma, "scalar", mask={"absorber_transmission": 0.06}),
            two_beams((1 + dark) / 2, (1 - dark) / math.pi),
        ),
        (contrast(90, sigma, "scalar", mask={"drawn": "absorber"}), -binary),
        (contrast(200, (0, 0), "y", **plain), two_beams(0.5, 2 / math.pi * (1 - (193 / 200 / 1.44) ** 2) ** -0.25)),
        *zip(defects(drawn, printed).values(), (1, 1, 1, 2), strict=False),
        *zip((strays(drawn, printed, depth_px) for depth_px in range(4)), (3, 2, 1, 0), strict=True),
        *zip(
            (fringe_zernike(j, pupil)[0] for j in range(2, 10)),
            (0.3, 0.4, -0.5, -0.07, 0.24, -0.375, -0.5, -0.125),
            strict=False,
        ),
    ]
    wrong = [(index, got, wanted) for index, (got, wanted) in enumerate(pairs) if abs(got - wanted) > 1e-5]
    print(f"{len(pairs) - len(wrong)} of {len(pairs)} closed forms hold {wrong or ''}")
    sys.exit(bool(wrong))


def main(kind_of_scanner: type[Scanner] = Scanner, about: str | None = __doc__) -> None:
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("node", "target", "mask", "--layer", "--cell"):
        parser.add_argument(name)
    parser.add_argument("--period-nm", type=float, default=0, help="by default, wide enough to stand alone")
    parser.add_argument("--tolerance-nm", type=float, default=0, help="the EPE that bounds the process window")
    parser.add_argument("--focus-nm", type=float, default=0, help="half the range of focus that it must hold over")
    args = parser.parse_args()
    node, target = tomllib.loads(Path(args.node).read_text()), read_shapes(args.target, args.layer, args.cell)
    limits = (args.period_nm, args.tolerance_nm, args.focus_nm)
    print(json.dumps(judge(node, target, read_shapes(args.mask), *limits, kind_of_scanner)))


if __name__ == "__main__":
    check() if sys.argv[1:] == ["--check"] else main()
