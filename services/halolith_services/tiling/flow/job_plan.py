"""Everything that is decided about a job before any tile is solved."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import NDArray

from halolith.contract.wire import BARRED, MAX_STRICTNESS
from halolith.v1 import inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.area import Area
from halolith_services.geometry.biased import biased
from halolith_services.geometry.combined import Combined, Sized
from halolith_services.geometry.polygons import Polygons, Repeat
from halolith_services.geometry.types import BoxNm, Vector
from halolith_services.process.node import MaskRules
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.flow.areas import Areas
from halolith_services.tiling.inlay.kept import Kept
from halolith_services.tiling.layouts.shapes import Shapes
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.sparse.outskirts import Border, Outskirts
from halolith_services.tiling.stitch.mending import RIM_RESOLUTIONS
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.cutouts import Cutout, Drawing
from halolith_services.tiling.tiles.grid import Grid, GridTile
from halolith_services.tiling.tiles.target import Marked, Target

_USUAL_LIMIT_RESOLUTIONS = 0.05  # the solver keeps edges about this near unasked
_STRAYING_RESOLUTIONS = 1 / 30  # how far a good print lies outside its drawing, at the worst corner
_COLLAR_PX = 10


@dataclass(frozen=True)
class JobPlan:
    """A job's layout, model and tiles, and what follows from them."""

    spec: pb.JobSpec
    """With the model's name and settings filled in."""
    model: inference_pb2.DescribeModelResponse
    grid: Grid
    source: Shapes
    """The layout's own shapes."""
    shapes: Polygons
    """Those, in the frame that it works in."""
    repeats: list[Repeat]
    extent_nm: BoxNm
    """The region, or else that of the shapes."""
    input_cell: bytes
    """Its name, as the file has it."""
    areas: Areas
    limits: Sequence[Marked]
    """The marker layers, each with the EPE limit within it."""
    waived: Polygons | None
    border: Border | None = None
    """If it is for one part of a die: how that meets the rest."""
    colour: str = ""
    """If it is for one of several exposures: a key for its shapes."""

    @property
    def moved(self) -> bool:
        """Whether the mask ends with its edges moved."""
        return ends_with_moves(self.model, self.spec) and not self.grid.blended

    @property
    def mendable(self) -> bool:
        """Whether the model mends the seams. Blended windows are for older scripts, and stay as they always were."""
        return self.model.can_mend and not self.grid.blended

    @property
    def refined(self) -> bool:
        """Whether its weakest places are solved again."""
        is_pixels = self.spec.mask.writer == inference_pb2.WRITER_PIXELS
        return self.model.refines and not (self.spec.skip_refinement or self.grid.blended or is_pixels)

    @property
    def rim_px(self) -> int:
        """How much of its halo a solved tile should keep, and the least context in which to mend."""
        return math.ceil(RIM_RESOLUTIONS * self.grid.node.resolution_nm / self.grid.pixel_nm) if self.mendable else 0

    @property
    def beyond_px(self) -> int:
        """How far outlines reach past a window: so far that its own edges do not notice the cut."""
        return math.ceil(self.grid.node.resolution_nm / self.grid.pixel_nm)

    @cached_property
    def stitching(self) -> Stitching:
        """How its tiles are stitched. Until its edges have moved, a mask spills past a region's cut."""
        grid, rim_px = self.grid, min(self.rim_px, self.grid.plan.halo_px)
        rules = PolygonRules.of(
            grid, grid.node.mask_rules if self.model.wants_repair else MaskRules(), self.spec.mask, self.moved
        )
        spill_px = min(2 * rules.span_px + 1, rim_px) if self.moved and grid.clip_nm else 0
        return Stitching(grid, rules, self.model.alignment_px, rim_px, spill_px)

    @cached_property
    def output(self) -> OutputFormat:
        """The form of its mask file."""
        return OutputFormat.of(self.spec.mask, self.grid.node, self.stitching.rules.grid_nm, self.source.layer)

    @cached_property
    def cell(self) -> bytes:
        """The name of the mask's cell: the input's, as far as the format allows, or else one that is free beside it."""
        if not self.spec.mask.keep_layout:
            return self.output.format.allowed_name(self.input_cell)
        stem = re.sub(r"[^\w$]", "_", self.source.cell.name, flags=re.ASCII)
        endings = (f"_MASK${number}" if number else "_MASK" for number in count())
        names = (stem[: self.output.format.MAX_NAME - len(ending)] + ending for ending in endings)
        return next(name for name in names if not self.source.layout.has_cell(name)).encode()

    @cached_property
    def target(self) -> Target:
        """What should print."""
        return Target.of(self.shapes, None, self.grid.node, self.grid.period_nm, self.limits)

    @cached_property
    def aim(self) -> Drawing:
        """The target's aim, to be cut out as the model wants it."""
        beyond_nm = self.grid.node.resolution_nm * (self.model.wants_outline or self.moved)
        usual_nm, pixel_nm = _USUAL_LIMIT_RESOLUTIONS * self.grid.node.resolution_nm, self.grid.pixel_nm
        marked = [(marker, min(max(usual_nm / nm, 1), MAX_STRICTNESS)) for marker, nm in self.target.limits]
        marked += [(self.areas.as_drawn, 0)] if self.areas.as_drawn else []
        strictness = [(biased(area, pixel_nm / 2), value) for area, value in marked]  # to take in the sites on its edge
        strictness = [*((one, BARRED) for one in self._barred), *strictness]
        return Drawing(self.target.aim, self.grid, beyond_nm, self.model.alignment_px, strictness=strictness)

    @cached_property
    def base(self) -> Kept | None:
        """The base mask, shared out among the tiles."""
        if self.areas.base is None:
            return None
        name = key_of(self.spec.base, self.spec.layout)
        return Kept(self.areas.base, None, self.stitching, name, self.output.frame is None)

    @cached_property
    def fixed(self) -> Kept | None:
        """The shapes that are left as drawn, likewise. They begin with a collar of the drawing, which is then solved.

        Of a base mask, they replace only what is mended.
        """
        areas, spec = self.areas, self.spec
        if not (areas.as_drawn and areas.fixed) or (areas.base and not areas.mended):
            return None
        area: Polygons = Sized(areas.as_drawn, (2 * self.stitching.rules.span_px + _COLLAR_PX) * self.grid.pixel_nm)
        area = Combined(area, "&", areas.mended) if areas.mended else area
        name = key_of(spec.layout, spec.as_drawn, spec.supplied, spec.base, self.colour)
        return Kept(areas.fixed, area, self.stitching, name, self.output.frame is None)

    def holding(self, area: Area) -> list[GridTile]:
        """The tiles whose blocks may have polygons in an area, in order."""
        owners = (kept.owners(area) for kept in (self.base, self.fixed) if kept)
        return sorted(set(self.grid.covering(area)).union(*owners))

    def held_by(self, tile: GridTile) -> Area:
        """The area in which a tile's block may have polygons."""
        return sum((kept.reach(tile) for kept in (self.base, self.fixed) if kept), tile.core)

    def is_as_drawn(self, tile: GridTile) -> bool:
        """Whether all of a tile's window is known to be left as drawn."""
        return bool(self.areas.as_drawn and self.areas.as_drawn.fills(self.grid.box_nm(tile.window)))

    def is_solved(self, tile: GridTile) -> bool:
        """Whether a tile goes to the model at all, which most of a base mask's do not."""
        return self.mended is None or bool(self.mended.cutout(tile, tile.core))

    @cached_property
    def mended(self) -> Drawing | None:
        """The area of its base mask that is solved again, if one is given."""
        return Drawing(self.areas.mended, self.grid) if self.areas.mended else None

    @cached_property
    def occupied(self) -> list[GridTile]:
        """The tiles whose windows may hold anything, in order."""
        return self.grid.occupied(self.holds_anything)

    def holds_anything(self, box_nm: BoxNm) -> bool:
        """Whether any of the drawing, or of a mask that is kept, may lie in a box."""
        return any(one.any_within(box_nm) for one in (self.aim.shapes, self.areas.base, self.areas.fixed) if one)

    @cached_property
    def reached(self) -> list[GridTile]:
        """The tiles whose cores may hold any of the mask, in order."""
        return self.grid.reached_from(self.occupied)

    def checked(self, grid: Grid) -> NDArray[np.bool_]:
        """The tiles of a check's grid that may see any of the mask, as `[row, column]`."""
        return grid.summed_under(self.grid, self.grid.marked(self.reached)) > 0

    def context(self, home: GridTile, tiles: list[GridTile]) -> Cutout:
        """The drawing that mending may read round some tiles. Their own keys cover it, if it lies in their windows."""
        halo_px = self.grid.plan.halo_px
        reach_px = max(halo_px, self.rim_px) + self.stitching.spill_px
        return self.aim.cutout(home, (tiles[0].core + tiles[-1].core).grown(reach_px), digested=reach_px > halo_px)

    def moving_window(self, tile: GridTile) -> Area:
        """The window in which a tile's edges move. It is as wide as mending's, which a short halo would undo."""
        return tile.window + tile.core.grown(0 if self.grid.periodic else self.rim_px)

    def beside_assists(self, tile: GridTile, area: Area | None = None) -> Cutout | None:
        """The drawing that tells a tile's main shapes from its assist features, if those go on a layer apart."""
        reach = self.moving_window(tile) if self.moved else tile.core.grown(2 * self.stitching.rules.lattice_px)
        return self._drawn.cutout(tile, area or reach) if self.spec.mask.assist_layer else None

    def cell_origin(self, tile: GridTile) -> Vector | None:
        """Where a tile's block is placed, if it is a cell: that is, in an array or inside large shapes."""
        if self.grid.repeats_at(tile) or self.shapes.fills(self.grid.box_nm(tile.window)):
            return self.stitching.rules.origin(self.grid, tile.core)[0]
        return None

    @cached_property
    def repeating(self) -> list[GridTile]:
        """The occupied tiles whose blocks are cells, and so may have copies."""
        return [tile for tile in self.occupied if self.cell_origin(tile) is not None]

    @property
    def _barred(self) -> list[Polygons]:
        """The areas where nothing may print."""
        return []

    @cached_property
    def _drawn(self) -> Drawing:
        return Drawing(self.target.drawn, self.grid)


