"""A few neighbouring tiles, described so that equal ones compare equal wherever they lie."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

from halolith_services.geometry.area import Area
from halolith_services.geometry.tracer import Tracer
from halolith_services.geometry.types import Box, BoxNm
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.mrc.repair import Repairer
from halolith_services.tiling.tiles.grid import Grid, GridSpan, GridTile

_FAR_PX = 1 << 20
_SPARE_CELLS = 4  # of the tracer's lattice beyond the cores: more than any patch reaches


@dataclass(frozen=True)
class Strip:
    """A neighbourhood's cores along one axis. The home tile's begins at zero."""

    bounds: tuple[int, ...]
    anchors: tuple[int, ...]
    """Where each core's lattices begin, less any whole periods."""
    ends: tuple[bool, bool]
    """Whether the grid ends before the first, and after the last."""

    @classmethod
    def of(cls, spans: Sequence[GridSpan], first: int, last: int, zero: int, period_px: int) -> Strip:
        """The strip of the spans from `first` to `last`, counted from the pixel `zero`."""
        own = spans[first : last + 1]
        bounds = (*(span.core_start_px - zero for span in own), own[-1].core_stop_px - zero)
        return cls(
            bounds, tuple((span.anchor_px - zero) % period_px for span in own), (first == 0, own[-1] == spans[-1])
        )

    def lines(self, pitch_px: int) -> tuple[int, ...]:
        """The tracer's lattice. It has a line on every seam, and runs on beyond the cores."""
        first, *inner, last = self.bounds
        ranges = pairwise([first - _SPARE_CELLS * pitch_px, *inner, last + _SPARE_CELLS * pitch_px])
        lines = {*inner, *(bound for bound, end in zip((first, last), self.ends, strict=True) if not end)}
        for (low, high), anchor in zip(ranges, self.anchors, strict=True):
            lines.update(range(low + (anchor - low) % pitch_px, high, pitch_px))
        return tuple(sorted(lines))

    def home(self, at_seams_px: int, at_ends_px: int) -> tuple[int, int]:
        """The home core's range, grown by one margin where it has a neighbour and by another where the grid ends."""
        stop = self.bounds[self.bounds.index(0) + 1]
        at_ends = (self.ends[0] and self.bounds[0] == 0, self.ends[1] and self.bounds[-1] == stop)
        before, after = (at_ends_px if end else at_seams_px for end in at_ends)
        return -before, stop + after

    def about_seam(self, wanted_px: int, share: float, spare_px: int = 0) -> tuple[int, int]:
        """A range round the seam at zero. Where a core has another seam, it takes only a share of that core."""
        sizes = zip((-self.bounds[0], self.bounds[-1]), self.ends, strict=True)
        before, after = (
            wanted_px if end else max(min(wanted_px, int(share * size) - spare_px), 0) for size, end in sizes
        )
        return -before, after

    def in_grid(self, spill_px: int) -> tuple[int, int]:
        """The range of the whole grid's cores, as far as can be told here, and `spill_px` more."""
        before, after = (spill_px if end else _FAR_PX for end in self.ends)
        return self.bounds[0] - before, self.bounds[-1] + after


@dataclass(frozen=True)
class Neighbourhood:
    """A home tile and some tiles round it. Pixels count from the corner of the home tile's core."""

    rules: PolygonRules
    xs: Strip
    ys: Strip
    phase_nm: tuple[float, float]
    """From the home tile's origin on the mask grid to that corner."""
    clip: Box | None
    """Where the mask ends, in steps of the mask grid from that origin."""
    periodic: bool
    rim_px: int
    spill_px: int

    @property
    def area(self) -> Area:
        """All its cores together."""
        return Area(self.xs.bounds[0], self.ys.bounds[0], self.xs.bounds[-1], self.ys.bounds[-1])

    @property
    def in_grid(self) -> Area:
        """Where there can be a mask: the cores of the whole grid, and what spills from them."""
        return Area.of(self.xs.in_grid(self.spill_px), self.ys.in_grid(self.spill_px))

    def home(self, at_seams_px: int = 0, at_ends_px: int = 0) -> Area:
        """The home tile's core, grown as in `Strip.home`."""
        return Area.of(self.xs.home(at_seams_px, at_ends_px), self.ys.home(at_seams_px, at_ends_px))

    def cores(self) -> list[Area]:
        """Its cores, row by row."""
        return [Area.of(xs, ys) for ys, xs in product(pairwise(self.ys.bounds), pairwise(self.xs.bounds))]

    def box_nm(self, area: Area) -> BoxNm:
        """Where an area lies from the home tile's origin on the mask grid."""
        return (BoxNm(area.x0, area.y0, area.x1, area.y1) * self.rules.pixel_nm).moved(*self.phase_nm)

    def repairer(self) -> Repairer:
        """What traces its pixels, and holds the polygons to the mask rules."""
        rules = self.rules
        lines = (self.xs.lines(rules.lattice_px), self.ys.lines(rules.lattice_px))
        tracer = Tracer(rules.pixel_nm, self.phase_nm, rules.grid_nm, rules.tolerance_px, rules.manhattan, lines)
        return Repairer(tracer, rules.mrc, self.clip, self.periodic)


@dataclass(frozen=True)
class Stitching:
    """How the tiles of one grid are stitched."""

    grid: Grid
    rules: PolygonRules
    alignment_px: int = 1
    """That of the model's lattices."""
    rim_px: int = 0
    """How much of its halo each solved tile has kept."""
    spill_px: int = 0
    """How far past a region's edge the mask is kept."""

    @property
    def margin_px(self) -> int:
        """How far a mask may reach beyond the grid's outermost cores."""
        return math.ceil(self.rules.resolution_nm / self.rules.pixel_nm)

    def zone(self, tile: GridTile) -> Box:
        """The part of the mask that a tile's block stands for, in steps of the mask grid from its origin."""
        near = self.near(tile, [tile], spilling=False)
        home = near.home(0, self.margin_px)
        if self.rules.counts_shots:
            return near.box_nm(home).to_itype(self.rules.grid_nm)
        return near.repairer().tracer.box(home)

    def near(self, home: GridTile, tiles: Sequence[GridTile], spilling: bool = True) -> Neighbourhood:
        """The neighbourhood of a tile, made of a rectangle of tiles in order."""
        grid, rules, spill_px, (first, last) = self.grid, self.rules, self.spill_px * spilling, (tiles[0], tiles[-1])
        period_px = math.lcm(rules.lattice_px, self.alignment_px)
        xs = Strip.of(grid.columns, first.column, last.column, home.core.x0, period_px)
        ys = Strip.of(grid.rows, first.row, last.row, home.core.y0, period_px)
        (origin, phase_nm), clip = rules.origin(grid, home.core), None
        if grid.clip_nm:
            near_nm = grid.box_nm((first.core + last.core).grown(_SPARE_CELLS * rules.lattice_px))
            clip = (grid.clip_nm.enlarged(spill_px * grid.pixel_nm) & near_nm).to_itype(rules.grid_nm).moved(-origin)
        return Neighbourhood(rules, xs, ys, phase_nm, clip, grid.periodic, self.rim_px, spill_px)
