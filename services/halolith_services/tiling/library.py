"""The layouts that callers have uploaded."""

from __future__ import annotations

import hashlib
import math
import tempfile
from collections.abc import Iterable

import klayout.db as db

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import given
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.grid import box_from, box_message
from halolith_services.tiling.layouts import images
from halolith_services.tiling.layouts.reading import read_layout
from halolith_services.tiling.layouts.selection import Shapes, choose_cell, filled_layers, flat_count, select, top_cells
from halolith_services.tiling.store import Store


class Library:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._store, self._limits = store, limits
        self._open: OnceCache[db.Layout] = OnceCache("layouts", 3)

    def upload(self, chunks: Iterable[bytes]) -> str:
        digest, limit = hashlib.sha256(), self._limits.upload_bytes
        with tempfile.TemporaryFile() as file:
            for data in chunks:
                require(
                    file.tell() + len(data) <= limit, "data", f"the file is over the upload limit of {limit:,} bytes"
                )
                digest.update(data)
                file.write(data)
            require(file.tell(), "data", "the layout file is empty")
            self._store.put_layout(digest.hexdigest(), file)
        return digest.hexdigest()

    def shapes(self, selection: pb.LayoutSelection, field: str = "layout") -> Shapes:
        return select(self._layout(selection, field), selection.cell, selection.layer, self._limits, field)

    def describe(self, request: pb.DescribeLayoutRequest) -> pb.DescribeLayoutResponse:
        layout = self._layout(request, "layout")
        cells = [choose_cell(layout, request.cell, "layout")] if request.cell else top_cells(layout)
        unit_nm = float(f"{layout.dbu * 1000:.12g}")
        answer = pb.DescribeLayoutResponse(
            unit_nm=unit_nm, cell_count=layout.cells(), top_cells=[top.name for top in top_cells(layout)]
        )
        whole = db.DBox(layout.meta_info_value(images.FRAME) or db.Box()) * unit_nm
        for name, index in filled_layers(layout, cells).items():
            extent = sum((db.DBox(one.bbox(index)) for one in cells), db.DBox()) * unit_nm
            count = min(sum(flat_count(one, index) for one in cells), 2**64 - 1)
            answer.layers.add(layer=name, shapes=count, extent=box_message(extent))
            whole += extent
            answer.extent.CopyFrom(box_message(whole))
        return answer

    def _layout(self, named: pb.LayoutSelection | pb.DescribeLayoutRequest, field: str) -> db.Layout:
        layout_id, image_pixel_nm = named.layout_id, given(named, "image_pixel_nm")

        def read() -> db.Layout:
            with self._store.open_layout(layout_id, f"{field}.layout_id") as file:
                return read_layout(file, self._limits, image_pixel_nm)

        return self._open.get((layout_id, image_pixel_nm), read)


def work_area(shapes: Shapes, selection: pb.LayoutSelection, field: str = "layout") -> db.DBox:
    """The selection's region, or else all of its shapes."""
    whole = shapes.extent_nm
    if not selection.HasField("region"):
        require(whole.area() > 0, field, "the shapes on this layer have no area")
        return whole
    box = selection.region
    require(
        -math.inf < box.left_nm < box.right_nm < math.inf and -math.inf < box.bottom_nm < box.top_nm < math.inf,
        f"{field}.region",
        "a region runs from its lower left corner to its upper right: X0,Y0,X1,Y1",
    )
    region, um = box_from(box), whole * 1e-3
    require(
        shapes.any_within(region),
        f"{field}.region",
        f"the region holds no shapes; the layer spans {um.left:g},{um.bottom:g},{um.right:g},{um.top:g} µm",
    )
    return region
