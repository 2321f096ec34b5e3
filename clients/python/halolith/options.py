"""What to work on, and how."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from numpy.typing import NDArray

from halolith.contract.wire import DEFAULT_MODEL
from halolith.errors import InputError, require
from halolith.files import StrPath
from halolith.formats.cells import Cell, is_cell
from halolith.formats.nodes import choose_node, node_file_in
from halolith.v1 import geometry_pb2, halo_pb2, inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb

POLYGON_FORMATS = {
    **dict.fromkeys((".gds", ".gds2", ".gdsii"), pb.FILE_FORMAT_GDSII),
    **dict.fromkeys((".oas", ".oasis"), pb.FILE_FORMAT_OASIS),
}

_WRITERS = {"mbmw": inference_pb2.WRITER_MBMW, "vsb": inference_pb2.WRITER_VSB, "pixels": inference_pb2.WRITER_PIXELS}


@dataclass(frozen=True)
class Layout:
    """One layer of one cell, of a file or in memory; or an array from 0 to 1, whose pixel is `Options.pixel_nm`."""

    source: StrPath | NDArray[Any] | Cell
    layer: str | tuple[int, int] | None = None
    """As (11, 0), "11/0", "11/*" or a name, or several with commas between. Needed where several layers hold shapes."""
    cell: str | None = None
    """Needed where there are several top cells."""
    region_um: tuple[float, float, float, float] | None = None
    """Left, bottom, right, top. Shapes outside it count as neighbours."""
    unit: str | None = None
    """For a DXF file: the unit of its lengths, as "um" or "mm", in place of the one that it states."""
    reduction: float | tuple[float, float] | None = None
    """For a mask that has lost its note: how many times the wafer's scale it is at, or that along x and along y."""
    mirror: bool = False
    """For such a mask: whether x is negated."""

    @classmethod
    def of(cls, layout: LayoutLike) -> Layout:
        return layout if isinstance(layout, Layout) else cls(layout)

    @property
    def name(self) -> str:
        if isinstance(self.source, str | os.PathLike):
            return Path(self.source).name
        return f"{getattr(self.source, 'name', 'layout')}.gds" if is_cell(self.source) else "array"

    @property
    def _layers(self) -> str | None:
        return self.layer if self.layer is None or isinstance(self.layer, str) else "/".join(map(str, self.layer))

    def flags(self) -> list[str]:
        """As the command line takes them."""
        values = {"layer": self._layers, "cell": self.cell, "region": _listed(self.region_um), "unit": self.unit}
        return _flags(values) + ["--reticle"] * bool(self.reduction) + ["--mirror"] * self.mirror

    def selection(self, layout_id: str, pixel_nm: float | None) -> pb.LayoutSelection:
        with _as_input_errors():
            return pb.LayoutSelection(
                layout_id=layout_id,
                layer=self._layers or "",
                cell=self.cell or "",
                region=_box_nm(self.region_um),
                image_pixel_nm=pixel_nm,
                dxf_unit=self.unit or "",
                reduction=[self.reduction] if isinstance(self.reduction, int | float) else self.reduction,
                mirrored=self.mirror,
            )


