"""Arcs and splines as points x + iy, whose chords keep within a tolerance of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy
from ezdxf.math import arc_angle_span_deg, arc_segment_count, closed_uniform_bspline, fit_points_to_cad_cv

from halolith.contract.moves import Floats, Points

_PIECES_OF_A_SPAN = 4
_MOST_HALVINGS = 20
_SAME = 1e-9  # of a spline's size


def arc(centre: Any, radius: float, start_deg: float, end_deg: float, tolerance: float) -> Points:
    """An arc, anticlockwise. ezdxf's own gives the same points, but one at a time."""
    span = math.radians(arc_angle_span_deg(start_deg, end_deg))
    if not (radius > 0 and span):
        return np.empty(0, complex)
    count = max(arc_segment_count(radius, span, min(tolerance, radius / 4)), 1)
    return complex(centre.x, centre.y) + radius * np.exp(
        1j * (math.radians(start_deg) + np.linspace(0, span, count + 1))
    )


def spline(given: Any, knots: Sequence[float], degree: int, is_closed: bool, tolerance: float) -> Points:
    """A SPLINE, or such an edge of a hatch. ezdxf would follow a periodic one beyond its ends, or leave it open."""
    controls = list(given.control_points)
    if not controls and is_closed:
        fitted = np.array([complex(one[0], one[1]) for one in given.fit_points])
        fitted = np.append(
            fitted[: -1 if abs(fitted[0] - fitted[-1]) <= _SAME * np.ptp(fitted.real) else None], fitted[0]
        )
        chords = np.append(0, abs(np.diff(fitted)).cumsum())
        return _flattened(scipy.interpolate.CubicSpline(chords, fitted, bc_type="periodic"), chords, tolerance)
    if (
        is_closed
        and len(knots) in (0, len(controls) + 1)
        and math.dist(controls[0], controls[-1]) > _SAME * np.ptp(controls)
    ):
        curve = closed_uniform_bspline(controls, degree + 1, list(given.weights) or None)
    elif controls or hasattr(given, "dxf"):
        curve = given.construction_tool()
    else:
        tangents = [given.start_tangent, given.end_tangent]
        curve = fit_points_to_cad_cv(given.fit_points, None if None in tangents else tangents)
    spans = np.unique(curve.knots()[curve.degree : curve.count + 1])
    return _flattened(lambda places: points_of(curve.points(places)), spans, tolerance)


def points_of(vectors: Iterable[Any]) -> Points:
    """Some of ezdxf's vectors, seen from above."""
    return np.array([complex(one.x, one.y) for one in vectors], complex)


def _flattened(curve: Callable[[Floats], Points], spans: Floats, tolerance: float) -> Points:
    """A curve, whose pieces are halved until the middle of each lies near its chord."""
    places = np.interp(
        np.arange(_PIECES_OF_A_SPAN * (len(spans) - 1) + 1) / _PIECES_OF_A_SPAN, range(len(spans)), spans
    )
    points, rough = curve(places), np.arange(len(places) - 1)
    for _ in range(_MOST_HALVINGS):
        middles = (places[rough] + places[rough + 1]) / 2
        found, chords = curve(middles), points[rough + 1] - points[rough]
        off = abs(((found - points[rough]) * chords.conj()).imag) > tolerance * abs(chords)
        if not off.any():
            break
        places, points = np.insert(places, rough[off] + 1, middles[off]), np.insert(points, rough[off] + 1, found[off])
        rough = np.add.outer(rough[off] + np.arange(off.sum()), [0, 1]).ravel()
    return points
