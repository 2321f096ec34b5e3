"""A plan, read as tiles."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, pairwise, product, starmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from halolith.errors import require
from halolith.v1 import geometry_pb2, halo_pb2, inference_pb2, process_pb2, tiling_pb2
from halolith_services.geometry.area import Area
from halolith_services.geometry.boxes import box_from, box_message
from halolith_services.geometry.types import BoxNm
from halolith_services.process.messages import node_from
from halolith_services.runtime.limits import Limits


def plan_request(
    node: process_pb2.NodeChoice,
    options: halo_pb2.TilingOptions,
    clip: bool,
    extent_nm: BoxNm | None,
    field_px: float = 0,
) -> halo_pb2.PlanTilesRequest:
    """What to ask the planner for a grid over an extent. With `clip`, the mask ends at the extent's sides."""
    return halo_pb2.PlanTilesRequest(
        node=node,
        receptive_field_px=min(math.ceil(field_px), 1 << 20),
        extent=box_message(extent_nm) if extent_nm else None,
        clip_to_extent=clip,
        options=options,
    )


class GridSpan(NamedTuple):
    """One row or column of tiles, as in the plan but quicker to read."""

    core_start_px: int
    core_stop_px: int
    window_start_px: int
    window_stop_px: int
    repeat_px: int

    @property
    def anchor_px(self) -> int:
        """Where a model's and a tracer's lattices begin. Tiles that repeat each have their own, so as to be alike."""
        return self.core_start_px if self.repeat_px else 0


@dataclass(frozen=True, order=True)
class GridTile:
    """A place in a grid: the core that it owns, and the window that is solved for it."""

    row: int
    column: int
    core: Area = field(compare=False)
    window: Area = field(compare=False)

    def local(self, area: Area) -> Area:
        """An area of the grid, counted from the corner of this tile's core."""
        return area.moved(-self.core.x0, -self.core.y0)


