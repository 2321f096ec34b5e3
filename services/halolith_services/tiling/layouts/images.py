"""Reading layouts that are given as pictures: PNG, TIFF, JPEG and NPY.

White is drawn. By default the picture's lower left corner is the origin.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import klayout.db as db
import numpy as np

from halolith.contract.wire import Raster
from halolith.errors import InputError, require
from halolith.formats.images import FRAME_MARK
from halolith_services.geometry.area import Area
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.tracer import Tracer
from halolith_services.tiling.layouts.origins import note_in
from halolith_services.tiling.layouts.pictures import opened, require_size

if TYPE_CHECKING:
    from PIL.Image import Image

FRAME = "halolith.frame"
"""The name under which a layout made from a picture keeps the picture's whole box."""

_STEPS = 100  # database units to a pixel
_DOUBTED = 0.05
_REFINEMENTS, _RELAXATION = 3, 0.8


@dataclass(frozen=True)
class Picture:
    """An instrument's picture."""

    grey: Raster
    """On any scale."""
    frame: tuple[float, db.DVector] | None
    """The pixel size and lower left corner, in nm, if Halolith wrote it."""
    pixel_nm: float | None
    """The pixel size, if the instrument has stated it."""

    def scale_nm(self, given_nm: float | None) -> tuple[float, list[str]]:
        """Its pixel, unless a caller has given one, and a warning if that is not the instrument's."""
        pixel_nm = checked_pixel_nm(given_nm or (self.frame[0] if self.frame else self.pixel_nm))
        if self.pixel_nm and abs(pixel_nm / self.pixel_nm - 1) > _DOUBTED:
            return pixel_nm, [f"the picture states a pixel of {self.pixel_nm:.4g} nm, and is read with {pixel_nm:g} nm"]
        return pixel_nm, []


def read_picture(path: Path) -> Picture:
    """The first picture of a PNG, TIFF or JPEG file. Instruments often store a thumbnail after it."""
    image = opened(path)
    grey = np.asarray(image if image.mode.startswith(("I", "F")) else image.convert("RGB").convert("F"), np.float32)
    require(np.isfinite(grey).all(), "layout", "the picture holds values that are not numbers")
    return Picture(grey[::-1], _own_frame(path, grey.shape), image.info["pixel_nm"])


def checked_pixel_nm(pixel_nm: float | None) -> float:
    """The size that a caller has given for a picture's pixels, which must be there."""
    if pixel_nm is None or not 1e-2 <= pixel_nm <= 1e4:
        raise InputError(
            "a picture states no scale: give its pixel size, from 0.01 to 10000 nm, with --pixel-nm", "layout"
        )
    return pixel_nm


def read_image(path: Path, is_array: bool, given_nm: float | None) -> db.Layout:
    """The layout traced from a picture, or from an NPY file if `is_array`, with its shapes on layer 1/0.

    A two-level picture gives its pixels exactly. In any other, grey is the share of a pixel that is drawn.
    Halolith's own pictures have those shares exactly, so their shapes are refined to cover as much.
    """
    image = None if is_array else opened(path)
    coverage = _from_array(path) if image is None else _from_picture(image)
    own = _own_frame(path, coverage.shape)
    stated_nm, corner_nm = own or (given_nm or (image.info["pixel_nm"] if image else None), db.DVector())
    pixel_nm = checked_pixel_nm(stated_nm)
    require(coverage.max() >= 0.5, "layout", "nothing in the picture is drawn: shapes are white, on black")

    is_grey = len(np.unique(coverage)) > 2
    tracer = Tracer(pixel_nm, (0, 0), pixel_nm / _STEPS, tolerance_px=0.02, manhattan=not is_grey)
    area = Area(0, 0, coverage.shape[1], coverage.shape[0])
    frame = db.Box(0, 0, area.x1 * _STEPS, area.y1 * _STEPS)
    require(
        corner_nm.length() < 2**30 * tracer.grid_nm, "layout", "the picture lies too far from the origin for its pixel"
    )
    layout, corner = db.Layout(), corner_nm.to_itype(tracer.grid_nm)
    layout.dbu = tracer.grid_nm / 1000
    levels, shapes = coverage.copy(), db.Region()
    for left in reversed(range(_REFINEMENTS + 1 if own and is_grey else 1)):
        shapes = tracer.trace(np.pad(levels, 1, "edge"), area.grown(1)) & db.Region(frame)
        if left:  # a contour at one half cuts corners, and shrinks small shapes
            covered = Mosaic([(shapes, db.Vector())], tracer.grid_nm).raster(db.DBox(frame) * tracer.grid_nm, pixel_nm)
            levels += _RELAXATION * (coverage - (0 if covered is None else covered))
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


def _from_array(path: Path) -> Raster:
    """The drawn share of each pixel of an NPY file, which is `[y, x]` with y up, like every array in Halolith."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # its header is Python, whose parser raises many kinds
        raise InputError(f"the array is damaged, or of a kind that cannot be read: {error}", "layout") from None
    require(
        array.ndim == 2 and array.dtype.kind in "buif",
        "layout",
        "the array must be two-dimensional, and hold real numbers",
    )
    require_size(*array.shape)
    return _scaled(array)


def _from_picture(image: Image) -> Raster:
    require(image.info["pages"] == 1, "layout", "the file holds several pictures: save the one to use alone")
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
