"""Random DXF drawings from the entities in the manual, against areas in closed form.

Each shape is drawn round the origin, holds the unit disc, and lies within 4 of the origin.
"""

import cmath
import io
import math

import ezdxf
import klayout.db as db
import numpy as np
import pytest
from ezdxf.xclip import XClip

from halolith_services.tiling.layouts.dxf.drawing import read_dxf


def xy(point):
    return point.real, point.imag


def star(random):
    count = int(random.integers(6, 12))
    points = random.uniform(2, 3.5, count) * np.exp(
        2j * np.pi * (np.arange(count) + random.uniform(0, 0.3, count)) / count
    )
    return points[:: random.choice([1, -1])], abs((points.conj() * np.roll(points, -1)).imag.sum()) / 2


def circle(space, random):
    space.add_circle((0, 0), radius := random.uniform(2, 4), {"extrusion": (0, 0, random.choice([1, -1]))})
    return math.pi * radius**2


def ellipse(space, random):
    axis, ratio = cmath.rect(random.uniform(3, 4), random.uniform(0, 6)), random.uniform(0.5, 1)
    space.add_ellipse((0, 0), xy(axis), ratio)
    return math.pi * abs(axis) ** 2 * ratio


def polyline(space, random):
    points, area = star(random)
    random.choice([space.add_lwpolyline, space.add_polyline2d])(list(map(xy, points)), close=True)
    return area


def lines(space, random):
    points, area = star(random)
    for index in random.permutation(len(points)):
        space.add_line(*(xy(points[index]), xy(points[index - 1]))[:: random.choice([1, -1])])
    return area


def segment_area(radius, span):
    return radius**2 * (span - math.sin(span)) / 2


def arc_and_chord(space, random):
    radius, start, span = random.uniform(3, 4), random.uniform(0, 6), random.uniform(4.4, 6)
    ends = [xy(cmath.rect(radius, angle)) for angle in (start, start + span)]
    if random.random() < 0.5:
        space.add_lwpolyline([(*ends[0], math.tan(span / 4)), (*ends[1], 0)], "xyb", close=True)
    else:
        space.add_arc((0, 0), radius, math.degrees(start), math.degrees(start + span))
        space.add_line(*ends)
    return segment_area(radius, span)


def spline(space, random):
    corners = (radius := random.uniform(3, 4)) * np.exp(1j * (random.uniform(0, 6) + np.pi / 2 * np.arange(4)))
    space.add_spline().set_closed([(*xy(one), 0) for one in corners])
    return 2 * radius**2 * 61 / 90


OUTLINES = [circle, ellipse, polyline, lines, arc_and_chord, spline]


def nested(space, random):
    """Outlines within outlines, each in a block that is a fifth the size of the last, and some drawn twice."""
    seed, outline = random.integers(1 << 30), random.choice(OUTLINES)
    for _ in range(random.choice([1, 1, 2])):
        area = outline(space, np.random.default_rng(seed))
    if random.random() < 0.5:
        inner = space.doc.blocks.new(f"B{len(space.doc.blocks)}")
        area -= nested(inner, random) / 25
        space.add_blockref(inner.name, (0, 0), {"xscale": 0.2, "yscale": -0.2, "rotation": random.uniform(0, 360)})
    return area


def hatch(space, random):
    filled, area = space.add_hatch(dxfattribs={"hatch_style": (style := int(random.integers(3)))}), 0
    for depth in range(random.integers(1, 4)):
        if random.random() < 0.5:
            points, own = star(random)
            filled.paths.add_polyline_path(list(map(xy, points / 5**depth)))
        else:
            path, own = filled.paths.add_edge_path(), math.pi * 9
            for start in (0, 180):
                path.add_arc((0, 0), 3 / 5**depth, start, start + 180, ccw=bool(random.integers(2)))
        area += (-1) ** depth * own / 25**depth * (depth <= (2, 1, 0)[style])
    return area


def solid(space, random):
    width, height = random.uniform(1, 2.5, 2)
    corners = [(-width, -height), (width, -height), (-width, height), (width, height)]
    if add := random.choice([space.add_solid, space.add_trace, None]):
        add(corners)
    else:
        space.add_3dface([corners[index] for index in (0, 1, 3, 2)])
    return 4 * width * height


def wide_line(space, random):
    length, widths = random.uniform(2, 6), random.uniform(0.2, 2, 2)[random.choice([[0, 0], [0, 1]])]
    space.add_lwpolyline([(-length / 2, 0, *widths), (length / 2, 0, 0, 0)], "xyse")
    return length * widths.mean()


def placed(space, random):
    """A block: stretched, mirrored and turned, and as an array, clipped to a half, frozen or invisible."""
    inner = space.doc.blocks.new(f"B{len(space.doc.blocks)}")
    kind, scales = random.choice(["array", "clipped", "frozen", "invisible"]), random.uniform(0.1, 0.2, 2)
    area = (ellipse if kind == "clipped" else random.choice([nested, hatch, solid]))(inner, random) * scales.prod()
    given = {"xscale": scales[0] * random.choice([1, -1]), "yscale": scales[1], "rotation": random.uniform(0, 360)}
    insert = space.add_blockref(inner.name, (0, 0), given)
    if kind == "array":
        insert.grid((2, 2), (1.8, 1.8))
    elif kind == "clipped":
        XClip(insert).set_block_clipping_path([(0, -5), (5, 5)])
    else:
        insert.dxf.update({"layer": "FROZEN"} if kind == "frozen" else {"invisible": 1})
    return area * {"array": 4, "clipped": 0.5}.get(kind, 0)


@pytest.mark.parametrize("seed", range(20))
def test_a_random_drawing_has_its_area(seed):
    random, (unit, um) = np.random.default_rng(seed), [(13, 1), (4, 1000), (12, 0.001)][seed % 3]
    document, areas = ezdxf.new(random.choice(["R2000", "R2018"]), units=unit), []
    document.layers.add("FROZEN").freeze()
    for index in range(12):
        own = document.blocks.new(f"PLACE{index}")
        areas.append(
            random.choice([nested, nested, hatch, solid, wide_line, placed])(own, random) if index else 9 * math.pi
        )
        if not index:
            own.add_circle((0, 0), 3)
        document.modelspace().add_blockref(own.name, (20 * index / um, 0), {"layer": "M"}).set_scale(1 / um)
    document.write(file := io.BytesIO() if seed % 2 else io.StringIO(), "bin" if seed % 2 else "asc")

    layout = read_dxf(file.getvalue() if seed % 2 else file.getvalue().encode(), "")[0]
    shapes = db.Region(layout.top_cell().begin_shapes_rec(layout.find_layer("M"))).merged()
    windows = (db.Region(db.DBox(20).moved(20 * index, 0).to_itype(layout.dbu)) for index in range(12))
    assert [(shapes & window).area() * layout.dbu**2 for window in windows] == pytest.approx(areas, abs=0.005)
