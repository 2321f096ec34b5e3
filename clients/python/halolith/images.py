"""Rasters as files."""

from __future__ import annotations

import numpy as np

from halolith.files import StrPath, atomic_write
from halolith.options import suffix_of
from halolith.wire import Raster

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".npy")


def write_image(path: StrPath, raster: Raster, white: float = 1.0) -> None:
    """NPY and TIFF hold the float values. PNG is 8-bit grey, from 0 to `white`. Pictures have their top row first."""
    from PIL import Image

    suffix = suffix_of(path)
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, raster)
        elif suffix == ".png":
            Image.fromarray(np.rint(raster[::-1] / white * 255).clip(0, 255).astype(np.uint8)).save(file, "PNG")
        else:
            Image.fromarray(raster[::-1]).save(file, "TIFF")
