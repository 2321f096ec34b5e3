"""Storing the layouts that callers upload, and reading shapes and masks from them."""

from __future__ import annotations

import hashlib
import math
import tempfile
from collections.abc import Iterable

import klayout.db as db
import numpy as np

from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.boxes import box_from, box_message
from halolith_services.geometry.exposures import Exposures
from halolith_services.geometry.inverted import Inverted
from halolith_services.geometry.mosaic import Mosaic
from halolith_services.geometry.polygons import Polygons
from halolith_services.process.messages import given
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts import images
from halolith_services.tiling.layouts.oddities import hidden_shapes, without_area
from halolith_services.tiling.layouts.reading import Reading, read_layout, read_picture
from halolith_services.tiling.layouts.reticles import Scale
from halolith_services.tiling.layouts.selection import Layers, choose_cell, filled_layers, flat_count, top_cells
from halolith_services.tiling.layouts.shapes import Derived, Shapes
from halolith_services.tiling.storage.store import Store


class Library:
    """The uploaded layouts, each known by its SHA-256. The last few that were read are kept in memory.

    A method's `field` is the request field that its errors name.
    """

    def __init__(self, store: Store, limits: Limits) -> None:
        self._store, self._limits = store, limits
        self._open: OnceCache[Reading] = OnceCache("layouts", 3)

    def upload(self, chunks: Iterable[bytes]) -> str:
        """Store a layout file that arrives in chunks, and return its id: the SHA-256 of its bytes, in hex."""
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

    def layers(self, selection: pb.LayoutSelection, field: str = "layout") -> Layers:
        """The layers of the selection's cell."""
        layout = self._reading(selection, field).layout
        return Layers(layout, choose_cell(layout, selection.cell, field), selection.layer_names, self._limits)

    def shapes(self, selection: pb.LayoutSelection, field: str = "layout", apart: Iterable[str] = ()) -> Shapes:
        """The shapes of the selection's cell and layers. Its marker layers, and any kept `apart`, are not chosen."""
        markers = (*selection.epe_limits_nm, *apart)
        return self.layers(selection, field).drawing(selection.layer, field, selection.waived_layer, markers)

    def with_colours(
        self, selection: pb.LayoutSelection, exposures: pb.Exposures, field: str = "layout", apart: Iterable[str] = ()
    ) -> pb.LayoutSelection:
        """A selection of a layer L that also takes in what the designer has drawn on L/1 to L/N."""
        (found := pb.LayoutSelection()).CopyFrom(selection)
        if exposures.count > 1 and not exposures.recolour:
            markers = filter(None, (selection.waived_layer, *selection.epe_limits_nm, *apart))
            found.layer = self.layers(selection, field).with_colours(selection.layer, exposures.count, markers)
        return found

    def colour_warnings(self, selection: pb.LayoutSelection, exposures: pb.Exposures, drawn: Shapes) -> list[str]:
        """Warnings about what `with_colours` has taken in, or has left out."""
        is_asked = exposures.count > 1 and not exposures.recolour and not isinstance(drawn, Derived)
        return self.layers(selection).colour_warnings(drawn, exposures.count) if is_asked else []

    def given_colours(self, selection: pb.LayoutSelection, exposures: pb.Exposures, drawn: Shapes) -> list[Polygons]:
        """What the designer has drawn in each colour. A drawing that is all on one layer has none."""
        layers, nothing = self.layers(selection), Mosaic([], drawn.unit_nm)
        counted = not exposures.recolour and len(drawn.layer_indexes) > 1
        names = (f"{drawn.layer[0]}/{colour}" for colour in range(1, exposures.count + 1))
        own = (layers.polygons(name, "layout.layer") for name in names)
        return [one if counted and _is_part_of(one, drawn) else nothing for one in own]

    def waived(self, selection: pb.LayoutSelection, field: str = "layout") -> Shapes | None:
        """The shapes of the selection's waived layer, if it names one."""
        if not selection.waived_layer:
            return None
        return self.layers(selection, field).shapes(selection.waived_layer, f"{field}.waived_layer")

    def limits(self, selection: pb.LayoutSelection, field: str = "layout") -> list[tuple[Polygons, float]]:
        """The shapes of each of the selection's marker layers, with the EPE limit there."""
        marked = sorted(selection.epe_limits_nm.items())
        return [(self.layers(selection, field).shapes(text, f"{field}.epe_limits_nm"), nm) for text, nm in marked]

    def mask(self, selection: pb.LayoutSelection, field: str = "layout") -> Polygons:
        """The selected shapes as a mask, at wafer scale.

        In a file that Halolith wrote, any reticle scale or inversion is undone, and the cell and layers need not be
        named. For any other, the selection may give a scale to undo, and a number of exposures.
        """
        layout, origin = self._reading(selection, field).layout, self.origin(selection, field)
        stated = Scale.stated(selection, field)
        if origin is None and selection.exposures > 1:
            layers = self.layers(selection, field)
            return _exposures(layers, layers.of_exposures(selection.layer, selection.exposures, field), stated, field)
        if origin is None:
            return stated.undone(self.shapes(selection, field))
        count = max(origin.exposures, 1)
        require(
            selection.exposures in (0, count),
            f"{field}.exposures",
            f"the mask's own note says that it has {count} exposure{'s' * (count > 1)}: leave the number out",
        )
        filled = filled_layers(layout, [layout.cell(origin.cell)])
        text = selection.layer or ",".join(layer for layer in origin.layers if layer in filled)
        scale = Scale(origin.scale_x, origin.scale_y, origin.mirrored)
        require(
            (not selection.reduction or (stated.x, stated.y) == (scale.x, scale.y))
            and stated.mirrored <= scale.mirrored,
            field,
            f"the mask's own note says that it is {scale}: leave out --reticle and --mirror",
        )
        chosen = (layers := Layers(layout, layout.cell(origin.cell), {}, self._limits)).drawing(text, field)
        by_exposure = [
            ",".join(name for name in origin.layers[at::count] if filled.get(name) in chosen.layer_indexes)
            for at in range(count)
        ]
        are_several = sum(map(bool, by_exposure)) > 1 if selection.layer else count > 1
        if are_several and not isinstance(chosen, Derived):
            return _exposures(layers, by_exposure, scale, field)
        shapes = scale.undone(chosen)
        return Inverted(shapes, box_from(origin.inverted_within)) if origin.HasField("inverted_within") else shapes

    def mask_or_nothing(self, selection: pb.LayoutSelection, field: str = "layout") -> Polygons:
        """The same as `mask`, except that a file with no shapes at all gives an empty mask, which can be judged."""
        layout = self._reading(selection, field).layout
        return self.mask(selection, field) if filled_layers(layout, top_cells(layout)) else Mosaic([], 1)

    def origin(self, selection: pb.LayoutSelection, field: str = "layout") -> pb.MaskOrigin | None:
        """The record of what made a mask that Halolith wrote. None for any other file, or another cell of that one."""
        origin = self._reading(selection, field).origin
        return origin if origin and selection.cell in ("", origin.cell) else None

    def warnings(self, selection: pb.LayoutSelection, field: str = "layout", shapes: Shapes | None = None) -> list[str]:
        """Warnings about whatever in the file is changed or left out on reading. Halolith's own masks get none."""
        if self.origin(selection, field):
            return []
        if not filled_layers((reading := self._reading(selection, field)).layout, top_cells(reading.layout)):
            return list(reading.warnings)
        shapes = shapes or self.shapes(selection, field)
        chosen = shapes.cell, shapes.layer_indexes
        if isinstance(shapes, Derived):  # where one layer may well be meant to hide another
            absent = [f"cell {shapes.cell.name} has nothing on {' or '.join(shapes.absent)}"] * bool(shapes.absent)
            return [*reading.warnings, *without_area(*chosen), *absent]
        return [*reading.warnings, *without_area(*chosen), *hidden_shapes(*chosen)]

    def raw_name(self, selection: pb.LayoutSelection, cell: str) -> bytes:
        """A cell's name as the bytes that the file has, which may not be UTF-8."""
        return self._reading(selection, "layout").raw_names.get(cell, cell.encode())

    def whole(self, selection: pb.LayoutSelection) -> db.Layout:
        """A fresh copy of the whole layout, with its texts and properties, which the caller may change."""
        with self._store.open_layout(selection.layout_id, "layout.layout_id") as file:
            return read_layout(file, self._limits, given(selection, "image_pixel_nm"), True, selection.dxf_unit).layout

    def picture(self, selection: pb.LayoutSelection, field: str) -> images.Picture | None:
        """The grey levels of a PNG, TIFF or JPEG file. None for a layout of any other format."""
        with self._store.open_layout(selection.layout_id, f"{field}.layout_id") as file:
            return read_picture(file, self._limits)

    def describe(self, request: pb.DescribeLayoutRequest) -> pb.DescribeLayoutResponse:
        """A summary of a layout: its unit, top cells, origin and warnings, and each layer's shape count and extent."""
        layout = (reading := self._reading(request, "layout")).layout
        cells = [choose_cell(layout, request.cell, "layout")] if request.cell else top_cells(layout)
        unit_nm = float(f"{layout.dbu * 1000:.12g}")
        answer = pb.DescribeLayoutResponse(
            unit_nm=unit_nm,
            cell_count=layout.cells(),
            top_cells=[top.name for top in top_cells(layout)],
            origin=reading.origin,
            warnings=reading.warnings,
        )
        whole = db.DBox(layout.meta_info_value(images.FRAME) or db.Box()) * unit_nm
        for name, index in filled_layers(layout, cells).items():
            extent = sum((db.DBox(one.bbox(index)) for one in cells), db.DBox()) * unit_nm
            count = min(sum(flat_count(one, index) for one in cells), 2**64 - 1)
            answer.layers.add(layer=name, name=layout.get_info(index).name, shapes=count, extent=box_message(extent))
            whole += extent
            answer.extent.CopyFrom(box_message(whole))
        return answer

    def _reading(self, named: pb.LayoutSelection | pb.DescribeLayoutRequest, field: str) -> Reading:
        layout_id, image_pixel_nm = named.layout_id, given(named, "image_pixel_nm")

        def read() -> Reading:
            with self._store.open_layout(layout_id, f"{field}.layout_id") as file:
                return read_layout(file, self._limits, image_pixel_nm, dxf_unit=named.dxf_unit)

        return self._open.get((layout_id, image_pixel_nm, named.dxf_unit), read)


