"""`FindContours`: a picture's outlines as a file in its design's coordinates, with their distances to the design."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image
from scipy import ndimage

from halolith.contract.moves import Points
from halolith.contract.wire import in_chunks
from halolith.errors import InputError, require
from halolith.v1 import analysis_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_message
from halolith_services.geometry.rings import union_of
from halolith_services.geometry.types import BoxNm
from halolith_services.metrology.sem.distances import nearest_nm
from halolith_services.metrology.sem.placing import Place
from halolith_services.metrology.sem.survey import SemPicture, Survey
from halolith_services.process.messages import given
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.layouts.library import Library, work_area
from halolith_services.tiling.maskfile.blocks import in_pieces
from halolith_services.tiling.maskfile.formats import Format, format_of

_TONES = {1: analysis_pb2.TONE_BRIGHT_SHAPES, -1: analysis_pb2.TONE_DARK_SHAPES, 0: analysis_pb2.TONE_RIMS_ALONE}
_SMOOTHING_PX = 0.05  # by which the written outline may stray from its points
_UNMATCHED_PX = 10
_VIEW_PX, _VIEW_POINTS = 1200, 30_000


def find_contours(
    request: pb.FindContoursRequest, library: Library, cancellation: Cancellation
) -> Iterator[pb.FindContoursResponse]:
    """The fit, then the view if it is asked for, and then the file."""
    design, near_nm = library.shapes(request.design, "design"), point_of(request.near_nm)
    within_nm = work_area(design, request.design, "design")
    file = format_of(request.format, 0.1 if max(within_nm.p1.abs(), within_nm.p2.abs()) < 1e8 else 1)
    require(max(design.layer) <= file.MAX_LAYER, "format", f"{file.NAME} cannot hold the design's layer: write OASIS")
    if (picture := library.picture(request.picture, "picture")) is None:
        raise InputError("the picture must be PNG, TIFF or JPEG", "picture")
    pixel_nm, doubts = picture.scale_nm(given(request.picture, "image_pixel_nm"))
    sem = SemPicture(picture.grey, pixel_nm, design, cancellation)
    places = sem.places(within_nm, near_nm)
    survey, warnings = sem.survey(places[0]), doubts + library.warnings(request.design, "design")
    if len(places) > 1:
        require(near_nm is not None, "near", f"{ambiguity(places)}: give its rough centre with --near X,Y")
        warnings.append(f"{ambiguity(places)}: the nearest to --near is taken")
    yield pb.FindContoursResponse(fit=_fit(survey, warnings))
    if request.send_view:
        yield pb.FindContoursResponse(view=_view(survey))
    yield from (pb.FindContoursResponse(data=data) for data in in_chunks([_file(survey, file, design.layer)]))


def point_of(numbers: Sequence[float]) -> complex | None:
    """The point that a request gives as x and y, if it gives one."""
    require(len(numbers) in (0, 2) and all(abs(one) < 2e9 for one in numbers), "near", "a point is two numbers, X,Y")
    return complex(*numbers) if numbers else None


def ambiguity(places: Sequence[Place]) -> str:
    """Words on several places that fit a picture."""
    centres = " and ".join(
        f"{at.real / 1000:.3f},{at.imag / 1000:.3f}" for at in (p.pose.centre_nm for p in places[:2])
    )
    return f"the picture's place is ambiguous, since it fits about as well with its centre at {centres} µm"


def _fit(survey: Survey, warnings: list[str]) -> analysis_pb2.PictureFit:
    pose, picture, off_nm, edges = survey.pose, survey.picture, survey.distances_nm, survey.design_edges
    worst = survey.edges_nm[abs(off_nm).argmax()]
    inner = ndimage.minimum_filter(picture.live, 2 * _UNMATCHED_PX + 1, mode="constant")
    shown = _sampled(inner, survey, edges.points, 0)
    unmatched = nearest_nm(edges.points[shown], survey.edges_nm) > _UNMATCHED_PX * picture.pixel_nm + abs(off_nm).mean()
    corners = picture.corners_nm(pose)
    return analysis_pb2.PictureFit(
        centre_x_nm=pose.centre_nm.real,
        centre_y_nm=pose.centre_nm.imag,
        turn_deg=pose.turn_deg,
        pixel_x_nm=abs(pose.pixel_nm + pose.strain_nm) / picture.binning,
        pixel_y_nm=abs(pose.pixel_nm - pose.strain_nm) / picture.binning,
        tone=_TONES[survey.tone],
        correlation=math.sqrt(1 - survey.misfit),
        frame_nm=np.stack([corners.real, corners.imag], axis=1).ravel().tolist(),
        left_out_share=1 - picture.live.mean(),
        distances=analysis_pb2.EdgeDistances(
            count=len(off_nm),
            mean_abs_nm=abs(off_nm).mean(),
            mean_nm=off_nm.mean(),
            p95_abs_nm=np.percentile(abs(off_nm), 95),
            max_abs_nm=abs(off_nm).max(),
            worst_x_nm=worst.real,
            worst_y_nm=worst.imag,
            unmatched_share=edges.lengths_nm[shown][unmatched].sum() / max(edges.lengths_nm[shown].sum(), 1e-9),
        ),
        warnings=warnings,
    )


def _view(survey: Survey) -> analysis_pb2.PictureView:
    picture, box = survey.picture, survey.picture.box_nm(survey.pose)
    pixel_nm = max(picture.pixel_nm, box.width() / _VIEW_PX, box.height() / _VIEW_PX)
    y, x = (np.arange(0.5, side / pixel_nm) * pixel_nm for side in (box.height(), box.width()))
    low, high = np.percentile(picture.grey[picture.live], [0.2, 99.8])
    grey = np.where(picture.live, (picture.grey - low) / max(high - low, 1e-9), 1).clip(0, 1)
    turned = _sampled(grey, survey, complex(box.left, box.bottom) + x + 1j * y[::-1, None], 1)
    Image.fromarray(np.rint(255 * turned).astype(np.uint8)).save(file := io.BytesIO(), "PNG")
    some = slice(None, None, len(survey.edges_nm) // _VIEW_POINTS + 1)
    return analysis_pb2.PictureView(
        png=file.getvalue(),
        extent=box_message((BoxNm(0, 0, len(x), len(y)) * pixel_nm).moved(box.left, box.bottom)),
        x_nm=survey.edges_nm.real[some].tolist(),
        y_nm=survey.edges_nm.imag[some].tolist(),
        distance_nm=survey.distances_nm[some].tolist(),
    )


def _sampled(image: np.ndarray, survey: Survey, points_nm: Points, beyond: float) -> np.ndarray:
    """An image like the picture, at the pixels nearest to some points of the design."""
    at = survey.pose.inverse(points_nm) + complex(image.shape[1] - 1, image.shape[0] - 1) / 2
    return ndimage.map_coordinates(image, [at.imag, at.real], order=0, cval=beyond)


def _file(survey: Survey, file: Format, layer: tuple[int, int]) -> bytes:
    points, sizes = survey.pose(survey.outlines.points)[::-1] / file.unit_nm, survey.outlines.sizes[::-1]
    shapes = union_of(np.stack([points.real, points.imag], axis=1).round().astype(np.int64), sizes)
    shapes = shapes.smoothed(round(_SMOOTHING_PX * survey.picture.pixel_nm / file.unit_nm)).merged()
    return file.whole(b"PRINT", file.polygons(in_pieces(shapes, pb.MaskSummary(), with_shots=False), layer))
