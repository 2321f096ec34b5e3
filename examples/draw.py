"""Draws the example layouts, which are sized for the node `arf-dry`. Lengths are in µm."""

import cmath
import math
from itertools import product
from pathlib import Path

import klayout.db as db

WIRE = 0.12
PITCH = 0.26

# Two gates' worth of metal, as the corners of each wire in tracks. Wires that meet make a junction.
GATE = [
    [(0, 0), (6, 0)],
    [(1, 0), (1, 1)],
    [(0, 1), (0, 4), (1, 4)],
    [(1, 2), (1, 3)],
    [(2, 1), (4, 1)],
    [(3, 1), (3, 4)],
    [(2, 2), (2, 5)],
    [(4, 2), (5, 2), (5, 4), (4, 4)],
    [(5, 0), (5, 1)],
    [(4, 3), (3, 3)],
]


def logic(layout: db.Layout, top: db.Cell, layer: int) -> None:
    gate = layout.create_cell("GATE")
    for corners in GATE:
        points = [db.DPoint(x * PITCH, y * PITCH) for x, y in corners]
        gate.shapes(layer).insert(db.DPath(points, WIRE, WIRE / 2, WIRE / 2))
    for column, (turn, row) in product(range(2), ((db.DTrans.R0, 0), (db.DTrans.M0, 10))):
        top.insert(db.DCellInstArray(gate.cell_index(), db.DTrans(turn, db.DVector(6 * column, row) * PITCH)))


def contacts(layout: db.Layout, top: db.Cell, layer: int) -> None:
    """An array, and two that stand alone."""
    hole = layout.create_cell("HOLE")
    hole.shapes(layer).insert(db.DBox(0, 0, 0.14, 0.14))
    top.insert(db.DCellInstArray(hole.cell_index(), db.DTrans(), db.DVector(0.32, 0), db.DVector(0, 0.32), 6, 6))
    for y in (0.3, 1.4):
        top.insert(db.DCellInstArray(hole.cell_index(), db.DTrans(2.7, y)))


def grating(layout: db.Layout, top: db.Cell, layer: int) -> None:
    """A focusing grating coupler: a waveguide, a fan, and teeth at a period of 630 nm."""

    def arc(radius: float) -> list[db.DPoint]:
        points = (cmath.rect(radius, math.radians(degrees / 2)) for degrees in range(-40, 41))
        return [db.DPoint(point.real, point.imag) for point in points]

    guide = [db.DPoint(x, y) for x, y in ((0.7, 0.25), (-1, 0.25), (-1, -0.25), (0.7, -0.25))]
    top.shapes(layer).insert(db.DPolygon(guide + arc(4)))
    for inner in (4.315 + 0.63 * tooth for tooth in range(8)):
        top.shapes(layer).insert(db.DPolygon(arc(inner) + arc(inner + 0.315)[::-1]))


def waveguide(layout: db.Layout, top: db.Cell, layer: int) -> None:
    """A waveguide with a bend, and an alignment mark on 2/0 that 99/0 surrounds."""
    bend = (cmath.rect(4, math.radians(degrees - 90)) + 4j for degrees in range(0, 91, 2))
    points = [db.DPoint(-2, 0), *(db.DPoint(at.real, at.imag) for at in bend), db.DPoint(4, 6)]
    top.shapes(layer).insert(db.DPath(points, 0.5).polygon())
    for arm in (db.DBox(2, 0.4), db.DBox(0.4, 2)):
        top.shapes(layout.layer(2, 0)).insert(arm.moved(-0.5, 4.5))
    top.shapes(layout.layer(99, 0)).insert(db.DBox(2.6).moved(-0.5, 4.5))


def main(folder: Path) -> None:
    options = db.SaveLayoutOptions()
    options.gds2_write_timestamps = False
    for draw in (logic, contacts, grating, waveguide):
        layout = db.Layout()
        draw(layout, layout.create_cell(draw.__name__.upper()), layout.layer(1, 0))
        layout.write(str(folder / f"{draw.__name__}.gds"), options)


if __name__ == "__main__":
    main(Path(__file__).parent)
