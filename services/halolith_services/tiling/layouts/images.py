"""Reading layouts that are given as pictures: PNG, TIFF and NPY.

White is drawn. By default the picture's lower left corner is the origin.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path

import klayout.db as db
import numpy as np
from PIL import Image, ImageOps

from halolith.errors import InputError, require
from halolith.images import FRAME_MARK
from halolith.wire import MAX_RASTER_VALUES, Raster
from halolith_services.tiling.layouts.origins import note_in
from halolith_services.tiling.tiles.grid import Area
from halolith_services.tiling.tiles.tracer import Tracer

NPY = b"\x93NUMPY"
SIGNATURES = (NPY, b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

FRAME = "halolith.frame"
"""The name under which a layout made from a picture keeps the picture's whole box."""

_STEPS = 100  # database units to a pixel


def read_image(path: Path, is_array: bool, pixel_nm: float | None) -> db.Layout:
    """The layout traced from a picture, or from an NPY file if `is_array`, with its shapes on layer 1/0.

    A two-level picture gives its pixels exactly. In any other, grey is the share of a pixel that is drawn.
    """
    try:
        coverage = _from_array(path) if is_array else _from_picture(path)
    except InputError:
        raise
    except Exception as error:  # the decoders raise many kinds
        cause = str(error).replace(str(path), "it")
        raise InputError(f"the picture is damaged, or of a kind that cannot be read: {cause}", "layout") from None
    pixel_nm, corner_nm = _own_frame(path, coverage.shape) or (pixel_nm, db.DVector())
    if pixel_nm is None or not 1e-2 <= pixel_nm <= 1e4:
        raise InputError(
            "a picture states no scale: give its pixel size, from 0.01 to 10000 nm, with --pixel-nm", "layout"
        )
    require(coverage.max() >= 0.5, "layout", "nothing in the picture is drawn: shapes are white, on black")

    levels = np.unique(coverage)
    tracer = Tracer(pixel_nm, (0, 0), pixel_nm / _STEPS, tolerance_px=0.02, manhattan=len(levels) <= 2)
    area = Area(0, 0, coverage.shape[1], coverage.shape[0])
    frame = db.Box(0, 0, area.x1 * _STEPS, area.y1 * _STEPS)
    require(
        corner_nm.length() < 2**30 * tracer.grid_nm, "layout", "the picture lies too far from the origin for its pixel"
    )
    layout, corner = db.Layout(), corner_nm.to_itype(tracer.grid_nm)
    layout.dbu = tracer.grid_nm / 1000
    shapes = tracer.trace(np.pad(coverage, 1, "edge"), area.grown(1)) & db.Region(frame)
    layout.create_cell("TOP").shapes(layout.layer(1, 0)).insert(shapes.moved(corner))
    layout.add_meta_info(db.LayoutMetaInfo(FRAME, frame.moved(corner)))
    return layout


def _own_frame(path: Path, shape: tuple[int, ...]) -> tuple[float, db.DVector] | None:
    """The pixel size and lower left corner, in nm, that Halolith noted in a picture that it wrote.

    None for any other picture, and for one that has been cropped or resized since.
    """
    frame = note_in(path, FRAME_MARK.encode())
    with suppress(TypeError, KeyError, ValueError):
        if frame["version"] == 1 and tuple(frame["shape"]) == shape:
            return float(frame["pixel_nm"]), db.DVector(float(frame["left_nm"]), float(frame["bottom_nm"]))
    return None


def _require_size(height: int, width: int) -> None:
    require(
        0 < height * width <= MAX_RASTER_VALUES,
        "layout",
        f"the picture is {width:,} x {height:,}: it must have between 1 and {MAX_RASTER_VALUES:,} pixels",
    )


def _from_array(path: Path) -> Raster:
    """The drawn share of each pixel of an NPY file, which is `[y, x]` with y up, like every array in Halolith."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    require(
        array.ndim == 2 and array.dtype.kind in "buif",
        "layout",
        "the array must be two-dimensional, and hold real numbers",
    )
    _require_size(*array.shape)
    return _scaled(array)


def _from_picture(path: Path) -> Raster:
    with warnings.catch_warnings(action="ignore"), Image.open(path, formats=("PNG", "TIFF")) as opened:
        _require_size(opened.height, opened.width)
        require(
            getattr(opened, "n_frames", 1) == 1, "layout", "the file holds several pictures: save the one to use alone"
        )
        image = ImageOps.exif_transpose(opened)
        if image.mode.startswith(("I", "F")):
            return _scaled(np.asarray(image)[::-1])
        red_green_blue_alpha = np.asarray(image.convert("RGBA"))[::-1]
    # Any strong colour is drawn, and whatever is transparent is not.
    shade, opacity = _scaled(red_green_blue_alpha[..., :3].max(axis=2)), _scaled(red_green_blue_alpha[..., 3])
    return opacity if opacity.min() < 1 and shade.min() == shade.max() else shade * opacity


def _scaled(values: np.ndarray) -> Raster:
    """The values as shares of full scale: 1 for floats, and for integers the least of 1, 255 and 65535 that fits."""
    top = 1 if values.dtype.kind == "f" else next((top for top in (1, 255) if values.max() <= top), 65535)
    require(values.min() >= 0 and values.max() <= top, "layout", f"the picture's values must lie between 0 and {top}")
    return np.asarray(values / np.float32(top), np.float32)
