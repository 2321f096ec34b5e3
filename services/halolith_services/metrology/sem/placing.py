"""Finding a picture's rough place in a design, by correlating the two on coarse pixels.

The picture is taken as a mixture of the design's areas and its edges, in any amounts. So shapes may be brighter or
darker than the ground, or differ from it only by their rims. Slow changes of grey are filtered out of both.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, ndimage

from halolith.contract.moves import Points
from halolith.contract.wire import Raster
from halolith.errors import require
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.sem.frame import Mask
from halolith_services.metrology.sem.pose import Pose, motions, pixels_of
from halolith_services.runtime.cancellation import Cancellation

MOST_TURN_DEG, MOST_SCALE = 5.0, 0.05

_SIDES_PX = (96, 136, 192, 272, 384)  # the coarse picture's longer side is the first that keeps its pattern
_KEPT_VARIANCE = 0.6
_SLOW_SHARE = 1 / 6  # of that side: the box of the high-pass filter
_NEAR_SIDES = 0.75  # how far from a hint the picture's centre is looked for
_MOST_PIXELS, _MOST_WORK = 16e6, 4e8  # of the design's raster, and that times the poses tried
_CANDIDATES, _STEPS = 10, 8
_FAINTEST = 0.02  # the least rms of a design's window that counts in full


@dataclass(frozen=True)
class Place:
    """A pose, and how well the design explains the picture there."""

    pose: Pose
    misfit: float
    """The share of the coarse picture's variance that is left."""
    brighter: bool
    """Whether the drawn areas are brighter than the ground."""


