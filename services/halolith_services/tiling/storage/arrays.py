"""Arrays as the bytes of a stored result.

NumPy's own format will not do. Its reader parses Python, which now and then fails on 3.11 if another thread does too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import safetensors.numpy
from isal import isal_zlib as zlib
from numpy.typing import ArrayLike, NDArray


def packed(*arrays: ArrayLike) -> bytes:
    """Some arrays, compressed."""
    named = {str(index): np.asarray(one, order="C") for index, one in enumerate(arrays)}
    return zlib.compress(safetensors.numpy.save(named), 1)


def unpacked(data: bytes) -> list[NDArray[Any]]:
    """The arrays that `packed` was given."""
    named = safetensors.numpy.load(zlib.decompress(data))
    return [named[str(index)] for index in range(len(named))]
