"""A mask's edges as two pictures, for what a thick absorber and a mask bias do along them."""

from __future__ import annotations

from halolith_services.backends.choice import namespace
from halolith_services.backends.interface import A

FAINTEST = 0.005  # a step between pixels that is far below this counts for less, so that a flat field has a gradient


def edge_pictures(mask: A) -> tuple[A, A]:
    """The length of edge in each pixel, as |∇m|·cos²θ and |∇m|·sin²θ for a normal at θ from x.

    Each value belongs to its pixel's upper right corner. A grey mask has the mean of the edges of all its levels.
    """
    along_x, along_y, size = _slopes(mask)
    return along_x * along_x / size, along_y * along_y / size


def through_edges(mask: A, by_x: A, by_y: A) -> A:
    """The gradient with respect to a mask, from those with respect to its `edge_pictures`."""
    (along_x, along_y, size), roll = _slopes(mask), namespace(mask).roll
    cos, sin = along_x / size, along_y / size
    shared = by_x * cos * cos + by_y * sin * sin
    x, y = cos * (by_x - shared / 2), sin * (by_y - shared / 2)
    return roll(x + y, (1, 1), (-2, -1)) - (x + y) + roll(x - y, 1, -1) - roll(x - y, 1, -2)


def _slopes(mask: A) -> tuple[A, A, A]:
    roll = namespace(mask).roll
    rising, falling = roll(mask, (-1, -1), (-2, -1)) - mask, roll(mask, -1, -1) - roll(mask, -1, -2)
    along_x, along_y = (rising + falling) / 2, (rising - falling) / 2
    return along_x, along_y, (along_x * along_x + along_y * along_y + FAINTEST**2) ** 0.5
