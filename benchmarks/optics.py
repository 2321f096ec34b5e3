"""What it costs to end the kernels at the optical radius, and to keep only some of them."""

from __future__ import annotations

import numpy as np
import torch

from benchmarks.bench import Bench, Table
from halolith_services.inference.kernel_cache import hopkins_imager
from halolith_services.inference.models.neural.patterns import random_layout
from halolith_services.process.catalogue import NODES
from tests.optics.abbe import abbe

_SIZE_PX = 200
_PIXELS_PER_RESOLUTION = 5


def taper(bench: Bench) -> Table:
    yield "node", "radius (λ/NA)", "mean error", "largest error"
    mask = random_layout(np.random.default_rng(0), _SIZE_PX, _PIXELS_PER_RESOLUTION)
    for name, node in NODES.items():
        if node.extensions:  # this Abbe sum is scalar, and knows no resist
            continue
        pixel_nm = node.resolution_nm / _PIXELS_PER_RESOLUTION
        image = hopkins_imager(node.optics, (0.0,), mask.shape, pixel_nm, False, "cpu").image(torch.from_numpy(mask))
        error = abs(image[0].numpy() - abbe(mask, pixel_nm, node.optics, 0, across=100))
        yield name, f"{node.optical_radius_nm / node.resolution_nm:.1f}", f"{error.mean():.2%}", f"{error.max():.2%}"
