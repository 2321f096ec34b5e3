"""Simulated pictures from an electron microscope."""

from dataclasses import dataclass

import contourpy
import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, spatial

from benchmarks.judges import abbe
from tests.layouts import weak_spots
from tests.support import region_of, write_layout

RIMS = {
    "none": lambda depth: 0 * depth,
    "astride": lambda depth: np.exp(-((depth / 1.6) ** 2) / 2),
    "inside": lambda depth: (depth > 0) * np.exp(-abs(depth) / 2.5),
    "thin": lambda depth: np.exp(-((depth / 0.7) ** 2) / 2),
    "band": lambda depth: 1.0 * (abs(depth - 1.25) < 1.25),
    "wide band": lambda depth: 1.0 * (abs(depth - 2) < 2),
    "outside": lambda depth: (depth < 0) * np.exp(-abs(depth) / 2.5),
}
"""By the depth into a shape, in pixels."""


@dataclass(frozen=True)
class Microscope:
    centre_nm: complex
    pixel_nm: float
    shape: tuple = (320, 400)
    turn_deg: float = 0
    ground: float = 0.25
    step: float = 0.25
    rim: str = "astride"
    rim_height: float = 0.25
    noise: float = 0.05
    uneven: float = 0.25
    bar_px: int = 40
    seed: int = 0

    def picture(self, depth_nm):
        """Greys from 0 to 1, top row first, given how far inside the shapes each of some points x + iy lies."""
        y, x = ((np.arange(3 * size) + 0.5) / 3 - size / 2 for size in self.shape)
        depth = depth_nm(
            self.centre_nm + self.pixel_nm * np.exp(1j * np.radians(self.turn_deg)) * (x - 1j * y[:, None])
        )
        depth = depth / self.pixel_nm
        fine = self.ground + self.step * (3 * depth + 0.5).clip(0, 1) + self.rim_height * RIMS[self.rim](depth)
        fine *= 1 + self.uneven * (x / x.max() + np.sin(2 * y / y.max())[:, None]) / 2
        grey = ndimage.gaussian_filter(fine, 2.5)[1::3, 1::3]
        grey = (grey + np.random.default_rng(self.seed).normal(0, self.noise, grey.shape)).clip(0, 1)
        if self.bar_px:
            draw = ImageDraw.Draw(bar := Image.new("L", (self.shape[1], self.bar_px)))
            draw.text((6, 4), "EHT = 3.00 kV   WD = 4.1 mm   Mag = 80.0 K X   InLens", 255)
            draw.rectangle((8, self.bar_px - 12, 108, self.bar_px - 8), 255)
            grey[-self.bar_px :] = np.asarray(bar) / 255
        return grey

    def save(self, path, depth_nm):
        """As 16 bits in a TIFF file, and else as 8."""
        kind = np.uint16 if path.suffix == ".tif" else np.uint8
        Image.fromarray(np.rint(self.picture(depth_nm) * np.iinfo(kind).max).astype(kind)).save(path)
        return path


def depth_in_boxes(boxes_nm, radius_nm=0):
    """The depth in some boxes that lie apart, whose corners are rounded."""

    def depth_nm(points):
        depths = []
        for left, bottom, right, top in boxes_nm:
            x = abs(points.real - (left + right) / 2) - (right - left) / 2 + radius_nm
            y = abs(points.imag - (bottom + top) / 2) - (top - bottom) / 2 + radius_nm
            depths.append(radius_nm - np.hypot(x.clip(0), y.clip(0)) - np.maximum(x, y).clip(max=0))
        return np.max(depths, axis=0)

    return depth_nm


def depth_in_print(node, mask, dose=1.0, defocus_nm=0.0):
    """The depth in what a mask prints by the Abbe sum, under a node's keys. The mask is a region in steps of 0.1 nm."""
    resolution_nm = node["wavelength_nm"] / node["numerical_aperture"]
    box, pixel_nm = mask.bbox().to_dtype(0.1).enlarged(6 * resolution_nm), resolution_nm / 40
    scanner = abbe.Scanner(node, mask, (box.width(), box.height()))
    x, y = np.arange(box.left, box.right, pixel_nm), np.arange(box.bottom, box.top, pixel_nm)
    image = scanner.image(defocus_nm)
    fy, fx = (np.fft.fftfreq(n, side / n) for n, side in zip(image.shape, (box.height(), box.width()), strict=True))
    image = (np.exp(2j * np.pi * np.outer(y, fy)) @ image @ np.exp(2j * np.pi * np.outer(fx, x))).real
    over = scanner.sign * (dose * image - scanner.threshold)

    lines = contourpy.contour_generator(z=over).lines(0)
    edge = np.concatenate([one[:-1] + share * np.diff(one, axis=0) for one in lines for share in np.arange(8) / 8])
    near = ndimage.maximum_filter(over > 0, 21) != ndimage.minimum_filter(over > 0, 21)
    depth = np.full(over.shape, 50.0)
    depth[near] = spatial.KDTree(edge).query(np.argwhere(near)[:, ::-1])[0]

    def at(points):
        where = (points - complex(box.left, box.bottom)) / pixel_nm
        signed_nm = np.sign(over) * depth * pixel_nm
        return ndimage.map_coordinates(signed_nm, [where.imag, where.real], order=1, mode="nearest")

    return at


def write_prints(folder, node, seed, **microscope):
    """Five sub-folders for `calibrate --prints`, and the pixel to give. Each picture lies a little off."""
    random, resolution_nm = np.random.default_rng(seed), node["wavelength_nm"] / node["numerical_aperture"]
    pixel_nm = round(resolution_nm / 36, 1)
    for index, (dose, depths) in enumerate([(1, 0), (1.06, 0), (0.95, 0.3), (1, -0.3), (1.03, 0)]):
        (own := folder / f"site {index}").mkdir(parents=True)
        mask = region_of(write_layout(own / "mask.gds", weak_spots(5 * seed + index, 2, 1.15 * resolution_nm)))
        middle, defocus_nm = mask.bbox().center().to_dtype(0.1), round(depths * resolution_nm)
        centre_nm = complex(middle.x, middle.y) + complex(*random.uniform(-1.5, 1.5, 2)) * resolution_nm
        pose = centre_nm, pixel_nm * random.uniform(0.98, 1.02), (400, 440), random.uniform(-2, 2)
        Microscope(*pose, seed=index, **microscope).save(
            own / "print.tif", depth_in_print(node, mask, dose, defocus_nm)
        )
        (own / "exposure.toml").write_text(f"dose = {20 * dose}\ndefocus_nm = {defocus_nm}\n")
    return pixel_nm
