"""A few neighbouring tiles, described so that equal ones compare equal wherever they lie."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

import klayout.db as db

from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.mrc.repair import Repairer
from halolith_services.tiling.tiles.contours import Tracer
from halolith_services.tiling.tiles.grid import Area, Grid, Span, Tile

Keys = Mapping[Tile, str]
"""Of the results of those tiles that have one."""

_BEYOND_PX = 1 << 20


@dataclass(frozen=True)
class Strip:
    """The cores along one axis."""

    bounds: tuple[int, ...]
    anchors: tuple[int, ...]
    """Of each core's lattices, less any whole periods."""
    ends: tuple[bool, bool]
    """Whether the grid ends before the first, and after the last."""

    @classmethod
    def of(cls, spans: Sequence[Span], chosen: range, zero: int, period_px: int) -> Strip:
        own = spans[chosen.start : chosen.stop]
        bounds = (*(span.core_start_px - zero for span in own), own[-1].core_stop_px - zero)
        anchors = tuple((span.anchor_px - zero) % period_px for span in own)
        return cls(bounds, anchors, (chosen.start == 0, chosen.stop == len(spans)))

    def lines(self, pitch_px: int) -> tuple[int, ...]:
        """The tracer's lattice. It has a line on every seam, and runs on beyond the cores."""
        first, *inner, last = self.bounds
        ranges = pairwise([first - 4 * pitch_px, *inner, last + 4 * pitch_px])
        lines = {*inner, *(bound for bound, end in zip((first, last), self.ends, strict=True) if not end)}
        for (low, high), anchor in zip(ranges, self.anchors, strict=True):
            lines.update(range(low + (anchor - low) % pitch_px, high, pitch_px))
        return tuple(sorted(lines))

    def about_seam(self, wanted_px: int, share: float, spare_px: int = 0) -> tuple[int, int]:
        """A range round the seam at zero. Where a core has another seam, it takes only a share of that core."""
        sizes = zip((-self.bounds[0], self.bounds[-1]), self.ends, strict=True)
        before, after = (
            wanted_px if end else max(min(wanted_px, int(share * size) - spare_px), 0) for size, end in sizes
        )
        return -before, after


@dataclass(frozen=True)
class Site:
    """Its pixels count from the corner of its `home` tile's core. Its `repr` holds all that decides its mask."""

    style: PolygonRules
    xs: Strip
    ys: Strip
    keys: tuple[str | None, ...]
    """Row by row."""
    phase_nm: tuple[float, float]
    """From the mask grid's origin for this site to that corner."""
    clip: db.Box | None
    """In steps of the mask grid, from that origin."""
    spill_px: int
    home: Tile = field(repr=False)

    @classmethod
    def of(
        cls,
        grid: Grid,
        style: PolygonRules,
        home: Tile,
        rows: range,
        columns: range,
        keys: Keys,
        period_px: int,
        spill_px: int,
    ) -> Site:
        """The mask is kept for `spill_px` beyond a region."""
        xs = Strip.of(grid.columns, columns, home.core.x0, period_px)
        ys = Strip.of(grid.rows, rows, home.core.y0, period_px)
        tiles = [grid.at(row, column) for row, column in product(rows, columns)]
        origin, phase_nm = style.origin(grid, home.core)
        near_nm = grid.box_nm((tiles[0].core + tiles[-1].core).grown(4 * style.lattice_px))
        clip_nm = grid.clip_nm and grid.clip_nm.enlarged(spill_px * grid.pixel_nm) & near_nm
        clip = clip_nm.to_itype(style.grid_nm).moved(-origin) if clip_nm else None
        return cls(style, xs, ys, tuple(map(keys.get, tiles)), phase_nm, clip, spill_px, home)

    @property
    def area(self) -> Area:
        return Area(self.xs.bounds[0], self.ys.bounds[0], self.xs.bounds[-1], self.ys.bounds[-1])

    @property
    def in_grid(self) -> Area:
        """As far as can be told here, the cores of the whole grid, and what spills from them."""
        return self._by_side(self.area.grown(self.spill_px), self.area.grown(_BEYOND_PX))

    def cores(self) -> Iterator[tuple[Area, str | None]]:
        bounds = product(pairwise(self.ys.bounds), pairwise(self.xs.bounds))
        return zip((Area(x0, y0, x1, y1) for (y0, y1), (x0, x1) in bounds), self.keys, strict=True)

    def local(self, area: Area) -> Area:
        return area.moved(-self.home.core.x0, -self.home.core.y0)

    def placed(self, area: Area) -> Area:
        return area.moved(self.home.core.x0, self.home.core.y0)

    def repairer(self, periodic: bool) -> Repairer:
        style = self.style
        lines = (self.xs.lines(style.lattice_px), self.ys.lines(style.lattice_px))
        tolerance_px = style.tolerance_nm / style.pixel_nm
        tracer = Tracer(style.pixel_nm, self.phase_nm, style.grid_nm, tolerance_px, style.manhattan, lines)
        return Repairer(tracer, style.rules, self.clip, periodic)

    def _by_side(self, at_end: Area, elsewhere: Area) -> Area:
        (left, right), (below, above) = (
            [at_end if end else elsewhere for end in one.ends] for one in (self.xs, self.ys)
        )
        return Area(left.x0, below.y0, right.x1, above.y1)
