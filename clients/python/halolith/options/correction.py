"""How to correct a layout, write its mask and judge it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Annotated, Any, Literal

from halolith.contract.wire import DEFAULT_MODEL, MAX_EXPOSURES
from halolith.errors import require
from halolith.files import StrPath
from halolith.formats.nodes import choose_node, node_file_in
from halolith.options.declaring import Declared, declared, fill, flags_of, require_within
from halolith.options.forms import (
    BOX_UM,
    LAYERS,
    LIMITS,
    NEGATED,
    PIXELS_OR_AUTO,
    SETTINGS,
    Form,
    file_or_name,
    setting_text,
)
from halolith.options.layout import Layout
from halolith.v1 import halo_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb

POLYGON_FORMATS = {
    **dict.fromkeys((".gds", ".gds2", ".gdsii"), pb.FILE_FORMAT_GDSII),
    **dict.fromkeys((".oas", ".oasis"), pb.FILE_FORMAT_OASIS),
}

_PROCESS, _TILING, _FILE, _VERDICT = "Process and model", "Tiling", "The mask file", "The verdict"
_KEPT, _COLOURS = "Shapes to keep, and mending", "Several exposures"
_OWN = "the node's"
_LENGTHS_NM = (0.1, 999_999)
_NODE, _STACK = file_or_name("NAME|FILE", "{0.name}.toml"), file_or_name("NAME|FILE", "stack.toml")
_LAYOUT = file_or_name("FILE", "{0.name}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command line's flags, under the same names. None leaves a choice to Halolith. Paths are in `JobSpec`."""

    node: Annotated[
        StrPath | process_pb2.ProcessNode | None,
        Declared("node.name", _PROCESS, "A built-in node, or a .toml file.", "45nm", _NODE),
    ] = None
    kernels: Annotated[
        StrPath | None,
        Declared("node.custom", _PROCESS, "ICCAD-2013 kernels, in place of a node.", form=file_or_name("DIR")),
    ] = None
    drawn: Annotated[
        Literal["clear", "absorber"] | None,
        Declared("node.drawn", _PROCESS, "What drawn shapes are on the mask.", _OWN, file_or_name(None)),
    ] = None
    mask_stack: Annotated[
        StrPath | process_pb2.MaskStack | None,
        Declared("node.stack", _PROCESS, "A thick mask: euv-tantalum, arf-attenuated, or a .toml file.", _OWN, _STACK),
    ] = None
    model: Annotated[str, Declared("model.name", _PROCESS, "See `halolith models`.")] = DEFAULT_MODEL
    settings: Annotated[
        Mapping[str, object],
        Declared("model.settings", _PROCESS, "A TOML file of model settings. --set wins.", form=SETTINGS),
    ] = field(default_factory=dict)
    pixel_nm: Annotated[
        float | None, Declared("tiling.pixel_nm", _TILING, "The pixel, and a picture's scale.", _OWN)
    ] = None
    tile_size: Annotated[
        int | None, Declared("tiling.tile_size_px", _TILING, "The side of a core, in pixels.", "auto", PIXELS_OR_AUTO)
    ] = None
    halo: Annotated[
        int | None, Declared("tiling.halo_px", _TILING, "Context round each core, in pixels.", "auto", PIXELS_OR_AUTO)
    ] = None
    overlap: Annotated[
        int | None, Declared("tiling.overlap_px", _TILING, "Blend windows that share N pixels, in place of a halo.")
    ] = None
    periodic_nm: Annotated[
        float | None, Declared("tiling.periodic_nm", _TILING, "Take a square this wide as a cell of an endless array.")
    ] = None
    mrc_nm: Annotated[
        float | None,
        Declared(
            "mask.mrc_nm",
            _PROCESS,
            "Least mask width and space; 0 for none.",
            _OWN,
            within=(0, 999_999),
            evaluated_as="mrc_nm",
        ),
    ] = None
    writer: Annotated[
        Literal["mbmw", "vsb", "pixels"],
        Declared("mask.writer", _PROCESS, "mbmw for curves, vsb for Manhattan shapes, pixels for a maskless stepper."),
    ] = "mbmw"
    mask_grid_nm: Annotated[
        float | None,
        Declared("mask.grid_nm", _FILE, "The grid of its vertices, at wafer scale.", "λ/NA ÷ 150 for moved edges"),
    ] = None
    mask_layer: Annotated[str | None, Declared("mask.layer", _FILE, "As 11/0.", "the input's")] = None
    assist_layer: Annotated[str | None, Declared("mask.assist_layer", _FILE, "Put assists on this layer.")] = None
    keep_layout: Annotated[
        bool, Declared("mask.keep_layout", _FILE, "Write the whole input, with the mask as one more cell.")
    ] = False
    reticle: Annotated[bool, Declared("mask.reticle", _FILE, "Write at the node's reduction.")] = False
    mirror: Annotated[bool, Declared("mask.mirror", _FILE, "Negate x, for a view from the other side.")] = False
    flat: Annotated[bool, Declared("mask.flat", _FILE, "Write repeats in full, and not as cells.")] = False
    max_vertices: Annotated[
        int | None,
        Declared("mask.max_vertices", _FILE, "The most that a polygon may have.", "4,000", within=(8, 2**32 - 1)),
    ] = None
    invert: Annotated[
        tuple[float, float, float, float] | None,
        Declared("mask.invert", _FILE, "Write the other polarity within this frame, in µm.", form=BOX_UM),
    ] = None
    refine: Annotated[
        bool, Declared("skip_refinement", _PROCESS, "Do not solve the weakest places again.", form=NEGATED)
    ] = True
    as_drawn: Annotated[
        str | None, Declared("as_drawn", _KEPT, "Inside this layer's shapes, the mask is the drawing.", form=LAYERS)
    ] = None
    supplied: Annotated[
        str | None, Declared("supplied", _KEPT, "There, this layer is the mask in place of the drawing.", form=LAYERS)
    ] = None
    base_mask: Annotated[
        StrPath | Layout | None,
        Declared("base.mask", _KEPT, "Mend this mask: by default, where it fails or is weakest.", form=_LAYOUT),
    ] = None
    within: Annotated[
        str | None, Declared("base.within", _KEPT, "Mend it inside this layer's shapes.", form=LAYERS)
    ] = None
    base_layout: Annotated[
        StrPath | Layout | None,
        Declared("base.layout", _KEPT, "The drawing that it was made for. Mend what the edit reaches.", form=_LAYOUT),
    ] = None
    exposures: Annotated[
        int | None,
        Declared(
            "exposures.count",
            _COLOURS,
            "Share layer L among so many masks, on L/1 to L/N.",
            form=Form("N"),
            within=(1, MAX_EXPOSURES),
            evaluated_as="exposures.count",
        ),
    ] = None
    min_space_nm: Annotated[
        float | None,
        Declared(
            "exposures.min_space_nm",
            _COLOURS,
            "The least space within a colour.",
            "from the optics",
            within=_LENGTHS_NM,
        ),
    ] = None
    stitches: Annotated[
        bool, Declared("exposures.no_stitches", _COLOURS, "Give each shape one colour throughout.", form=NEGATED)
    ] = True
    stitch_overlap_nm: Annotated[
        float | None,
        Declared(
            "exposures.stitch_overlap_nm", _COLOURS, "The least at a stitch.", "half the space", within=_LENGTHS_NM
        ),
    ] = None
    time_limit_s: Annotated[
        float | None,
        Declared(
            "exposures.time_limit_s", _COLOURS, "How long to search for the best colours.", "30", within=(0.01, 86_400)
        ),
    ] = None
    recolour: Annotated[
        bool,
        Declared(
            "exposures.recolour",
            _COLOURS,
            "Do not take L/1 to L/N of the input as colours to keep.",
            evaluated_as="exposures.recolour",
        ),
    ] = False
    overlay_nm: Annotated[
        float | None,
        Declared(
            "exposures.overlay_nm",
            _COLOURS,
            "How far apart the verdict moves the exposures.",
            "λ/NA ÷ 50",
            evaluated_as="exposures.overlay_nm",
        ),
    ] = None
    verify: Annotated[
        bool, Declared("skip_verification", _VERDICT, "Skip the check of the written mask.", form=NEGATED)
    ] = True
    epe_limit_nm: Annotated[
        float | None,
        Declared("epe_limit_nm", _VERDICT, "An edge further off fails the mask.", _OWN, evaluated_as="epe_limit_nm"),
    ] = None
    epe_limit_in: Annotated[
        Mapping[str, float] | None,
        Declared(
            "layout.epe_limits_nm",
            _VERDICT,
            "Another limit inside a layer's shapes, which the solver aims for.",
            form=LIMITS,
            evaluated_as="target.epe_limits_nm",
        ),
    ] = None
    waive: Annotated[
        str | None,
        Declared(
            "layout.waived_layer",
            _VERDICT,
            "Faults inside this layer's shapes do not count.",
            form=LAYERS,
            evaluated_as="target.waived_layer",
        ),
    ] = None

    @classmethod
    def from_keys(cls, table: Mapping[str, Any]) -> Options:
        """The options in a table, such as one of a TOML file, whose keys are their names. It is checked at once."""
        for key in table:
            nearest = get_close_matches(key, declared(Options), n=1, cutoff=0)[0]
            require(key == nearest, key, f"there is no option {key!r}: the nearest is {nearest!r}")
        options = cls(**table)
        options._fields()
        return options

    @property
    def node_file(self) -> StrPath | None:
        return node_file_in(self.node)

    @property
    def stack_file(self) -> StrPath | None:
        return node_file_in(self.mask_stack)

    @property
    def files(self) -> dict[str, StrPath]:
        """The files and folders that it names, by their options."""
        named = {"node": self.node_file, "mask_stack": self.stack_file, "kernels": self.kernels}
        every = named | {"base_mask": self.base_mask, "base_layout": self.base_layout}
        return {name: one for name, one in every.items() if isinstance(one, str | os.PathLike)}

    def flags(self) -> list[str]:
        """As the command line takes them, less those at their defaults."""
        settings = (f"--set={key}={setting_text(value)}" for key, value in self.settings.items())
        return [*flags_of(self, but="settings"), *settings]

    def node_choice(self) -> process_pb2.NodeChoice:
        return choose_node(self.node, self.kernels, self.drawn, self.mask_stack)

    def tiling(self) -> halo_pb2.TilingOptions:
        return self._fields().tiling

    def mask(self, file_format: pb.FileFormat.ValueType) -> pb.MaskOptions:
        return self._fields(file_format).mask

    def colouring(self) -> pb.Exposures:
        return self._fields().exposures

    def as_target(self, layout: pb.LayoutSelection) -> pb.LayoutSelection:
        """A stored layout as what should print, which may have a waived layer."""
        (target := self._fields().layout).MergeFrom(layout)
        return target

    def spec(self, layout: pb.LayoutSelection | None, file_format: pb.FileFormat.ValueType) -> pb.JobSpec:
        """The message that asks for a job. A base mask and its layout must be uploaded, and are left out."""
        (spec := self._fields(file_format)).MergeFrom(pb.JobSpec(layout=layout, node=self.node_choice()))
        if layout is None:
            spec.ClearField("layout")
        return spec

    def evaluation(self, target: pb.LayoutSelection, mask: pb.LayoutSelection) -> pb.EvaluateMaskRequest:
        """The message that asks for a mask's scores."""
        request = pb.EvaluateMaskRequest(target=target, mask=mask, node=self.node_choice(), tiling=self.tiling())
        for name, option in declared(Options).items():
            if option.evaluated_as:
                fill(request, option.evaluated_as, option, getattr(self, name))
        return request

    def _fields(self, file_format: pb.FileFormat.ValueType = pb.FILE_FORMAT_UNSPECIFIED) -> pb.JobSpec:
        """All but the node, which may have files to read."""
        spec = pb.JobSpec(mask=pb.MaskOptions(format=file_format))
        for name, option in declared(Options).items():
            if option.form.field:
                fill(spec, option.into, option, getattr(self, name))
        require_bounds(spec)
        if not spec.base.within:
            spec.ClearField("base")
        if not spec.exposures.ListFields():
            spec.ClearField("exposures")
        return spec


def require_bounds(request: pb.JobSpec | pb.EvaluateMaskRequest) -> None:
    """Refuse a request that has an option beyond its declared bounds."""
    for option in declared(Options).values():
        if path := option.into if isinstance(request, pb.JobSpec) else option.evaluated_as:
            require_within(request, path, option)