LayoutLike = Layout | StrPath | NDArray[Any] | Cell


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command line's flags, under the same names. None leaves a choice to Halolith."""

    node: StrPath | process_pb2.ProcessNode | None = None
    """A built-in name (by default "45nm"), a TOML file, or a message."""
    kernels: StrPath | None = None
    """A folder of ICCAD-2013 kernels, in place of a node."""
    drawn: Literal["clear", "absorber"] | None = None
    """Replaces the node's tone: whether drawn shapes are openings in the mask, or absorber."""
    mask_stack: StrPath | process_pb2.MaskStack | None = None
    """Makes the mask thick: "euv-tantalum", "arf-attenuated", a TOML file, or a message."""
    model: str = DEFAULT_MODEL
    settings: Mapping[str, object] = field(default_factory=dict)
    pixel_nm: float | None = None
    tile_size: int | None = None
    halo: int | None = None
    overlap: int | None = None
    periodic_nm: float | None = None
    mrc_nm: float | None = None
    writer: Literal["mbmw", "vsb", "pixels"] = "mbmw"
    """With "pixels", each pixel of `pixel_nm` is on or off, as a maskless stepper's are."""
    mask_grid_nm: float | None = None
    mask_layer: str | None = None
    """As "11/0". By default, the input's."""
    assist_layer: str | None = None
    keep_layout: bool = False
    reticle: bool = False
    mirror: bool = False
    flat: bool = False
    max_vertices: int | None = None
    invert: tuple[float, float, float, float] | None = None
    """Left, bottom, right and top in µm, of a frame within which to write the other polarity."""
    verify: bool = True
    """Whether a job checks the mask that it wrote. False is `--no-verify`."""
    epe_limit_nm: float | None = None
    """An edge that is further out of place at any corner fails the mask. By default, the node's print rules say."""
    waive: str | None = None
    """A layer of the layout, as "99/0". Faults inside its shapes are listed apart, and do not fail the mask."""

    @property
    def node_file(self) -> StrPath | None:
        return node_file_in(self.node)

    @property
    def stack_file(self) -> StrPath | None:
        return node_file_in(self.mask_stack)

    def flags(self) -> list[str]:
        """As the command line takes them, less those at their defaults."""
        values = {one.name: getattr(self, one.name) for one in fields(self) if getattr(self, one.name) != one.default}
        if isinstance(self.node, process_pb2.ProcessNode):
            values["node"] = f"{self.node.name}.toml"
        if isinstance(self.mask_stack, process_pb2.MaskStack):
            values["mask_stack"] = "stack.toml"
        settings, values["invert"] = values.pop("settings"), _listed(self.invert)
        switches = [] if values.pop("verify", True) else ["--no-verify"]
        switches += (
            f"--{name.replace('_', '-')}" for name in list(values) if values[name] is True and values.pop(name)
        )
        return _flags(values) + switches + [f"--set={key}={_as_text(value)}" for key, value in settings.items()]

    def node_choice(self) -> process_pb2.NodeChoice:
        return choose_node(self.node, self.kernels, self.drawn, self.mask_stack)

    def tiling(self) -> halo_pb2.TilingOptions:
        with _as_input_errors():
            return halo_pb2.TilingOptions(
                pixel_nm=self.pixel_nm,
                tile_size_px=self.tile_size,
                halo_px=self.halo,
                overlap_px=self.overlap,
                periodic_nm=self.periodic_nm,
            )

    def mask(self, file_format: pb.FileFormat.ValueType) -> pb.MaskOptions:
        writer = str(self.writer).lower()
        require(writer in _WRITERS, "mask.writer", f"the writer must be mbmw, vsb or pixels, not {self.writer!r}")
        with _as_input_errors():
            return pb.MaskOptions(
                format=file_format,
                writer=_WRITERS[writer],
                mrc_nm=self.mrc_nm,
                grid_nm=self.mask_grid_nm,
                layer=self.mask_layer or "",
                assist_layer=self.assist_layer or "",
                keep_layout=self.keep_layout,
                reticle=self.reticle,
                mirror=self.mirror,
                flat=self.flat,
                max_vertices=self.max_vertices or 0,
                invert=_box_nm(self.invert),
            )

    def as_target(self, layout: pb.LayoutSelection) -> pb.LayoutSelection:
        """A stored layout as what should print, which may have a waived layer."""
        with _as_input_errors():
            target = pb.LayoutSelection(waived_layer=self.waive or "")
        target.MergeFrom(layout)
        return target

    def spec(self, layout: pb.LayoutSelection | None, file_format: pb.FileFormat.ValueType) -> pb.JobSpec:
        with _as_input_errors():
            texts = {key: _as_text(value) for key, value in self.settings.items()}
            model = inference_pb2.ModelChoice(name=self.model, settings=texts)
            spec = pb.JobSpec(model=model, skip_verification=not self.verify, epe_limit_nm=self.epe_limit_nm)
        parts = pb.JobSpec(node=self.node_choice(), tiling=self.tiling(), mask=self.mask(file_format))
        spec.MergeFrom(parts)
        if layout is not None:
            spec.layout.CopyFrom(self.as_target(layout))
        return spec


def _box_nm(box_um: tuple[float, float, float, float] | None) -> geometry_pb2.BoxNm | None:
    if box_um is None:
        return None
    left, bottom, right, top = (round(1000 * value, 6) for value in box_um)
    return geometry_pb2.BoxNm(left_nm=left, bottom_nm=bottom, right_nm=right, top_nm=top)


def _listed(numbers: tuple[float, ...] | None) -> str | None:
    return None if numbers is None else ",".join(f"{value:.12g}" for value in numbers)


def _flags(values: Mapping[str, object]) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items() if value is not None]


def _as_text(value: object) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else json.dumps(value, default=lambda v: v.tolist())


@contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"an option has the wrong type, or is out of range: {error}") from None