class Grid:
    """The rows and columns of tiles that a plan lays over a layout."""

    def __init__(self, plan: halo_pb2.Plan) -> None:
        self.plan = plan
        self.node = node_from(plan.node)
        self.pixel_nm = plan.pixel_nm
        self.periodic = plan.geometry == halo_pb2.TILE_GEOMETRY_PERIODIC
        self.blended = plan.geometry == halo_pb2.TILE_GEOMETRY_OVERLAP
        self.clip_nm = box_from(plan.clip) if plan.HasField("clip") else None
        self.period_nm = self.clip_nm if self.periodic else None
        self.rows, self.columns = (
            [GridSpan(*(getattr(span, name) for name in GridSpan._fields)) for span in spans]
            for spans in (plan.rows, plan.columns)
        )

    @classmethod
    def checked(cls, plan: halo_pb2.Plan, limits: Limits, field: str) -> Grid:
        """The grid of a plan that has been through a caller's hands, once it is found to be sound."""
        axes = (plan.columns, plan.rows)
        sound = 1e-3 <= plan.pixel_nm < 1e6 and 0 < len(plan.columns) * len(plan.rows) <= limits.tiles
        sound = sound and max(abs(plan.origin_x_nm), abs(plan.origin_y_nm)) < 2e9
        for spans in axes:
            sound = sound and all(a.core_stop_px == b.core_start_px for a, b in pairwise(spans))
            sound = sound and all(
                s.window_start_px <= s.core_start_px < s.core_stop_px <= s.window_stop_px for s in spans
            )
        if sound:
            width, height = (max(s.window_stop_px - s.window_start_px for s in spans) for spans in axes)
            sound = width * height <= limits.window_px**2 and max(width, height) <= 4 * limits.window_px
        require(sound, field, "this is not a plan that SplitLayout gave: send that one back unchanged")
        return cls(plan)

    def __len__(self) -> int:
        return len(self.rows) * len(self.columns)

    def __iter__(self) -> Iterator[GridTile]:
        """Its tiles row by row, from the lower left."""
        return starmap(self.at, product(range(len(self.rows)), range(len(self.columns))))

    def at(self, row: int, column: int) -> GridTile:
        """The tile in a row and a column."""
        y, x = self.rows[row], self.columns[column]
        core = Area(x.core_start_px, y.core_start_px, x.core_stop_px, y.core_stop_px)
        window = Area(x.window_start_px, y.window_start_px, x.window_stop_px, y.window_stop_px)
        return GridTile(row, column, core, window)

    def tile_from(self, index: tiling_pb2.TileIndex) -> GridTile:
        """The tile that a caller names, which must be in the grid."""
        row, column = index.row, index.column
        require(
            row < len(self.rows) and column < len(self.columns),
            "tile",
            f"the plan has no tile at row {row}, column {column}",
        )
        return self.at(row, column)

    def covering(self, area: Area) -> list[GridTile]:
        """The tiles whose cores overlap an area."""

        def along(spans: Sequence[GridSpan], start: int, stop: int) -> range:
            first = bisect_right(spans, start, key=lambda span: span.core_stop_px)
            return range(first, bisect_left(spans, stop, key=lambda span: span.core_start_px))

        rows, columns = along(self.rows, area.y0, area.y1), along(self.columns, area.x0, area.x1)
        return [self.at(row, column) for row, column in product(rows, columns)]

    def around(self, tile: GridTile, left: int = 1, below: int = 1, after: int = 1) -> list[GridTile]:
        """A tile with so many neighbours to its left, below it, and on the other two sides, as far as the grid goes."""
        rows = range(max(tile.row - below, 0), min(tile.row + after + 1, len(self.rows)))
        columns = range(max(tile.column - left, 0), min(tile.column + after + 1, len(self.columns)))
        return list(starmap(self.at, product(rows, columns)))

    def repeats_at(self, tile: GridTile) -> bool:
        """Whether a tile lies in a row or a column where the layout repeats."""
        return bool(self.rows[tile.row].repeat_px or self.columns[tile.column].repeat_px)

    def occupied(self, holds: Callable[[BoxNm], bool]) -> list[GridTile]:
        """The tiles whose windows hold anything, in order. Empty field is ruled out a block at a time."""
        return list(self.sample(holds, len(self))[0])

    def sample(self, holds: Callable[[BoxNm], bool], most: int) -> tuple[dict[GridTile, float], float]:
        """At `most` so many of those, drawn at random but always alike, and how many unlike ones each stands for.

        Of rows or columns that repeat, only a few are drawn from. Each tile comes with how many it has as copies.
        """
        ys, xs = (
            _thinned(spans, math.isqrt(most)) if len(self) > most else dict.fromkeys(range(len(spans)), 1.0)
            for spans in (self.rows, self.columns)
        )

        def is_occupied(rows: Sequence[int], columns: Sequence[int]) -> bool:
            return holds(self.box_nm(self.at(rows[0], columns[0]).window + self.at(rows[-1], columns[-1]).window))

        blocks, times, random = [(list(ys), list(xs))], 1.0, np.random.default_rng(0)
        for _ in range(max((max(len(ys), len(xs)) - 1).bit_length(), 1)):
            quarters = (one for rows, columns in blocks for one in product(_halves(rows), _halves(columns)))
            if len(blocks := [one for one in quarters if is_occupied(*one)]) > most:
                times, blocks = (
                    times * len(blocks) / most,
                    [blocks[at] for at in random.permutation(len(blocks))[:most]],
                )
        return {self.at(row, column): ys[row] * xs[column] for (row,), (column,) in sorted(blocks)}, times

    def reached_from(self, tiles: Iterable[GridTile]) -> list[GridTile]:
        """The tiles that the results of some tiles can put polygons in, in order."""
        if self.blended:
            tiles = {near for tile in tiles for near in self.covering(tile.window)}
        return sorted({near for tile in tiles for near in self.around(tile)})

    def marked(self, tiles: Iterable[GridTile]) -> NDArray[np.bool_]:
        """An array `[row, column]` that is true at some tiles."""
        marks = np.zeros((len(self.rows), len(self.columns)), bool)
        for tile in tiles:
            marks[tile.row, tile.column] = True
        return marks

    def under(self, boxes_nm: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Such an array for the cores that some boxes overlap. Each is a row of left, bottom, right and top."""
        (ys, xs), corners = self.spans_nm(), np.zeros((len(self.rows) + 1, len(self.columns) + 1), np.int64)
        rows = ys[1].searchsorted(boxes_nm[:, 1], "right"), ys[0].searchsorted(boxes_nm[:, 3])
        columns = xs[1].searchsorted(boxes_nm[:, 0], "right"), xs[0].searchsorted(boxes_nm[:, 2])
        is_new = np.logical_or.reduce([np.diff(one, prepend=-1) != 0 for one in (*rows, *columns)])
        for up, right in product((0, 1), repeat=2):
            np.add.at(corners, (rows[up][is_new], columns[right][is_new]), 1 if up == right else -1)
        return corners.cumsum(axis=0).cumsum(axis=1)[:-1, :-1] > 0

    def where(self, marks: NDArray[np.bool_]) -> list[GridTile]:
        """The tiles at which such an array is true, in order."""
        return list(starmap(self.at, np.argwhere(marks).tolist()))

    def spans_nm(self) -> list[NDArray[np.float64]]:
        """Its rows and its columns in the layout, each as four rows: core starts and stops, window starts and stops."""
        axes = (self.rows, self.plan.origin_y_nm), (self.columns, self.plan.origin_x_nm)
        return [np.array(spans, float).T[:4] * self.pixel_nm + origin_nm for spans, origin_nm in axes]

    def summed_under(self, other: Grid, values: NDArray[Any]) -> NDArray[np.float64]:
        """For each tile, the sum of `values[row, column]` over the cores of another grid that its window overlaps."""
        for own, theirs in zip(self.spans_nm(), other.spans_nm(), strict=True):
            sums = np.pad(values.cumsum(axis=0, dtype=float), ((1, 0), (0, 0)))
            values = (sums[theirs[0].searchsorted(own[3])] - sums[theirs[1].searchsorted(own[2], "right")]).T
        return values

    @cached_property
    def whole(self) -> Area:
        """All the cores together."""
        first, last = self.at(0, 0).core, self.at(-1, -1).core
        return Area(first.x0, first.y0, last.x1, last.y1)

    def kept(self, tile: GridTile) -> Area:
        """The part of a tile's result that stitching uses."""
        return tile.window if self.blended else tile.core

    def core_nm(self, tile: GridTile) -> BoxNm:
        """Where a tile's core lies in the layout."""
        return self.box_nm(tile.core)

    def box_nm(self, area: Area) -> BoxNm:
        """Where an area lies in the layout."""
        box = BoxNm(area.x0, area.y0, area.x1, area.y1) * self.pixel_nm
        return box.moved(self.plan.origin_x_nm, self.plan.origin_y_nm)

    def area_of(self, box_nm: BoxNm) -> Area:
        """The pixels that a box reaches into."""
        box = box_nm.moved(-self.plan.origin_x_nm, -self.plan.origin_y_nm) * (1 / self.pixel_nm)
        return Area(math.floor(box.left), math.floor(box.bottom), math.ceil(box.right), math.ceil(box.top))

    def clip_within(self, box_nm: BoxNm) -> str:
        """How the clip lies in a box, if there is one, as text for a key."""
        return str((self.clip_nm & box_nm).moved(-box_nm.left, -box_nm.bottom).to_itype(1e-3)) if self.clip_nm else ""

    def describe(self, tile: GridTile) -> str:
        """A tile's name and place, for a message."""
        box = self.box_nm(tile.core) * 1e-3
        where = f"{box.left:.3f},{box.bottom:.3f} to {box.right:.3f},{box.top:.3f} µm"
        return f"tile at row {tile.row}, column {tile.column} ({where})"

    def window_message(self, window: Area, keep: Area) -> inference_pb2.Window:
        """What the inference service must know about a window, of which only `keep` is wanted back."""
        height, width = keep.shape
        node = process_pb2.NodeChoice(custom=self.plan.node)
        node.custom.ClearField("print_rules")  # they change no mask, and so must change no tile's key
        return inference_pb2.Window(
            node=node,
            pixel_nm=self.pixel_nm,
            periodic=self.periodic,
            keep=geometry_pb2.BoxPx(
                x_px=keep.x0 - window.x0, y_px=keep.y0 - window.y0, width_px=width, height_px=height
            ),
        )


def _thinned(spans: Sequence[GridSpan], most: int) -> dict[int, float]:
    """The indices of some spans, with at `most` so many steps of each repeat, and how many each stands for."""
    kept = dict[int, float]()
    for step_px, run in groupby(enumerate(spans), lambda pair: pair[1].repeat_px):
        own = list(run)
        steps = {index: (span.core_start_px - own[0][1].core_start_px) // (step_px or 1) for index, span in own}
        chosen = set(np.linspace(0, max(steps.values()), most).round().tolist())
        some = [index for index, step in steps.items() if not step_px or step in chosen]
        kept |= dict.fromkeys(some, len(own) / len(some))
    return kept


def _halves(indices: list[int]) -> list[list[int]]:
    return [half for half in (indices[: len(indices) // 2], indices[len(indices) // 2 :]) if half]
