"""Decoding PNG, TIFF and JPEG files."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from halolith.errors import InputError, require

if TYPE_CHECKING:
    from PIL.Image import Image

NPY = b"\x93NUMPY"
SIGNATURES = (b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\xff\xd8\xff")

_MAX_PIXELS = 1 << 26


def opened(path: Path) -> Image:
    """The first picture of a file, decoded and upright. Its `info` has the file's number of `pages`."""
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=("PNG", "TIFF", "JPEG")) as file:
            require_size(file.height, file.width)
            pages, image = getattr(file, "n_frames", 1), ImageOps.exif_transpose(file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the decoders raise many kinds
        cause = str(error).replace(str(path), "it")
        raise InputError(f"the picture is damaged, or of a kind that cannot be read: {cause}", "layout") from None
    image.info["pages"] = pages
    return image


def require_size(height: int, width: int) -> None:
    """Refuse a picture that has no pixels, or too many."""
    require(
        0 < height * width <= _MAX_PIXELS,
        "layout",
        f"the picture is {width:,} x {height:,}: it must have between 1 and {_MAX_PIXELS:,} pixels",
    )