@dataclass(frozen=True, kw_only=True)
class OutskirtsPlan(JobPlan):
    """The plan for all of a die that lies outside its parts. Its tiles are large, and none goes to the model."""

    outskirts: Outskirts

    @cached_property
    def occupied(self) -> list[GridTile]:
        return self.grid.where(self.outskirts.reached(self.grid))

    @cached_property
    def reached(self) -> list[GridTile]:
        return self.occupied

    def checked(self, grid: Grid) -> NDArray[np.bool_]:
        return self.outskirts.reached(grid)

    def cell_origin(self, tile: GridTile) -> Vector | None:
        return None


@dataclass(frozen=True, kw_only=True)
class ColourPlan(JobPlan):
    """The plan for one of a layer's exposures."""

    whole: JobPlan
    others: Polygons
    """The shapes of the other colours."""
    overlay_nm: float

    @property
    def _barred(self) -> list[Polygons]:
        """All that would be a near-short to another colour, as round a corner, but for a strip along its own edges.

        A pixel is barred if any of it is, which adds half a pixel.
        """
        node, spare_nm = self.grid.node, self.grid.pixel_nm / 2
        keep_nm = node.print_rules.min_space_nm + self.overlay_nm + node.etch_bias_nm
        near = Sized(self.others, keep_nm + _STRAYING_RESOLUTIONS * node.resolution_nm - spare_nm, is_chamfered=True)
        own = Sized(self.target.aim, _STRAYING_RESOLUTIONS * node.resolution_nm + spare_nm, is_chamfered=True)
        return [Combined(near, "-", own)]

    def checked(self, grid: Grid) -> NDArray[np.bool_]:
        return self.whole.checked(grid)


def ends_with_moves(model: inference_pb2.DescribeModelResponse, spec: pb.JobSpec) -> bool:
    """Whether a model's last word on a job's mask is a move of its edges."""
    own = model.moving == inference_pb2.MOVING_OWN_EDGES and spec.mask.writer == inference_pb2.WRITER_VSB
    return own or model.moving == inference_pb2.MOVING_DRAWN_EDGES
