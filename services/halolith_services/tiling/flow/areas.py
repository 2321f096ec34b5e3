"""The parts of a job's mask that are not simply solved: those of a base mask, and those that are left as drawn."""

from __future__ import annotations

from dataclasses import dataclass

from halolith.errors import InputError, require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.combined import Combined, Sized, common_unit_nm, is_empty
from halolith_services.geometry.polygons import Polygons
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.library import Library
from halolith_services.tiling.layouts.origins import other_process
from halolith_services.tiling.layouts.reticles import scale_hint
from halolith_services.tiling.layouts.shapes import Shapes

_EDIT_RESOLUTIONS = 4.5  # an edit's assists lie within 3.5 λ/NA, and beyond that it moves a print by under λ/NA ÷ 500


@dataclass(frozen=True)
class Areas:
    """A job's base mask and what to mend of it, and its shapes that are left as drawn."""

    base: Polygons | None = None
    base_note: pb.MaskOrigin | None = None
    mended: Polygons | None = None
    """The area of the base mask to solve again. Without one, that is wherever it fails."""
    as_drawn: Polygons | None = None
    fixed: Polygons | None = None
    """What the mask is within `as_drawn`, and the drawing outside it."""

    @classmethod
    def of(cls, library: Library, spec: pb.JobSpec, drawn: Shapes, node: ProcessNodeConfig) -> Areas:
        """Those that a job asks for."""
        base, layers = spec.base, library.layers(spec.layout)
        require(spec.as_drawn or not spec.supplied, "supplied", "supplied shapes need the area that they are for")
        require(
            base.HasField("mask") or not (base.within or base.HasField("layout")),
            "base.mask",
            "mending needs the mask to start from",
        )
        as_drawn = layers.shapes(spec.as_drawn, "as_drawn") if spec.as_drawn else None
        fixed: Polygons | None = as_drawn and drawn
        if as_drawn and spec.supplied:
            supplied = Combined(layers.shapes(spec.supplied, "supplied"), "&", as_drawn)
            fixed = Combined(supplied, "+", Combined(drawn, "-", as_drawn))
        if not base.HasField("mask"):
            return cls(as_drawn=as_drawn, fixed=fixed)
        mended: Polygons | None = layers.shapes(base.within, "base.within") if base.within else None
        if base.HasField("layout"):
            earlier = library.shapes(base.layout, "base.layout", apart_from(spec))
            edit = Combined(earlier, "^", drawn)
            if as_drawn:
                edit = Combined(edit, "+", _fixed_changes(library, spec))
            reach = Sized(edit, _EDIT_RESOLUTIONS * node.resolution_nm)
            mended = reach if mended is None else Combined(mended, "+", reach)
        return cls(*_base_mask(library, spec, drawn, node), mended, as_drawn, fixed)

    def grid_nm(self, usual_nm: float) -> float:
        """The coarsest mask grid, up to the usual one, that holds every vertex of the polygons which are kept."""
        return common_unit_nm(usual_nm, *(one.unit_nm for one in (self.base, self.fixed) if one))

    def warnings(self, spec: pb.JobSpec) -> list[str]:
        """What the user may not expect."""
        found, note, options = [], self.base_note, spec.mask
        if self.mended and is_empty(self.mended):
            found.append("the two drawings are the same, so the mask is the base mask")
        if options.HasField("grid_nm") and self.grid_nm(options.grid_nm) < options.grid_nm * (1 - 1e-9):
            found.append(f"the shapes that are kept may have finer steps than {options.grid_nm:g} nm, and are rounded")
        forms = (
            ()
            if note is None
            else (
                ("--reticle", (note.scale_x, note.scale_y) != (1, 1), options.reticle),
                ("--mirror", note.mirrored, options.mirror),
                ("--invert", note.HasField("inverted_within"), options.HasField("invert")),
            )
        )
        if lacking := [flag for flag, was, now in forms if was and not now]:
            found.append(f"the base mask was written with {' and '.join(lacking)}, and this one is not")
        return found


def apart_from(spec: pb.JobSpec) -> list[str]:
    """The layers that a job names for other ends than to be drawn."""
    return [one for one in (spec.as_drawn, spec.supplied, spec.base.within) if one]


def _fixed_changes(library: Library, spec: pb.JobSpec) -> Polygons:
    """Where the area that is left as drawn, or what is supplied for it, differs from the base layout's."""

    def changes(text: str, field: str) -> Polygons:
        old, new = (library.layers(one).polygons(text, field) for one in (spec.base.layout, spec.layout))
        return Combined(old, "^", new)

    area = changes(spec.as_drawn, "as_drawn")
    return Combined(area, "+", changes(spec.supplied, "supplied")) if spec.supplied else area


def _base_mask(
    library: Library, spec: pb.JobSpec, drawn: Shapes, node: ProcessNodeConfig
) -> tuple[Polygons, pb.MaskOrigin | None]:
    (selection := pb.LayoutSelection()).CopyFrom(spec.base.mask)
    note = library.origin(selection, "base.mask")
    if not (note or selection.layer) and len(library.layers(selection, "base.mask")) > 1:
        selection.layer = spec.mask.layer or "{}/{}".format(*drawn.layer)
    mask = library.mask(selection, "base.mask")
    require(not mask.exposures, "base.mask", "the base mask has several exposures, and cannot be mended as one")
    if note and (made_for := other_process(note, node)):
        raise InputError(
            f"the base mask was made for {made_for}, and this job is for {node.name} with drawn shapes "
            f"{node.mask.drawn}: give the same node and tone, or correct the whole layout",
            "base.mask",
        )
    if not note and (hint := scale_hint(mask.extent_nm, drawn.extent_nm, node.reduction)):
        raise InputError(
            f"{hint.partition(':')[0]}, and has no note that says so: bring it to wafer scale", "base.mask"
        )
    require(mask.extent_nm.overlaps(drawn.extent_nm), "base.mask", "the base mask lies wholly outside the layout")
    return mask, note
