"""The back end for a CPU: NumPy arrays, which go to the compiled kernels a window at a time. See `Backend`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Edges, Indices, Points
from halolith_services.backends.interface import Array, Interpolation
from halolith_services.compiled import descent, fields, losses
from halolith_services.compiled.formulas import AdamStep, AreaWeights, EdgeWeights, Room
from halolith_services.compiled.polygons import STEPS, Fragments, fill, moved_vertices, sums_along

Values = NDArray[Any]


def windows(images: Values, axes: int = 2) -> Values:
    """An array, contiguous, with all but its last `axes` made into one."""
    return np.ascontiguousarray(images).reshape(-1, *images.shape[-axes:])


def stacked(results: list[Values], leading: tuple[int, ...]) -> Values:
    """The way back from `windows`: one result for each, as an array with those leading axes. One is not copied."""
    return (results[0] if len(results) == 1 else np.stack(results)).reshape(*leading, *results[0].shape)


def _each(function: Callable[..., Values], images: Values, *arguments: object) -> Values:
    return stacked([function(one, *arguments) for one in windows(images)], images.shape[:-2])


def like(values: Array | NDArray[Any], other: Values) -> Values:
    own = np.asarray(values)
    return own.astype(other.dtype, copy=False) if own.dtype.kind == "f" else own


def copied(array: Values) -> Values:
    return array.copy()


def sums_at(index: Values, values: Values, count: int) -> Values:
    return np.bincount(index, values, count).astype(values.dtype)


def least_at(index: Values, values: Values) -> Values:
    np.minimum.at(least := np.full_like(values, np.inf), index, values)
    return least


def wrapped(image: Values, border: int) -> Values:
    return _each(fields.bordered, image, border)


def blur(image: Values, passes: int, kept: float) -> Values:
    return _each(fields.blur, image, passes, kept)


def add_blur(onto: Values, image: Values, passes: int, weight: float, constant: float) -> None:
    for own, one in zip(onto.reshape(-1, *image.shape[-2:]), windows(image), strict=True):
        fields.add_blur(one, passes, weight, constant, own, 1.0, own)


def halved(image: Values) -> Values:
    return _each(fields.halve, image)


def refine(image: Values, factor: int, mode: Interpolation) -> Values:
    return _each(fields.refine, image, factor, mode)


def dilate(image: Values, low: int, high: int) -> Values:
    return _each(fields.dilate, image, low, high)


def clipped(image: Values, most: float) -> Values:
    return _each(fields.clip, image, most)


def sigmoid(image: Values, steepness: float) -> Values:
    return _each(fields.sigmoid, image, steepness)


def through_sigmoid(gradient: Values, output: Values, scale: float) -> Values:
    fields.through_sigmoid(flat := gradient.ravel(), output.ravel(), scale)
    return flat.reshape(gradient.shape)


def distance_of(level_set: Values, reach_px: float) -> Values:
    return _each(fields.distance_of, level_set, reach_px)


def straightener(target: Values, passes: int, gain: float, stride_px: float) -> Callable[[Values, float], Values]:
    directions = [fields.edge_directions(one, passes, gain) for one in windows(target)]

    def straightened(field: Values, share: float) -> Values:
        for one, own in zip(windows(field := np.ascontiguousarray(field)), directions, strict=True):
            fields.straighten(one, own, stride_px, share)
        return field

    return straightened


def adam(values: Values, mean: Values, square: Values, gradient: Values, step: AdamStep) -> None:
    descent.adam(values.ravel(), mean.ravel(), square.ravel(), gradient.ravel(), step)


def edge_gradient(
    sites: Sequence[tuple[Points, Values]], bounds: Values, foci: Values
) -> Callable[[Values, Values | None, EdgeWeights], Values]:
    taps = [(losses.Taps.at(at.ravel(), bounds.shape[-2:]), lengths.astype(np.float32)) for at, lengths in sites]
    foci = foci.astype(np.float32)

    def gradient(images: Values, residual: Values | None, weights: EdgeWeights) -> Values:
        residual = np.zeros_like(images) if residual is None else residual
        parts = zip(windows(images, 3), windows(residual, 3), windows(bounds, 3), taps, strict=True)
        found = [losses.edge_gradient(own, rest, limits, *at, foci, weights) for own, rest, limits, at in parts]
        return stacked(found, images.shape[:-3])

    return gradient


def area_gradient(
    images: Values, target: Values, emphasis: Values, corners: losses.AreaCorners, weights: AreaWeights
) -> Values:
    parts = zip(windows(images, 3), windows(target), windows(emphasis), strict=True)
    return stacked([losses.area_gradient(*planes, corners, weights) for planes in parts], images.shape[:-3])


class _ListedRounds:
    """Rounds that list the pixels beside the edges, and touch no others."""

    def __init__(self, room: Room, held: tuple[Values, Values] | None) -> None:
        self._room, self._windows = room, list[descent.EdgePixels]()
        self._held = list(zip(*map(windows, held), strict=True)) if held else []

    def begin(self, distance: Values) -> None:
        self._leading, parts = distance.shape[:-2], zip_longest(windows(distance), self._windows, self._held)
        self._windows = [descent.EdgePixels(one, self._room, earlier, held) for one, earlier, held in parts]

    def mask(self) -> Values:
        return stacked([one.mask for one in self._windows], self._leading)

    def descend(self, gradient: Values, step: AdamStep) -> None:
        for one, own in zip(self._windows, windows(gradient), strict=True):
            one.descend(own, step)

    def distance(self) -> Values:
        return stacked([one.distance() for one in self._windows], self._leading)


class _FilledShapes:
    def __init__(self, edges: Edges, pieces: Indices, pixel_nm: float, kept_nm: complex, pixels: Values) -> None:
        self._shape = (pixels.shape[-2], pixels.shape[-1])
        self._fragments = Fragments(
            edges.start / pixel_nm, np.ascontiguousarray(edges.levers / pixel_nm), edges.previous
        )
        self._kept_px, self._counts = kept_nm / pixel_nm, pieces.astype(np.float32)
        self._pull = edges.direction.conj() * (pixel_nm / STEPS / edges.length / pieces)
        self._following = np.column_stack([2 * np.arange(len(edges)) + 1, 2 * edges.following]).ravel()

    def coverage(self, offsets_nm: Values) -> Values:
        vertices = moved_vertices(self._fragments, offsets_nm, self._kept_px)
        return fill(vertices, self._following, self._shape)

    def gradient(self, offsets_nm: Values, by_pixel: Values) -> Values:
        vertices = moved_vertices(self._fragments, offsets_nm, self._kept_px)
        sums, ends = (
            sums_along(windows(by_pixel)[0], len(by_pixel) / self._shape[0], vertices, self._counts),
            vertices.view(complex).ravel(),
        )
        sums *= ((ends[1::2] - ends[::2]) * self._pull).real
        return sums


rounds, moving_shapes = _ListedRounds, _FilledShapes
