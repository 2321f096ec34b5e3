"""The few geometric values that the rest of the services hold.

They are KLayout's own classes under Halolith's names, so nothing is converted on the way to a Boolean or a file. Those
with `Nm` in their names have real coordinates. The rest count whole steps of some grid.
"""

import klayout.db as db

BoxNm = db.DBox
PointNm = db.DPoint
VectorNm = db.DVector
SegmentNm = db.DEdge

Box = db.Box
Point = db.Point
Vector = db.Vector
Segments = db.Edges
Region = db.Region
"""A set of polygons, with `+`, `-`, `&` and `^` as its Booleans."""
Placement = db.Trans
"""One of the square's eight positions, whose code is `rot`, and then a shift."""
PlacementNm = db.DTrans
Polygon = db.Polygon
