"""Seeded layouts of the places where masks go wrong."""

from itertools import product

import klayout.db as db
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


def odd_shapes(seed, resolution_nm=193 / 1.35):
    """A region in steps of 0.1 nm, 10 λ/NA square: jogged wires, a staircase, chamfers, curves and holes."""
    random, unit = np.random.default_rng(seed), 10 * resolution_nm
    builders, region = random.permutation([_jogged_wires, _staircase, _chamfered_pad, _curves]), db.Region()
    for build, (column, row) in zip(builders, product(range(2), repeat=2), strict=True):
        shapes, holes = (
            db.Region([db.DPolygon([db.DPoint(*at) for at in ring]).to_itype(1 / unit) for ring in rings])
            for rings in build(random)
        )
        turned = (shapes - holes).transformed(db.Trans(int(random.integers(8))))
        corner = (5 * np.array([column, row]) + random.uniform(0, 0.2, 2)) * unit
        region += turned.moved(db.Point(*corner.round().astype(int).tolist()) - turned.bbox().p1)
    return region.merged()


def _box(left, bottom, right, top):
    return [(left, bottom), (left, top), (right, top), (right, bottom)]


def _jogged_wires(random):
    """Landing pads that stand out from their wires by next to nothing, or by up to a third of a width."""
    rings = []
    for y in (0, 1.5, 3):
        x, (below, above) = random.uniform(0.6, 1.8), 10 ** random.uniform(-2, -0.6, 2)
        rings += [_box(0, y, 4, y + 0.75), _box(x, y - below, x + random.uniform(0.7, 1.6), y + 0.75 + above)]
    return rings, []


def _staircase(random):
    step, slope = random.uniform(0.04, 0.2), random.uniform(0.4, 1)
    return [_box(x, slope * x, x + 1, slope * x + 0.9) for x in np.arange(0, 2.8, step)], []


def _chamfered_pad(random):
    def chamfered(left, bottom, right, top):
        a, b, c, d = random.uniform(0.03, 0.4, 4)
        lower = [(right, bottom + d), (right - d, bottom), (left + a, bottom), (left, bottom + a)]
        return [*lower, (left, top - b), (left + b, top), (right - c, top), (right, top - c)]

    return [chamfered(0, 0, 3.6, 2.5), chamfered(0, 3.2, 3, 4.1)], [chamfered(1, 0.8, 2.5, 1.8)]


def _curves(random):
    """A ring, and a guide that bends and swells."""
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, random.integers(24, 300), endpoint=False))
    outer, inner = (
        (1.3 + 1.3j + radius * turns).view(float).reshape(-1, 2) for radius in (1.3, random.uniform(0.45, 0.6))
    )
    y = np.linspace(0, 4, random.integers(20, 150))
    left, right = (x + 0.12 * np.sin(y * random.uniform(1, 3) + random.uniform(0, 6)) for x in (3.3, 4.2))
    return [outer, [*zip(left, y, strict=True), *zip(right[::-1], y[::-1], strict=True)]], [inner]
