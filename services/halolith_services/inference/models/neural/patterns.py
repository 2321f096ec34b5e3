"""Random layouts to train on: wires, line arrays and contacts at the edge of what the optics resolve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from halolith.contract.wire import Raster

Rectangle = tuple[float, float, float, float]
"""Left, bottom, right and top, in λ/NA."""

_FINE = 4  # edges fall on quarters of a pixel


def random_layout(random: Generator, size_px: int, resolution_px: float) -> Raster:
    """The coverage `[size_px, size_px]` of a random layout that is periodic along both axes.

    `resolution_px` is λ/NA in pixels. Shapes are dropped in turn, and kept if they leave the minimum space.
    """
    size, unit = size_px * _FINE, resolution_px * _FINE
    side, least = size / unit, random.uniform(0.43, 0.56)
    drawn = np.zeros((size, size), bool)

    def cells(rectangle: Rectangle, grown: float) -> tuple[np.ndarray, np.ndarray]:
        left, bottom, right, top = rectangle
        rows, columns = (
            np.arange(round((a - grown) * unit), round((b + grown) * unit)) % size
            for a, b in ((bottom, top), (left, right))
        )
        return rows[:, None], columns

    for shape in _shapes(random, side, least):
        if not any(drawn[cells(part, 0.96 * least)].any() for part in shape):
            for part in shape:
                drawn[cells(part, 0)] = True
    coverage: Raster = drawn.reshape(size_px, _FINE, size_px, _FINE).mean((1, 3), dtype=np.float32)
    return coverage


def _shapes(random: Generator, side: float, least: float) -> Iterator[list[Rectangle]]:
    style = random.choice(["maze", "tracks", "wires", "contacts", "mixed"], p=[0.45, 0.25, 0.12, 0.08, 0.1])
    if style == "maze":
        yield list(_maze(random, side, least))
        return
    if style != "contacts" and random.random() < 0.3:
        yield [(0, 0, side, random.uniform(1, 3) * least)]
    if style == "tracks":
        yield from _tracks(random, side, least)
    for _ in range(int(side**2 * random.choice([0.1, 0.4, 2, 5]))):
        x, y = random.uniform(0, side, 2)
        if style == "contacts" or (style == "mixed" and random.random() < 0.3):
            yield [(x, y, x + least, y + least * random.choice([1, 1, 1.5, 2]))]
        else:
            yield _wire(random, x, y, side, least)


def _wire(random: Generator, x: float, y: float, side: float, least: float) -> list[Rectangle]:
    """The rectangles of one wire: a few legs at right angles, each with its own width."""
    legs, upright = [], random.random() < 0.5
    for _ in range(random.integers(1, 4)):
        half = least / 2 * random.choice([1, 1, 1.1, 1.4, 2, random.uniform(1, 3.5)])
        length = min(random.uniform(0.5, 1) + random.exponential(1.5), side / 2) * random.choice([-1, 1])
        to_x, to_y = (x, y + length) if upright else (x + length, y)
        legs.append((min(x, to_x) - half, min(y, to_y) - half, max(x, to_x) + half, max(y, to_y) + half))
        x, y, upright = to_x, to_y, not upright
    return legs


def _maze(random: Generator, side: float, least: float) -> Iterator[Rectangle]:
    """The rectangles of dense routing: pads at the crossings of uneven tracks, each wired to some of its neighbours."""

    def tracks() -> list[tuple[float, float]]:
        sizes: list[float] = []
        while not sizes or sum(sizes) + 2 * least < side:
            sizes += list(least * (1 + random.exponential(0.6, 2) * (random.random(2) < 0.4)))
        edges = np.cumsum([0, *sizes]) * side / sum(sizes)
        return [*zip(edges[:-1:2], edges[1::2], strict=True), (side, side + edges[1])]

    columns, rows = tracks(), tracks()
    shape = (len(rows) - 1, len(columns) - 1)
    pads = random.random(shape) < random.uniform(0.6, 1)
    across = pads & np.roll(pads, -1, 1) & (random.random(shape) < random.uniform(0.4, 0.95))
    up = pads & np.roll(pads, -1, 0) & (random.random(shape) < random.uniform(0, 0.3))
    loops = across & up & np.roll(across, -1, 0) & np.roll(up, -1, 1)
    for chosen, dy, dx in ((pads, 0, 0), (across, 0, 1), (up, 1, 0), (loops, 1, 1)):
        for y, x in np.argwhere(chosen):
            yield columns[x][0], rows[y][0], columns[x + dx][1], rows[y + dy][1]


def _tracks(random: Generator, side: float, least: float) -> Iterator[list[Rectangle]]:
    """Parallel lines, cut here and there."""
    y, spread = 0.0, random.choice([0, 0.3, 1.5])
    while y < side:
        width, x = least * (1 + spread * random.random() ** 2), random.uniform(0, side)
        end = x + side
        while x < end:
            length = min(2 * least + random.exponential(4), side)
            yield [(x, y, x + length, y + width)]
            x += length + least * random.uniform(1, 3)
        y += width + least * (1 + spread * random.random())
