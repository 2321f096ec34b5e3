"""Seeded layouts of the places where masks go wrong."""

from itertools import product

import numpy as np

KINDS = ("junction", "line ends", "contacts", "hole")


def weak_spots(seed, across=2, resolution_nm=193 / 1.35):
    """Boxes in nm: a grid of T-junctions, facing line ends, contacts and holes, off the pixel grid."""
    random, boxes = np.random.default_rng(seed), []
    kinds = random.permutation(np.resize(KINDS, across**2))
    for kind, (column, row) in zip(kinds, product(range(across), repeat=2), strict=True):
        line, space = random.uniform(0.47, 0.6, 2)
        made = np.array(_BUILDERS[kind](random, line, space))
        made = made[:, [1, 0, 3, 2]] if random.random() < 0.5 else made
        shift = 4.7 * np.array([column, row]) + random.uniform(0, 0.2, 2)
        boxes += ((made + np.tile(shift, 2)) * resolution_nm).round(1).tolist()
    return boxes


def _junction(random, line, space):
    """Stubs on both sides of a rail."""
    rail, pitch = random.uniform(1, 2.5) * line, line + space * random.uniform(1, 2)
    boxes = [(0, 1.3, 3.6, 1.3 + rail)]
    boxes += [(x, 0, x + line, 1.3) for x in np.arange(random.uniform(0, 0.8), 3.6 - line, pitch)]
    return boxes + [(x, 1.3, x + line, 3.6) for x in np.arange(random.uniform(0, 1.5), 3.6 - line, 2 * pitch)]


def _line_ends(random, line, space):
    boxes = []
    for y in np.arange(0, 3.6 - line, line + space):
        cut, gap = random.uniform(1, 2), space * random.uniform(1.05, 1.4)
        boxes += [(0, y, cut, y + line), (cut + gap, y, 3.6, y + line)]
    return boxes


def _contacts(random, line, space):
    places = np.arange(0, 3.6 - line, line + space * random.uniform(1.1, 1.6))
    return [(x, y, x + line, y + line) for x, y in product(places, places) if random.random() < 0.7 or x == y == 0]


def _hole(random, line, space):
    """A plate with a hole, and a loop of wire."""
    low, high, side = 0.9, 0.9 + 1.3 * space, 1.8 + 1.3 * space
    plate = [(0, 0, low, 1.9), (high, 0, side, 1.9), (0, 0, side, 0.6), (0, 0.6 + 1.3 * space, side, 1.9)]
    bottom, top = 1.9 + space, 1.9 + space + 2 * line + 0.5
    return plate if top > 4 else [*plate, *_loop(0, bottom, 3.6, top, line)]


def _loop(left, bottom, right, top, line):
    sides = [(left, bottom, left + line, top), (right - line, bottom, right, top)]
    return [*sides, (left, bottom, right, bottom + line), (left, top - line, right, top)]


_BUILDERS = dict(zip(KINDS, (_junction, _line_ends, _contacts, _hole), strict=True))
