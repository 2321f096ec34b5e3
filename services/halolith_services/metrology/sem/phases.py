"""Parting a picture into shapes and ground, through noise and uneven light. The design says only which is which."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from halolith.contract.moves import Floats
from halolith.contract.wire import Raster
from halolith_services.metrology.sem.frame import Mask

_RIM_PX = 4  # pixels this near an edge say little about the levels
_SAMPLED_PX = 200  # along the longer side, to fit the levels to
_DEGREES = (2, 4)  # of the ground's level, in each round. The contrast's is half that
_STIFF = (1e-4, 2e-3)  # how much each of the two resists any change over the picture
_CLEAR_STEP = 10  # a step should stand this many times over the noise, once that is smoothed
_CLEAR_LEVEL = 0.25  # of the step, past its middle. Noise seldom gets so far
_LEAST_OWN = 0.65  # of the step, that the shapes must show along their middles
_RIMS_ALONE = 4  # a rim that is this many times the step, or a step this near the noise, is followed as a ridge


@dataclass(frozen=True)
class Phases:
    """A picture's shapes, to within a few pixels."""

    inside: Raster
    """Above zero in the shapes, and smooth."""
    levelled: Raster
    """The picture with its uneven light taken out, and a step or a rim of about one."""
    noise: float
    """The rms of one pixel of that."""
    tone: int
    """1 if the shapes are brighter than the ground, −1 if darker, and 0 if only their rims show."""


def phases_of(grey: Raster, live: Mask, drawn: Mask) -> Phases:
    """The shapes in the live part of a picture, given where they are `drawn`."""
    rough = ndimage.correlate(grey, np.outer([1, -2, 1], [1, -2, 1]) / 6)
    noise, smooth, shapes = 1.48 * float(np.median(abs(rough[live][::7]))), _blurred(grey, live, 1.5), drawn
    depth_px = ndimage.distance_transform_edt(drawn[::2, ::2])
    spine = np.zeros_like(live)
    spine[::2, ::2] = (depth_px > 1) & (depth_px == ndimage.maximum_filter(depth_px, 5)) & live[::2, ::2]
    for degree in _DEGREES:
        ground, contrast, scatter = _levels(smooth, live, shapes, degree)
        step = float(np.median(contrast[::8, ::8]))
        own = float(np.median((smooth - ground)[spine])) / (step or 1) if spine.any() else 1
        if is_mostly_rim := own < _LEAST_OWN:  # wide rims on narrow shapes have passed for the shapes' own grey
            contrast, step = contrast * np.float32(own), step * own
        over = (smooth - ground - contrast / 2)[live][::7]
        peak = max(np.percentile(over, [1, 99]).tolist(), key=abs)
        if is_mostly_rim or abs(step) < max(_RIMS_ALONE * scatter, abs(peak) / _RIMS_ALONE):
            ridges = (smooth - ground - contrast / 2) / peak > 0.4
            inside = _blurred(_between(ridges | ~live, drawn) - np.float32(0.5), live, 1.5)
            return Phases(inside, (grey - ground) / peak, noise / abs(peak), 0)
        # Deep in a shape, only the shape's own grey is known. It is kept wherever the contrast is not to be believed.
        gain: Raster = (contrast / step).clip(0.3, 3)
        share: Raster = ndimage.uniform_filter(shapes.astype(np.float32), 8 * _RIM_PX)
        levelled = np.asarray((grey - ground - (contrast - step * gain) * share) / (step * gain), np.float32)
        faintest = abs(step) * float(np.percentile(gain[live][::97], 10))
        blur_px = min(max(_CLEAR_STEP * noise / faintest / (2 * math.sqrt(math.pi)), 1), 8)
        inside = _blurred(levelled, live, blur_px) - 0.5
        shapes = inside > 0
    for sign in (1, -1):  # specks, and then pinholes
        pieces = ndimage.label(sign * inside > 0)[0]
        clear_px = np.bincount(pieces.ravel(), (sign * inside > _CLEAR_LEVEL).ravel())
        slight = (clear_px < (2.5 * blur_px) ** 2) | (np.bincount(pieces.ravel()) < (5 * blur_px) ** 2)
        inside = np.where(slight[pieces] & (pieces > 0), -inside, inside)
    return Phases(inside, levelled, noise / abs(step), 1 if step > 0 else -1)


def _levels(grey: Raster, live: Mask, shapes: Mask, degree: int) -> tuple[Raster, Raster, float]:
    """The ground's grey and what a shape adds to it, each as a polynomial over the picture, and the scatter left."""
    far = ndimage.maximum_filter(shapes, 2 * _RIM_PX + 1) == ndimage.minimum_filter(shapes, 2 * _RIM_PX + 1)
    step = max(max(grey.shape) // _SAMPLED_PX, 1)
    y, x = (np.linspace(-1, 1, size) for size in grey.shape)
    rows, columns = (step * one for one in np.nonzero(live[::step, ::step]))
    terms = [np.polynomial.legendre.legvander2d(y[rows], x[columns], [one] * 2) for one in (degree, degree // 2)]
    design, wanted = np.hstack([terms[0], terms[1] * shapes[rows, columns, None]]), grey[rows, columns]
    stiffness = np.concatenate(
        [1e-9 + by * (np.arange(one.shape[1]) > 0) for by, one in zip(_STIFF, terms, strict=True)]
    )
    weight = trust = np.where(far[rows, columns], 1, 0.02)
    for _ in range(4):
        weighted = design.T * (weight / weight.sum())
        amounts = np.linalg.solve(weighted @ design + np.diag(stiffness), weighted @ wanted)
        off = abs(wanted - design @ amounts)
        scatter = 1.48 * float(np.median(off[trust == trust.max()])) + 1e-3 * float(wanted.std())
        weight = trust / np.maximum(off / scatter, 1)

    def over_picture(coefficients: Floats) -> Raster:
        along_y, along_x = (np.polynomial.legendre.legvander(one, math.isqrt(len(coefficients)) - 1) for one in (y, x))
        return (along_y @ coefficients.reshape(along_y.shape[1], -1) @ along_x.T).astype(np.float32)

    ground, contrast = map(over_picture, np.split(amounts, [terms[0].shape[1]]))
    return ground, contrast, scatter


def _between(ridges: Mask, drawn: Mask) -> Mask:
    """The areas between ridges that are mostly drawn, each out to the middle of its ridges."""
    areas = ndimage.label(~ridges)[0]
    sizes = np.bincount(areas.ravel())
    areas[(sizes < _RIM_PX**2)[areas]] = 0
    nearest = ndimage.distance_transform_edt(areas == 0, return_distances=False, return_indices=True)
    return (np.bincount(areas.ravel(), drawn.ravel(), len(sizes)) > sizes / 2)[areas[tuple(nearest)]]


def _blurred(image: Raster, live: Mask, sigma_px: float) -> Raster:
    """A Gaussian blur of the live pixels alone."""
    if live.all():
        return ndimage.gaussian_filter(image, sigma_px)
    weight = ndimage.gaussian_filter(live.astype(np.float32), sigma_px)
    return ndimage.gaussian_filter(image * live, sigma_px) / np.maximum(weight, 1e-6)
