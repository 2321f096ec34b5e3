"""What one DXF entity draws, as points x + iy in its block's own coordinates, seen from above."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import klayout.db as db
import numpy as np
from ezdxf.entities.boundary_paths import EdgeType
from ezdxf.lldxf.const import DXFError
from ezdxf.math import bulge_to_arc
from ezdxf.render.trace import TraceBuilder

from halolith.contract.moves import Points
from halolith.errors import InputError
from halolith_services.tiling.layouts.dxf.curves import arc, points_of, spline
from halolith_services.tiling.layouts.dxf.document import Entity

_CONTROL_POINT = 16  # a vertex's flag: it shapes a spline, and does not lie on it
_CURVED = {"CIRCLE", "ARC", "ELLIPSE", "SPLINE", "HATCH", "MPOLYGON"}
_TAPER_SEGMENTS = 720  # to a turn


@dataclass(frozen=True)
class Figure:
    """An entity's curves, flattened."""

    lines: Sequence[Points] = ()
    """Of no width. They are outlines where they close, alone or with others on their layer."""
    loops: Sequence[Sequence[Points]] = ()
    """Those of a hatch. The lines of each close among themselves."""
    solids: Sequence[Points] = ()
    """Filled polygons."""

    def curves(self) -> list[Points]:
        """All of those."""
        return [*self.lines, *chain(*self.loops), *self.solids]

    def mapped(self, function: Callable[[Points], Points]) -> Figure:
        """The same figure, with a function applied to its points."""
        loops = [list(map(function, loop)) for loop in self.loops]
        return Figure(list(map(function, self.lines)), loops, list(map(function, self.solids)))


def is_curved(entity: Entity) -> bool:
    """Whether an entity may have far more vertices than the file gives it."""
    return entity.dxftype() in _CURVED or getattr(entity, "has_arc", False)


def figure_of(entity: Entity, tolerance: float) -> Figure | None:
    """What an entity draws, with its curves within `tolerance`. None if it is of a kind that draws no area."""
    try:
        return _figure(entity, tolerance)
    except (DXFError, ValueError, TypeError, IndexError, ZeroDivisionError) as error:
        which = f"{entity.dxftype()} on layer {entity.dxf.layer[:40]!a}"
        raise InputError(f"the DXF file has a damaged {which} ({error}): draw it again", "layout") from None


def _figure(entity: Entity, tolerance: float) -> Figure | None:
    match entity.dxftype():
        case "LINE":
            return Figure([points_of((entity.dxf.start, entity.dxf.end))])
        case "CIRCLE" | "ARC":
            own, is_whole = entity.dxf, entity.dxftype() == "CIRCLE"
            start, end = (0, 360) if is_whole else (own.start_angle, own.end_angle)
            return Figure([_on_plane(entity, arc(own.center, abs(own.radius), start, end, tolerance))])
        case "ELLIPSE":
            return Figure([points_of(entity.flattening(tolerance))])
        case "SPLINE":
            return Figure([spline(entity, entity.knots, entity.dxf.degree, entity.closed, tolerance)])
        case "SOLID" | "TRACE" | "3DFACE":
            return Figure(solids=[points_of(entity.wcs_vertices())])
        case "HATCH" | "MPOLYGON":
            return Figure(loops=[[_on_plane(entity, one) for one in _loop(path, tolerance)] for path in entity.paths])
        case "LWPOLYLINE":
            widths = [entity.dxf.const_width] * 2
            vertices = [(x, y, *(own if any(own) else widths), bulge) for x, y, *own, bulge in entity.lwpoints]
            return _polyline(entity, vertices, entity.closed, tolerance)
        case "POLYLINE" if entity.is_2d_polyline or entity.is_3d_polyline:
            start, end = entity.dxf.default_start_width, entity.dxf.default_end_width
            vertices = [
                (*own.location.vec2, own.get("start_width", start), own.get("end_width", end), own.bulge)
                for own in (one.dxf for one in entity.vertices)
                if not own.flags & _CONTROL_POINT
            ]
            return _polyline(entity, vertices, entity.is_closed, tolerance)
    return None


def _polyline(entity: Entity, vertices: Sequence[Sequence[float]], closed: bool, tolerance: float) -> Figure:
    """Each vertex has its x and y, and the two widths and the bulge of the segment that follows it."""
    if len(vertices) < 2:
        return Figure()
    middle = _bulged([(x, y, bulge) for x, y, *_, bulge in vertices], closed, tolerance)
    widths = {abs(width) for one in vertices[: None if closed else -1] for width in one[2:4]}
    if widths == {0}:
        return Figure([_on_plane(entity, middle)])
    if len(widths) > 1:
        faces = TraceBuilder.from_polyline(entity, _TAPER_SEGMENTS).faces()
        return Figure(solids=[_on_plane(entity, points_of(face)) for face in faces])
    if middle[0] == middle[-1]:  # begin and end within the first segment, so that its first corner is mitred too
        middle = np.array([(2 * middle[0] + middle[1]) / 3, *middle[1:], (middle[0] + 2 * middle[1]) / 3])
    path = db.DPath([db.DPoint(one.real, one.imag) for one in middle / tolerance], max(widths) / tolerance)
    return Figure(solids=[_on_plane(entity, points_of(path.polygon().each_point_hull()) * tolerance)])


def _bulged(vertices: Sequence[Sequence[float]], closed: bool, tolerance: float) -> Points:
    """The line through some vertices, each with its x, its y and the bulge of the arc to the next."""
    points = [complex(*vertices[0][:2])]
    for (*start, bulge), (*end, _) in pairwise([*vertices, *vertices[:closed]]):
        if abs(bulge) * math.dist(start, end) > tolerance:
            centre, first, last, radius = bulge_to_arc(start, end, bulge)
            points += arc(centre, radius, math.degrees(first), math.degrees(last), tolerance)[1:-1].tolist()[
                :: 1 if bulge > 0 else -1
            ]
        points.append(complex(*end))
    return np.array(points)


def _loop(path: Any, tolerance: float) -> Iterator[Points]:
    """The lines of one loop of a hatch."""
    if getattr(path, "vertices", None):
        yield _bulged(path.vertices, True, tolerance)
    for edge in getattr(path, "edges", ()):
        match edge.type:
            case EdgeType.LINE:
                yield points_of((edge.start, edge.end))
            case EdgeType.ARC:
                yield arc(edge.center, edge.radius, edge.start_angle, edge.end_angle, tolerance)
            case EdgeType.ELLIPSE:
                yield points_of(edge.construction_tool().flattening(tolerance))
            case EdgeType.SPLINE:
                yield spline(edge, edge.knot_values, edge.degree, bool(edge.periodic), tolerance)


def _on_plane(entity: Entity, points: Points) -> Points:
    """Points in an entity's own coordinates as those of its block. A mirrored entity is often stored from below."""
    ocs = entity.ocs()
    x, y = points_of((ocs.ux, ocs.uy))
    return points.real * x + points.imag * y
