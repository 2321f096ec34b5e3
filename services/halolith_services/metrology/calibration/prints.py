"""The measurements from one print: points along its outline, whether that is drawn, or must be found in a picture."""

from __future__ import annotations

import math
from dataclasses import replace

import contourpy
import numpy as np
import scipy

from halolith.contract.moves import Points
from halolith.contract.wire import MAX_RASTER_VALUES
from halolith.errors import InputError, require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm, VectorNm
from halolith_services.metrology.calibration.measurements import Measurements
from halolith_services.metrology.edges import ExpectedEdges
from halolith_services.metrology.sem.contours import ambiguity, point_of
from halolith_services.metrology.sem.pose import Pose
from halolith_services.metrology.sem.survey import SemPicture
from halolith_services.process.messages import given
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.layouts import images
from halolith_services.tiling.layouts.library import Library
from halolith_services.tiling.layouts.shapes import Shapes

_PIXELS_PER_RESOLUTION = 36
_PIXELS_PER_SITE = 4
_CLEAN_SHARE = 0.75  # of the pixels, that are black or white in a picture which a program drew
_ALIGNED_RESOLUTIONS = 0.1  # such a picture is taken as it lies if it would move no more, on average
_STRAY_RESOLUTIONS = 0.15  # how far a print's edges may scatter about its mask's
_DIRT_RESOLUTIONS = 0.6  # an edge this far from any of the mask's was not made by it


def of_print(
    one: pb.MeasuredPrint, library: Library, node: ProcessNodeConfig, most: int, cancellation: Cancellation
) -> Measurements:
    """The measurements from a print: up to `most` points, spread evenly along its outline."""
    try:
        require(0 < (dose := one.dose if one.HasField("dose") else 1) < 100, "prints", "its dose must be above 0")
        require(abs(one.defocus_nm) < 1e6, "prints", "its defocus must be a number of nm")
        mask, picture = library.mask(one.mask, "prints.mask"), library.picture(one.print, "prints.print")
        found = picture and _of_picture(picture, one, mask, node, most, cancellation)
        found = found or _of_shapes(library.shapes(one.print, "prints.print"), mask, node, most)
    except InputError as error:
        cause = str(error).replace("with --near X,Y", "as near_um in its exposure.toml")
        raise type(error)(f"the print {one.name!r}: {cause}", error.field) from None
    return replace(found, dose=found.dose * dose, defocus_nm=found.defocus_nm + one.defocus_nm, name=one.name)


def _of_picture(
    picture: images.Picture,
    asked: pb.MeasuredPrint,
    mask: Polygons,
    node: ProcessNodeConfig,
    most: int,
    cancellation: Cancellation,
) -> Measurements | None:
    """None for a picture that is clean, white on black and aligned, and so is a layout like any other."""
    stated_nm, corner_nm = picture.frame or (given(asked.print, "image_pixel_nm"), VectorNm())
    (pixel_nm, doubts), grey, near_nm = picture.scale_nm(stated_nm), picture.grey, point_of(asked.near_nm)
    centre_nm = complex(corner_nm.x, corner_nm.y) + complex(*grey.shape[::-1]) * pixel_nm / 2
    clean = near_nm is None and np.isin(grey, (grey.min(), grey.max())).mean() >= _CLEAN_SHARE
    try:
        sem = SemPicture(grey, pixel_nm, mask, cancellation)
        if clean and _is_aligned(sem, Pose(centre_nm, sem.pixel_nm), node):
            return None
        places = sem.places(mask.extent_nm, near_nm)
        survey = sem.survey(places[0], _STRAY_RESOLUTIONS * node.resolution_nm)
    except InputError:
        if clean:
            return None
        raise
    own = np.flatnonzero(abs(survey.distances_nm) < _DIRT_RESOLUTIONS * node.resolution_nm)
    require(len(own), "prints", "no edge of it lies near one of its mask's: check its scale")
    apart = round(_PIXELS_PER_SITE * node.resolution_nm / _PIXELS_PER_RESOLUTION / sem.pixel_nm)
    own = own[:: max(apart, math.ceil(len(own) / most))]
    places_nm = survey.edges_nm[own]
    normals = survey.outlines.normals[survey.outlines.seen][own] * survey.pose.pixel_nm / abs(survey.pose.pixel_nm)
    told = f"the print {asked.name!r}: {ambiguity(places)}; the first is taken, unless near_um says otherwise"
    return replace(
        _at_points(mask, places_nm, normals),
        floating=True,
        warnings=[f"the print {asked.name!r}: {one}" for one in doubts]
        + [told] * (len(places) > 1 and near_nm is None),
    )


def _is_aligned(sem: SemPicture, lying: Pose, node: ProcessNodeConfig) -> bool:
    best = sem.placer.refined(lying)
    moves_nm = abs(sem.corners_nm(best.pose) - sem.corners_nm(lying)).mean()
    return best.brighter and best.misfit < 0.5 and moves_nm < _ALIGNED_RESOLUTIONS * node.resolution_nm


def _of_shapes(printed: Shapes, mask: Polygons, node: ProcessNodeConfig, most: int) -> Measurements:
    """The outline is traced on coarser pixels, which smooths a picture's steps. A picture's frame is no part of it."""
    outside = "it lies wholly outside its mask: both must be in the same coordinates"
    require(printed.extent_nm.overlaps(mask.extent_nm), "prints", outside)
    pixel_nm = node.resolution_nm / _PIXELS_PER_RESOLUTION
    box = printed.extent_nm.enlarged(8 * pixel_nm, 8 * pixel_nm)
    require(box.area() / pixel_nm**2 < MAX_RASTER_VALUES, "prints", "it is too large: cut it into clips")
    coverage = printed.raster(box, pixel_nm)
    lines = [] if coverage is None else contourpy.contour_generator(z=coverage, line_type="Separate").lines(0.5)
    x, y = np.concatenate([np.empty((0, 2)), *(np.asarray(line) for line in lines)]).T
    places_nm = complex(box.left, box.bottom) + (x + 0.5 + 1j * (y + 0.5)) * pixel_nm
    own = np.arange(len(x))
    if frame := printed.layout.meta_info_value(images.FRAME):
        inner = (BoxNm(frame) * printed.unit_nm).enlarged(-4 * pixel_nm)
        own = own[[inner.contains(one.real, one.imag) for one in places_nm]]
    require(len(own), "prints", "it has no shape that these optics could make: check its scale")
    own = own[:: max(_PIXELS_PER_SITE, math.ceil(len(own) / most))]
    along_y, along_x = (
        scipy.ndimage.map_coordinates(scipy.ndimage.gaussian_filter(coverage, 1.5, order), [y[own], x[own]], order=1)
        for order in ((1, 0), (0, 1))
    )
    return _at_points(mask, places_nm[own], np.exp(1j * np.arctan2(-along_y, -along_x, dtype=float)))


def _at_points(mask: Polygons, places_nm: Points, normals: Points) -> Measurements:
    ones = np.ones(len(places_nm))
    return Measurements(
        mask, ExpectedEdges(places_nm[:, None], normals[:, None]), ones, ones, 0 * ones, ones, 0 * ones.astype(int)
    )
