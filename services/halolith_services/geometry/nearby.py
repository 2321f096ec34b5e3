"""Finding the points that lie near one another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy

from halolith.contract.moves import Indices, Points

_PAIRS_OF = 4096  # points at a time


def _tree_of(points: Points) -> scipy.spatial.KDTree:
    """A k-d tree of the points.

    A balanced one splits just above a median of zero. On a solver's thread, which flushes such tiny numbers to zero,
    that never ends, and takes the process down.
    """
    return scipy.spatial.KDTree(np.column_stack([points.real, points.imag]), balanced_tree=False)


def near_pairs(points: Points, reach_nm: float, others: Points | None = None) -> Iterator[tuple[Indices, Indices]]:
    """The indices of each point, and of each of the others within reach of it. By default, those are the points."""
    whole = _tree_of(points if others is None else others)
    for first in range(0, len(points), _PAIRS_OF):
        pairs = _tree_of(points[first : first + _PAIRS_OF]).sparse_distance_matrix(
            whole, reach_nm, output_type="ndarray"
        )
        yield pairs["i"] + first, pairs["j"]