class Placer:
    """Compares one picture with one design."""

    def __init__(self, grey: Raster, live: Mask, design: Polygons, pixel_nm: float) -> None:
        self._design, self._pixel_nm, self._side_px = design, pixel_nm, max(grey.shape)
        finest = self._reduce(grey, live, _SIDES_PX[-1])
        for side_px in _SIDES_PX:
            if self._reduce(grey, live, side_px) >= _KEPT_VARIANCE * finest:
                break
        require(finest > 0, "picture", "the picture is blank")

    @property
    def coarse_nm(self) -> float:
        """The side of the pixels that are compared."""
        return self._step * self._pixel_nm

    def places(self, within_nm: BoxNm, near_nm: complex | None, cancellation: Cancellation) -> list[Place]:
        """The best few places whose centres lie over a box or near a hint, the best first."""
        side_nm = self._side_px * self._pixel_nm
        centres = within_nm.enlarged(side_nm / 2)
        if near_nm is not None:
            centres &= BoxNm(2 * _NEAR_SIDES * side_nm).moved(near_nm.real, near_nm.imag)
            require(not centres.empty(), "near", "the design has no shapes near that point: give it in µm")
        corner_nm, score, pixel = self._scores(centres, cancellation)
        found, reach = [], max(3, max(self._live.shape) // 24)
        where_nm = corner_nm + self.coarse_nm * (np.arange(score.shape[1]) + 1j * np.arange(len(score))[:, None])
        by_hint = [] if near_nm is None else [score - 0.3 * abs(where_nm - near_nm) / side_nm]
        for ranking in (score, *by_hint):
            for _ in range(_CANDIDATES // (1 + len(by_hint))):
                cancellation.check()
                y, x = np.unravel_index(ranking.argmax(), ranking.shape)
                found.append(self.refined(Pose(complex(where_nm[y, x]), complex(pixel[y, x]))))
                ranking[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1] = -np.inf
        return sorted(found, key=lambda one: one.misfit)

    def refined(self, pose: Pose, steps: int = _STEPS) -> Place:
        """The best place near a pose, by Gauss-Newton steps in shift, turn and scale."""
        box = BoxNm(1.6 * self._side_px * self._pixel_nm).moved(pose.centre_nm.real, pose.centre_nm.imag)
        (corner_nm, features), live, wanted = self._features(box), self._live, self._picture[self._live]
        for left in reversed(range(steps + 1)):
            at = (pose(self._at) - corner_nm) / self.coarse_nm
            seen = np.stack([self._fast(ndimage.map_coordinates(one, [at.imag, at.real], order=1)) for one in features])
            amounts = np.linalg.lstsq(seen[:, live].T, wanted, rcond=1e-3)[0]
            rest = wanted - (model := np.tensordot(amounts, seen, 1))[live]
            if not left or not model.any():
                break
            up, right = np.gradient(model)
            slopes = motions(self._at[live] / self._side_px, (right + 1j * up)[live])[:, :4]
            normal = slopes.T @ slopes  # a little damping holds what the picture cannot show, as along a grating
            step = np.linalg.solve(normal + 1e-3 * np.trace(normal) * np.eye(4), slopes.T @ rest).view(complex)
            shift, growth = (step * self._step * pose.pixel_nm).tolist()
            pose = Pose(pose.centre_nm + shift, pose.pixel_nm + growth / self._side_px)
        plausible = abs(cmath.log(pose.pixel_nm / self._pixel_nm)) < 1.3 * math.hypot(
            math.radians(MOST_TURN_DEG), MOST_SCALE
        )
        return Place(pose, float(rest @ rest / (wanted @ wanted)) if plausible else 1.0, bool(amounts[0] > 0))

    def _reduce(self, grey: Raster, live: Mask, side_px: int) -> float:
        """Make the coarse picture, with about so many pixels along its longer side, and give its variance."""
        self._step = step = max(round(max(grey.shape) / side_px), 1)
        height, width = (size // step for size in grey.shape)
        sums, counts = (
            one[: height * step, : width * step].reshape(height, step, width, step).sum((1, 3), np.float64)
            for one in (np.where(live, grey - grey.flat[grey.size // 2], 0), live)
        )
        self._live, self._box = counts > step * step / 2, 2 * int(max(height, width) * _SLOW_SHARE / 2) + 1
        self._at = step * pixels_of((height, width)) - complex(grey.shape[1] % step, grey.shape[0] % step) / 2
        self._weight = np.maximum(_slow(self._live.astype(float), self._box), 1e-6)
        blurred = ndimage.gaussian_filter(sums, 1) / np.maximum(ndimage.gaussian_filter(counts, 1), 1e-6)
        self._picture = self._fast(blurred)
        return float(self._picture[self._live].var())

    def _fast(self, image: Raster) -> Raster:
        """An image like the coarse picture, less its slow changes. Where the picture is not live, it is zero."""
        return self._live * (image - _slow(image * self._live, self._box) / self._weight)

    def _features(self, box_nm: BoxNm) -> tuple[complex, list[Raster]]:
        """The centre of the first coarse pixel over a box, and the design's areas and edges there."""
        height, width = (math.ceil(side / self.coarse_nm) for side in (box_nm.height(), box_nm.width()))
        whole = (BoxNm(0, 0, width, height) * self.coarse_nm).moved(box_nm.left, box_nm.bottom)
        drawn = self._design.raster(whole, self.coarse_nm)
        drawn = np.zeros((height, width), np.float32) if drawn is None else drawn
        edges = ndimage.gaussian_filter(np.hypot(*np.gradient(drawn)), 0.7)
        corner_nm = complex(whole.left, whole.bottom) + self.coarse_nm * (0.5 + 0.5j)
        return corner_nm, [ndimage.gaussian_filter(drawn, 1), edges]

    def _scores(self, centres: BoxNm, cancellation: Cancellation) -> tuple[complex, Raster, Points]:
        """For each coarse pixel in a box as the picture's centre: the best correlation, and the pixel of that pose."""
        half = math.ceil(0.62 * max(self._live.shape))
        step = 2 * self._step / math.sqrt(np.mean(abs(self._at) ** 2))  # so that a point is a pixel off, on average
        scales, turns = (
            sorted(np.linspace(-most, most, 2 * math.ceil(most / step) + 1), key=abs)
            for most in (MOST_SCALE, math.radians(MOST_TURN_DEG))
        )
        pixels = (box := centres.enlarged(half * self.coarse_nm)).area() / self.coarse_nm**2
        require(
            pixels <= min(_MOST_PIXELS, _MOST_WORK / (len(scales) * len(turns))),
            "near",
            "the design is too large to search for so small a picture: give its rough centre, in µm, with --near X,Y",
        )
        corner_nm, features = self._features(box)
        features = [one - _slow(one, self._box) for one in features]
        shape = tuple(fft.next_fast_len(size, real=True) for size in features[0].shape)
        rows, columns = (max(size - 2 * half, 1) for size in features[0].shape)

        def spectrum(image: Raster, pose: Pose) -> Points:
            at = (pose.inverse(pixels_of((2 * half + 1,) * 2) * self.coarse_nm) - self._at[0, 0]) / self._step
            turned = ndimage.map_coordinates(image.astype(np.float32), [at.imag, at.real], order=1)
            return np.conj(fft.rfft2(turned / np.linalg.norm(turned), shape))

        def correlated(one: Points, other: Points) -> Raster:
            return fft.irfft2(one * other, shape)[:rows, :columns]

        window, count = spectrum(self._live, Pose(0, self._pixel_nm)), float(self._live.sum())
        energies = [
            np.maximum(correlated(fft.rfft2(one * one, shape), window) * count**0.5, count * _FAINTEST**2)
            for one in features
        ]
        spectra = [fft.rfft2(one, shape) for one in features]
        best, pixel = np.full((rows, columns), -1, np.float32), np.zeros((rows, columns), np.complex64)
        for scale, turn in product(scales, turns):
            cancellation.check()
            template = spectrum(self._picture, pose := Pose(0, self._pixel_nm * cmath.exp(complex(scale, turn))))
            score = sum(correlated(one, template) ** 2 / energy for one, energy in zip(spectra, energies, strict=True))
            better = score > best + 1e-3
            best, pixel[better] = np.where(better, score, best), pose.pixel_nm
        return corner_nm + half * self.coarse_nm * (1 + 1j), np.sqrt(best), pixel


def rivals(places: list[Place], apart_nm: float) -> list[Place]:
    """The best of some places, and the others that fit about as well and lie apart from each other."""
    found: list[Place] = []
    for one in places:
        if one.misfit <= 1.2 * places[0].misfit + 0.005:
            found += [one] * all(abs(one.pose.centre_nm - other.pose.centre_nm) > apart_nm for other in found)
    return found


def _slow(image: Raster, box: int) -> Raster:
    return ndimage.uniform_filter(ndimage.uniform_filter(image, box, mode="constant"), box, mode="constant")
