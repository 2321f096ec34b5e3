"""Decoding PNG, TIFF and JPEG files."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from halolith.errors import InputError, require
from halolith_services.tiling.layouts.instruments import stated_pixel_nm

if TYPE_CHECKING:
    from PIL.Image import Image

NPY = b"\x93NUMPY"
SIGNATURES = (b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\xff\xd8\xff")

_MAX_PIXELS = 1 << 26
_BITS, _PHOTOMETRIC, _WHITE_IS_ZERO = 258, 262, 0


def opened(path: Path) -> Image:
    """The first picture of a file, decoded and upright. Its `info` has the number of `pages`, and any `pixel_nm`."""
    from PIL import Image, ImageOps

    try:
        # Given a path, Pillow maps a plain TIFF file into memory, and scrambles one that has to be turned.
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as data,
            Image.open(data, formats=("PNG", "TIFF", "JPEG")) as file,
        ):
            tags = dict(getattr(file, "tag_v2", {}))
            require_size(file.height, file.width)
            pages, image = getattr(file, "n_frames", 1), ImageOps.exif_transpose(file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the decoders raise many kinds
        cause = re.sub("<_io.*>", "it", str(error))
        raise InputError(f"the picture is damaged, or of a kind that cannot be read: {cause}", "layout") from None
    if tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO and image.mode.startswith(("I", "F")):  # Pillow sees to 8 bits and less
        white = 1 if image.mode == "F" else 2 ** np.ravel(tags[_BITS])[0] - 1
        image = Image.fromarray(
            (white - np.asarray(image, float)).astype(np.float32 if image.mode == "F" else np.int32)
        )
    image.info |= {"pages": pages, "pixel_nm": stated_pixel_nm(tags, image.width)}
    return image


def require_size(height: int, width: int) -> None:
    """Refuse a picture that has no pixels, or too many."""
    require(
        0 < height * width <= _MAX_PIXELS,
        "layout",
        f"the picture is {width:,} x {height:,}: it must have between 1 and {_MAX_PIXELS:,} pixels",
    )
