"""Stitching rasters into a mask file, here and now, with no job and no model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache

from halolith.wire import Raster
from halolith_services.runtime.cache import OnceCache
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.stitch.joining import Joiner
from halolith_services.tiling.tiles.grid import Grid, Tile

_CORES_HELD = 12


def stitch(
    grid: Grid,
    style: PolygonRules,
    form: OutputFormat,
    cell: str,
    core: Callable[[Tile], Raster | None],
    note: bytes = b"",
) -> Iterator[bytes]:
    """`core` gives a tile's own pixels, or None for an empty tile."""
    keys = {tile: str(number) for number, tile in enumerate(grid) if core(tile) is not None}

    @lru_cache(_CORES_HELD)
    def load(key: str) -> Raster:
        values = core(grid.numbered(int(key)))
        assert values is not None
        return values

    mended: OnceCache[bytes] = OnceCache("seams", 12 * len(grid.columns) + 16)
    joiner = Joiner(grid, style, load, lambda site, make: mended.get(repr(site), make))
    yield form.format.head(note) + form.format.opening(cell.encode())
    for tile in sorted({near for filled in keys for near in grid.around(filled)}):
        yield form.records(joiner.block(tile, keys), style.origin(grid, tile.core)[0])
    yield form.format.closing() + form.format.tail(note)
