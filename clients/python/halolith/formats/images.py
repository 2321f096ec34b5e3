"""Rasters as files."""

from __future__ import annotations

import json

import numpy as np
from numpy.typing import NDArray

from halolith.contract.wire import Raster
from halolith.files import StrPath, atomic_write, suffix_of
from halolith.v1.geometry_pb2 import BoxNm

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".npy")
FRAME_MARK = '{"halolith_picture":'


def write_image(
    path: StrPath, raster: Raster | NDArray[np.bool_], white: float = 1.0, place: tuple[BoxNm, float] | None = None
) -> None:
    """NPY and TIFF hold the float values. PNG is 8-bit grey, from 0 to `white`. Pictures have their top row first.
    A raster of booleans has one bit for each pixel in both.

    Given a `place`, its extent and its pixel, the file says so where other readers do not look.
    """
    from PIL import Image, PngImagePlugin

    (height, width), suffix = raster.shape, suffix_of(path)
    note = ""
    if place:
        frame = {"version": 1, "left_nm": place[0].left_nm, "bottom_nm": place[0].bottom_nm, "pixel_nm": place[1]}
        note = FRAME_MARK + json.dumps(frame | {"shape": [height, width]}) + "}"
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, raster)
            file.write(note.encode())
        elif suffix == ".png":
            (texts := PngImagePlugin.PngInfo()).add_text("Comment", note)
            grey = np.rint(raster[::-1] / white * 255).clip(0, 255).astype(np.uint8)
            Image.fromarray(raster[::-1] if raster.dtype == bool else grey).save(file, "PNG", pnginfo=texts)
        else:
            Image.fromarray(raster[::-1]).save(file, "TIFF", description=note)
