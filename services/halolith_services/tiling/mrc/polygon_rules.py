"""What a mask's polygons are held to."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from halolith.errors import require
from halolith.v1 import inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.area import Area
from halolith_services.geometry.rule_check import rule_span_px
from halolith_services.geometry.types import Vector
from halolith_services.process.messages import given
from halolith_services.process.node import MaskRules
from halolith_services.tiling.tiles.grid import Grid

MAX_RULE_PX = 64

_TOLERANCE_RESOLUTIONS = 1 / 400
_LATTICE_PX = 32
_LATTICE_RULES = 6
_REPAIR_RULES = 8  # a repair changes pixels up to two rules away, and hardly ever sets off more than three others
_GRIDS_NM = (0.001, 0.01, 0.1, 0.25, 0.5, 1.0, 10.0)
MAX_UNITS = 2**31 - 2**24


@dataclass(frozen=True)
class PolygonRules:
    """The mask rules, the kind of writer and the mask grid, with the pixel that the polygons are traced from."""

    mrc: MaskRules
    manhattan: bool
    grid_nm: float
    pixel_nm: float
    resolution_nm: float
    """The node's λ/NA."""
    counts_shots: bool

    @classmethod
    def of(cls, grid: Grid, rules: MaskRules, options: pb.MaskOptions, moved: bool = False) -> PolygonRules:
        """Those of a mask on a grid, as its options ask. One that ends with `moved` edges has a coarser grid."""
        node, pixel_nm = grid.node, grid.pixel_nm
        manhattan = options.writer in (inference_pb2.WRITER_VSB, inference_pb2.WRITER_PIXELS)
        require(options.writer in inference_pb2.Writer.values(), "mask.writer", f"there is no writer {options.writer}")
        require(
            rule_span_px(rules, pixel_nm) <= MAX_RULE_PX,
            "mask.mrc_nm",
            f"the mask rules span more than {MAX_RULE_PX} pixels of {pixel_nm:g} nm: give them at wafer scale",
        )
        # Coordinates are 32-bit, so a layout far from its origin needs a coarser grid.
        box = grid.box_nm(grid.whole.grown(4 * _LATTICE_PX))
        stretch = max(node.reduction) / min(node.reduction) if options.reticle else 1
        finest_nm = stretch * max(map(abs, (box.left, box.bottom, box.right, box.top))) / MAX_UNITS
        if (grid_nm := given(options, "grid_nm")) is None:
            traced_nm = max((nm for nm in _GRIDS_NM[:3] if nm <= pixel_nm / 10), default=_GRIDS_NM[0])
            wanted_nm = node.mask_grid_nm if moved else traced_nm
            grid_nm = next(nm for nm in (wanted_nm, *_GRIDS_NM) if nm >= max(wanted_nm, finest_nm))
        else:
            node.require_mask_grid(grid_nm, "mask.grid_nm")
            require(
                grid_nm >= finest_nm,
                "mask.grid_nm",
                f"coordinates have 32 bits, so this layout needs a mask grid of {finest_nm:.2g} nm or more",
            )
        return cls(rules, manhattan, grid_nm, pixel_nm, node.resolution_nm, manhattan or moved)

    @property
    def tolerance_px(self) -> float:
        """How far a traced curve may stray from its contour."""
        return min(self.resolution_nm * _TOLERANCE_RESOLUTIONS, self.pixel_nm / 8) / self.pixel_nm

    @cached_property
    def span_px(self) -> int:
        """The most pixels that it takes to see a violation."""
        return rule_span_px(self.mrc, self.pixel_nm)

    @property
    def repair_reach_px(self) -> int:
        """How far beyond its core a tile repairs too, so that it and its neighbours arrive at the same seam."""
        return _REPAIR_RULES * self.span_px

    @property
    def lattice_px(self) -> int:
        """The most that lies between two lines of the tracer's lattice."""
        return math.ceil((_LATTICE_RULES * self.span_px + 2) / _LATTICE_PX) * _LATTICE_PX

    def origin(self, grid: Grid, area: Area) -> tuple[Vector, tuple[float, float]]:
        """The point of the mask grid at or before an area's corner, in its steps, and how many nm lie between them."""
        box = grid.box_nm(area)
        x, y = (math.floor(round(nm / self.grid_nm, 4)) for nm in (box.left, box.bottom))
        x_nm, y_nm = (abs(round(nm - steps * self.grid_nm, 5)) for nm, steps in ((box.left, x), (box.bottom, y)))
        return Vector(x, y), (x_nm, y_nm)
