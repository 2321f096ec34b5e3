"""A mask in one tile of a check, whether it was uploaded or is read back from a job's records."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, compress

import numpy as np

from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.geometry.exposures import Exposures
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.rule_check import merged_where_abutting, shot_count
from halolith_services.geometry.types import Region
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.maskfile.output_format import BlockRecords, OutputFormat, Placed
from halolith_services.tiling.tiles.cutouts import Cutout
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.verify.check import TileView
from halolith_services.tiling.verify.epe import held, holds

_EDGE_RESOLUTIONS = 0.2  # the usual length of a corrected mask's edges, in λ/NA


class CheckedMask(Excerpt):
    """A mask's polygons in the window of a view."""

    def __init__(self, view: TileView, shapes: Polygons, is_cut_off: bool) -> None:
        super().__init__(shapes, view.grid, view.tile)
        self._view = view
        self.cut_nm = view.check.region_nm if is_cut_off else None
        """The region at whose sides it is cut off, if it is."""

    @property
    def exposures(self) -> Sequence[CheckedMask]:
        return [self]

    @cached_property
    def merged(self) -> Region:
        """Its polygons as far as the mask rules are checked."""
        return self.shapes.touching(self._view.checked_nm).merged()

    @cached_property
    def digest(self) -> str:
        """What two windows share if they hold the same polygons. Empty if there are none."""
        outline = self.outline if self._view.in_plane or self._view.check.is_smooth else self._as_written
        if not len(sizes := outline.ring_sizes):
            return ""
        firsts = outline.vertices_nm[np.cumsum(sizes) - sizes]
        rings = outline.rings()
        ordered = b"".join(rings[index].tobytes() for index in np.lexsort((sizes, *firsts.T)))
        return key_of(self.shapes.unit_nm, bool(self.cut_nm), ordered, np.sort(sizes).tobytes())

    @property
    def _as_written(self) -> Outline:
        return self.shapes.rings(self._pieces.each(), self.window_nm.p1)

    @cached_property
    def _pieces(self) -> Region:
        return self.shapes.touching(self.window_nm)

    @cached_property
    def stand_in(self) -> Raster | None:
        """The drawn shapes beyond its cut, as a raster of the window. None if there are none."""
        rows, columns = self._view.share_in_region(self.window_nm)
        if not self.cut_nm or rows.min() == columns.min() == 1:
            return None
        beyond = self._view.aim.raster(self.tile.window)
        for row, share in zip(beyond, rows, strict=True):
            row *= 1 - share * columns
        return beyond if beyond.max() else None

    def lit(self) -> Raster | Outline | None:
        """The mask, and beyond any cut the drawn shapes that stand in for it."""
        if self.stand_in is None:
            return super().lit()
        return np.minimum(both := np.add(self.raster(self.tile.window), self.stand_in), 1, out=both)

    def is_in_core(self) -> bool:
        """Whether any of it lies in the area that the tile reports on."""
        owned = self._view.owned_nm.to_itype(self.shapes.unit_nm)
        return any(
            one.bbox().overlaps(owned) and not (Region(one) & Region(owned)).is_empty() for one in self.merged.each()
        )

    def shots(self) -> int:
        """The shots of the polygons as the file has them. Each belongs to the tile that holds its first vertex."""
        owned_nm, unit_nm = self._view.owned_nm, self.shapes.unit_nm
        polygons = list(self.shapes.touching(owned_nm.enlarged(unit_nm)).each())
        firsts = np.array([complex(at.x, at.y) * unit_nm for at in (one.point_hull(0) for one in polygons)], complex)
        return shot_count(compress(polygons, holds(owned_nm, firsts) & ~held(self._view.apart_nm, firsts)))


class _InBlocks(CheckedMask):
    """A job's own mask. Its polygons never overlap, which saves most of the merging."""

    @cached_property
    def merged(self) -> Region:
        piece = math.ceil(_EDGE_RESOLUTIONS * self.grid.node.resolution_nm / self.shapes.unit_nm)
        return merged_where_abutting(self.shapes.touching(self._view.checked_nm), piece)

    @cached_property
    def outline(self) -> Outline:
        """Merged where the rules are checked, and else as they are: a raster cannot tell that shapes only abut."""
        # Inside a plane, the blocks lie differently under each window, though together they are always the same.
        if self._view.in_plane or self.grid.periodic:
            return super().outline
        checked = self.shapes.box(self._view.checked_nm)
        farther = (one for one in self._pieces.each() if not one.bbox().overlaps(checked))
        return self.shapes.rings(chain(self.merged.each(), farther), self.window_nm.p1)


class _Together(CheckedMask):
    """The masks of several exposures. Beyond a cut, no shape has a colour, so each mask gets a share of all."""

    def __init__(self, view: TileView, masks: Sequence[CheckedMask]) -> None:
        super().__init__(view, Exposures([one.shapes for one in masks]), bool(masks[0].cut_nm))
        self._masks = masks
        for one in masks:
            one.stand_in = None if self.stand_in is None else self.stand_in / np.float32(len(masks))

    @property
    def exposures(self) -> Sequence[CheckedMask]:
        return self._masks

    @cached_property
    def digest(self) -> str:
        return key_of(*digests) if any(digests := [one.digest for one in self._masks]) else ""

    def is_in_core(self) -> bool:
        return any(one.is_in_core() for one in self._masks)

    def shots(self) -> int:
        return sum(one.shots() for one in self._masks)


def of_exposures(view: TileView, *masks: CheckedMask) -> CheckedMask:
    """One mask for each exposure, as one."""
    return _Together(view, masks)


def of_records(
    view: TileView, output: OutputFormat, written: list[tuple[Placed, BlockRecords]], may_overlap: bool
) -> CheckedMask:
    """A job's mask, read back from its records. Only polygons that it has taken from elsewhere `may_overlap`."""
    return (CheckedMask if may_overlap else _InBlocks)(view, output.read_back(written), bool(view.check.cut_edge_nm))


def of_file(view: TileView, mask: Cutout) -> CheckedMask:
    """An uploaded mask."""
    shapes = mask.drawing.shapes
    own = [CheckedMask(view, one, bool(view.check.cut_edge_nm)) for one in shapes.exposures or [shapes]]
    return _Together(view, own) if shapes.exposures else own[0]


def of_drawing(view: TileView) -> CheckedMask:
    """The drawing as its own mask."""
    mask = CheckedMask(view, view.drawn.shapes, is_cut_off=False)
    mask.outline = view.drawn.outline
    return mask