def _exposures(layers: Layers, texts: list[str], scale: Scale, field: str) -> Exposures:
    """The mask of each exposure, from the text that names its layers. That is empty if it has no shapes."""
    masks = {text: scale.undone(layers.drawing(text, field)) for text in texts if text}
    nothing = Mosaic([], next(iter(masks.values())).unit_nm)
    return Exposures([masks.get(text, nothing) for text in texts], texts)


def _is_part_of(layer: Polygons, drawn: Shapes) -> bool:
    return isinstance(layer, Shapes) and set(layer.layer_indexes) <= set(drawn.layer_indexes)


def frame_of(shapes: Polygons) -> db.DBox | None:
    """The whole box of the picture or the array that some shapes were read from, in nm, if they were."""
    frame = shapes.layout.meta_info_value(images.FRAME) if isinstance(shapes, Shapes) else None
    return db.DBox(frame) * shapes.unit_nm if frame else None


def work_area(shapes: Polygons, selection: pb.LayoutSelection, field: str = "layout", period_nm: float = 0) -> db.DBox:
    """The box to work on, in nm: the selection's region, or a picture that is one period, or the shapes' extent."""
    whole = shapes.extent_nm
    if not selection.HasField("region"):
        require(whole.area() > 0, field, "the shapes on this layer have no area")
        is_period = (frame := frame_of(shapes)) and np.allclose([frame.width(), frame.height()], period_nm)
        return frame if frame and is_period else whole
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
