"""InferenceService: messages in, messages out."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from itertools import islice
from typing import Any, Literal

import grpc
import numpy as np
from pydantic_core import to_jsonable_python

from halolith.contract.moves import Floats, Moves, Points
from halolith.contract.outline import Outline, read_outline
from halolith.contract.wire import (
    BARRED,
    DEFAULT_MODEL,
    MAX_STRICTNESS,
    Raster,
    lattice,
    raster_chunks,
    read_coverage,
    read_raster,
)
from halolith.errors import NotReadyError, require
from halolith.v1 import inference_pb2 as pb
from halolith.v1 import inference_pb2_grpc, process_pb2
from halolith_services.geometry.raster import filled
from halolith_services.inference.engine import ConfiguredModel, Engine
from halolith_services.inference.model import LithographyModel, MaskGrid, Mending, Tile
from halolith_services.inference.settings import as_text, path_settings, settings_texts
from halolith_services.optics.sizes import fast_size
from halolith_services.process.messages import chosen_node, chosen_pixel_nm, given
from halolith_services.process.node import MAX_CORNERS, ProcessCorner, ProcessNodeConfig
from halolith_services.runtime.config import Config
from halolith_services.runtime.keys import SOURCE_DIGEST, key_of
from halolith_services.runtime.machine import versions
from halolith_services.runtime.server import Service
from halolith_services.runtime.streams import ended, header_of, parts

_VERTICES_PER_SHAPE = 8
_WIDEST_KERNEL_PERIOD = 32  # in λ/NA
_MAX_TABLE_BYTES = 4_000_000
_PROBED_WINDOWS, _PIXELS_PER_RESOLUTION = (4, 32), 17  # the first are in λ/NA
_MOST_CELLS, _MOST_PROBED, _MOST_PROBES = 256, 16, 20_000
_WRITERS: dict[int, Literal["mbmw", "vsb", "pixels"]] = {pb.WRITER_VSB: "vsb", pb.WRITER_PIXELS: "pixels"}
_MOVING = {None: pb.MOVING_UNSPECIFIED, "drawn edges": pb.MOVING_DRAWN_EDGES, "own edges": pb.MOVING_OWN_EDGES}


class InferenceService(Service, inference_pb2_grpc.InferenceServiceServicer):
    """The service that runs the models and the optics. Each call is described in `inference.proto`."""

    FULL_NAME = "halolith.v1.InferenceService"

    def __init__(self, config: Config, embedded: bool) -> None:
        self._engine = Engine(config, embedded)
        self._limits = config.limits

    def register(self, server: grpc.Server) -> None:
        """Add the service to a gRPC server."""
        inference_pb2_grpc.add_InferenceServiceServicer_to_server(self, server)

    def start(self) -> None:
        """Load the models."""
        self._engine.start()

    def close(self) -> None:
        """Tear the models down."""
        self._engine.close()

    def ListModels(self, request: pb.ListModelsRequest, context: grpc.ServicerContext) -> pb.ListModelsResponse:
        """The models that this server runs, and how many tiles it takes at once."""
        return pb.ListModelsResponse(
            models=map(_info, self._engine.models()),
            capacity_tiles=self._engine.capacity,
            versions=versions("inference", "torch", "numpy"),
            source_digest=SOURCE_DIGEST,
        )

    def DescribeModel(
        self, request: pb.DescribeModelRequest, context: grpc.ServicerContext
    ) -> pb.DescribeModelResponse:
        """What a tiler must know about a model with some settings on a node."""
        configured = self._configure(request.model, *_process(request))
        return pb.DescribeModelResponse(
            model=_info(configured.model),
            receptive_field_px=configured.footprint.receptive_field_px,
            alignment_px=configured.footprint.alignment_px,
            fingerprint=configured.fingerprint,
            settings=settings_texts(configured.settings),
            wants_repair=configured.model.WANTS_REPAIR,
            wants_outline=configured.footprint.wants_outline,
            can_mend=configured.footprint.can_mend,
            moving=_MOVING[configured.footprint.moves],
            iterations=configured.footprint.iterations,
            path_settings=path_settings(configured.model),
            recipe_digest=key_of(configured.footprint.recipe),
            earlier_targets=configured.footprint.earlier_targets,
            source_digest=SOURCE_DIGEST,
            refines=configured.footprint.refines,
            follows_edges=configured.footprint.follows_edges,
        )

    def CorrectTile(
        self, requests: Iterator[pb.CorrectTileRequest], context: grpc.ServicerContext
    ) -> Iterator[pb.CorrectTileResponse]:
        """One window's mask, or the moves of its edges."""
        header: pb.CorrectTileHeader = header_of(requests)
        node, pixel_nm = _process(header.window)
        configured = self._configure(header.model, node, pixel_nm)
        if header.fingerprint not in ("", configured.fingerprint):
            raise NotReadyError(f"this server's {configured.model.NAME} differs from the one that the job began with")
        require(not header.mend or configured.footprint.can_mend, "mend", f"{configured.model.NAME} cannot mend a mask")
        grid = _mask_grid(header.move, configured, node) if header.HasField("move") else None
        require(abs(header.dose_margin) <= 1, "dose_margin", "the dose margin must lie between -1 and 1")
        phase_px = (header.phase_y_px, header.phase_x_px)
        with self._engine.admitted():
            target, keep, halo_px = self._read(requests, "target", header.window, node, pixel_nm)
            like = partial(_read_like, target, requests)
            tile = Tile(
                target,
                node,
                pixel_nm,
                header.window.periodic,
                halo_px,
                writer=_WRITERS.get(header.writer, "mbmw"),
                layout_tag=header.layout_tag,
                cancelled=ended(context),
                outline=self._read_outline(requests, "outline", header.outline_chunks),
                mending=Mending(like("earlier_mask"), like("editable")) if header.mend else None,
                movable=like("editable") if header.move.partial else None,
                mask_grid=grid,
                start=self._read_outline(requests, "start", header.move.start_chunks),
                strictness=like("strictness", BARRED, MAX_STRICTNESS) if header.has_strictness else None,
                dose_margin=given(header, "dose_margin"),
            )
            result = (self._engine.move_edges if grid else self._engine.correct)(configured, tile, phase_px)
        if isinstance(result, Moves):
            yield from (pb.CorrectTileResponse(moves=chunk) for chunk in result.chunks())
        else:
            rows, columns = (slice(max(part.start - header.rim_px, 0), part.stop + header.rim_px) for part in keep)
            yield from (pb.CorrectTileResponse(mask=chunk) for chunk in raster_chunks(result[rows, columns].clip(0, 1)))

    def SimulateTile(
        self, requests: Iterator[pb.SimulateTileRequest], context: grpc.ServicerContext
    ) -> Iterator[pb.SimulateTileResponse]:
        """The aerial images of one window of a mask."""
        header: pb.SimulateTileHeader = header_of(requests)
        node, pixel_nm = _process(header.window)
        if header.source_digest not in ("", SOURCE_DIGEST):
            raise NotReadyError("this server's optics differ from those that the work began with: run the same release")
        foci_nm = tuple(header.defocus_nm) or (0.0,)
        require(len(foci_nm) <= MAX_CORNERS + 1, "defocus_nm", f"ask for at most {MAX_CORNERS + 1} foci at once")
        node.require_imageable(tuple(ProcessCorner(defocus_nm=focus) for focus in foci_nm), "defocus_nm")
        require(header.step_px <= self._limits.window_px, "step_px", "the step must be shorter than a window")
        with self._engine.admitted():
            drawn = self._rasterised(requests, header, pixel_nm) if header.outline_chunks else None
            mask, keep, halo_px = self._read(requests, "mask", header.window, node, pixel_nm, drawn)
            tile = Tile(mask, node, pixel_nm, header.window.periodic, halo_px, cancelled=ended(context))
            rows, columns = (lattice(one.start, one.stop, header.step_px) for one in keep)
            images = self._engine.simulate(tile, foci_nm, rows, columns, header.compact)
        yield from (pb.SimulateTileResponse(aerial=chunk) for chunk in raster_chunks(images))

    def ImageBySource(
        self, requests: Iterator[pb.ImageBySourceRequest], context: grpc.ServicerContext
    ) -> Iterator[pb.ImageBySourceResponse]:
        """The images of some masks at some probes, under each cell of a source."""
        header: pb.ImageBySourceHeader = header_of(requests)
        node, cells = chosen_node(header.node), _pairs(header.cells, "cells", 1, _MOST_CELLS)
        require(not node.kernel_tables, "node", "kernel tables have no source: use a node")
        require(math.isfinite(header.defocus_nm), "defocus_nm", "the defocus must be a finite number")
        low, high = (resolutions * node.resolution_nm for resolutions in _PROBED_WINDOWS)
        require(low <= header.window_nm <= high, "window_nm", f"the window must be {low:.0f} to {high:.0f} nm wide")
        size = fast_size(math.ceil(_PIXELS_PER_RESOLUTION * header.window_nm / node.resolution_nm), 2)
        with self._engine.admitted():
            masks, probes_nm = list[Raster](), list[Points]()
            for one in islice(parts(requests, "mask"), _MOST_PROBED + 1):
                outline = read_outline(one.outline, "mask.outline", _VERTICES_PER_SHAPE * self._limits.window_shapes)
                raster = filled(outline, size, size, header.window_nm / size)
                masks.append(np.zeros((size, size), np.float32) if raster is None else raster)
                probes_nm.append(
                    _pairs(one.probes_nm, "mask.probes_nm", header.window_nm, _MOST_PROBES).view(complex).ravel()
                )
            require(0 < len(masks) <= _MOST_PROBED, "mask", f"send from 1 to {_MOST_PROBED} masks")
            tile = Tile(np.array(masks), node, header.window_nm / size, True, cancelled=ended(context))
            table = self._engine.image_by_cell(tile, header.defocus_nm, cells[:, ::-1], probes_nm)
        yield from (pb.ImageBySourceResponse(table=chunk) for chunk in raster_chunks(table))

    def SolveStack(
        self, request: pb.SolveStackRequest, context: grpc.ServicerContext
    ) -> Iterator[pb.SolveStackResponse]:
        """The progress of fitting a thick mask's filters, and then how well they fit."""
        from halolith_services.inference.stack_fit import solve_stack

        node = chosen_node(request.node)
        require(node.mask.stack, "node", f"{node.name} has a thin mask: give it a mask stack")
        with self._engine.admitted():
            yield from solve_stack(node.optics)

    def BuildKernels(self, request: pb.BuildKernelsRequest, context: grpc.ServicerContext) -> pb.BuildKernelsResponse:
        """A node's coherent kernels at one focus."""
        node, period_nm = chosen_node(request.node), request.period_nm
        require(
            not node.mask.stack,
            "node.mask.stack",
            f"{node.name} has a thick mask, whose kernels also act on the mask's edges, and a kernel file has no place "
            "for that: export a node without mask.stack",
        )
        node.require_imageable((ProcessCorner(defocus_nm=request.defocus_nm),), "defocus_nm")
        require(request.count, "count", "ask for at least one kernel")
        low, high = (resolutions * node.resolution_nm for resolutions in (1, _WIDEST_KERNEL_PERIOD))
        require(low <= period_nm <= high, "period_nm", f"the period must lie between {low:.0f} and {high:.0f} nm")
        size = node.kernel_tables[0].size if node.kernel_tables else 2 * int(2.42 * period_nm / node.resolution_nm) + 1
        most = _MAX_TABLE_BYTES // (8 * size**2)
        require(request.count <= most, "count", f"at this period, at most {most} kernels fit a message")
        from halolith_services.inference.kernel_export import kernel_table

        with self._engine.admitted():
            table = kernel_table(node, request.defocus_nm, period_nm, request.count)
        return pb.BuildKernelsResponse(table=process_pb2.KernelTable(**asdict(table)))

    def _configure(self, choice: pb.ModelChoice, node: ProcessNodeConfig, pixel_nm: float) -> ConfiguredModel:
        return self._engine.configure(choice.name or DEFAULT_MODEL, choice.settings, node, pixel_nm)

    def _rasterised(
        self, requests: Iterator[pb.SimulateTileRequest], header: pb.SimulateTileHeader, pixel_nm: float
    ) -> Raster:
        shape, most = (header.height_px, header.width_px), self._limits.window_px**2
        require(0 < math.prod(shape) <= most, "width_px", f"an outline's window must have from 1 to {most:,} pixels")
        outline = self._read_outline(requests, "outline", header.outline_chunks)
        assert outline
        raster = filled(outline, *shape, pixel_nm)
        return np.zeros(shape, np.float32) if raster is None else raster

    def _read_outline(self, requests: Iterator[Any], field: str, count: int) -> Outline | None:
        if not count:
            return None
        chunks = (next(parts(requests, field), None) for _ in range(count))
        return read_outline(chunks, field, _VERTICES_PER_SHAPE * self._limits.window_shapes)

    def _read(
        self,
        requests: Iterator[Any],
        field: str,
        window: pb.Window,
        node: ProcessNodeConfig,
        pixel_nm: float,
        raster: Raster | None = None,
    ) -> tuple[Raster, tuple[slice, slice], int]:
        """The raster, unless it is given, the part of it to send back, and the narrowest border round that part."""
        require(
            node.optical_radius_nm / self._limits.window_px <= pixel_nm <= node.resolution_nm,
            "window.pixel_nm",
            f"a {pixel_nm:g} nm pixel is out of scale with {node.name}, whose default is {node.pixel_size_nm:g} nm",
        )
        if raster is None:
            raster = read_coverage(parts(requests, field), field, self._limits.window_px**2, or_pair=field == "mask")
        height, width = raster.shape[-2:]
        require(max(height, width) <= 4 * self._limits.window_px, field, "the window is too long: use smaller tiles")
        require(not window.periodic or height == width, "window.periodic", "a periodic window must be square")
        if not window.HasField("keep"):
            return raster, (slice(0, height), slice(0, width)), 0
        keep = window.keep
        right, top = keep.x_px + keep.width_px, keep.y_px + keep.height_px
        border = min(keep.x_px, keep.y_px, width - right, height - top)
        require(min(keep.width_px, keep.height_px) > 0 <= border, "window.keep", "keep must lie within the window")
        return raster, (slice(keep.y_px, top), slice(keep.x_px, right)), border


def _read_like(
    target: Raster, requests: Iterator[pb.CorrectTileRequest], field: str, least: float = 0, most: float = 1
) -> Raster:
    raster = read_raster(parts(requests, field), field, target.size)
    require(raster.shape == (1, *target.shape), field, f"{field} must have the shape of the target")
    require(
        least <= raster.min() <= raster.max() <= most,
        field,
        f"the values of {field} must lie between {least} and {most}",
    )
    return raster[0]


def _pairs(values: Sequence[float], field: str, largest: float, most: int) -> Floats:
    """Some values as rows of x and y."""
    found = np.array(values, float)
    require(
        0 < len(found) <= 2 * most and not len(found) % 2 and ((found >= 0) & (found <= largest)).all(),
        field,
        f"{field} must be from 1 to {most:,} pairs of numbers, each from 0 to {largest:g}",
    )
    return found.reshape(-1, 2)


def _mask_grid(move: pb.MoveOptions, configured: ConfiguredModel, node: ProcessNodeConfig) -> MaskGrid:
    require(configured.footprint.moves, "move", f"{configured.model.NAME} does not move edges")
    node.require_mask_grid(move.grid_nm, "move.grid_nm")
    phase_nm = complex(move.grid_phase_x_nm, move.grid_phase_y_nm)
    require(abs(phase_nm) <= 2 * move.grid_nm, "move", "the grid's phases must lie within one step of the grid")
    return MaskGrid(move.grid_nm, phase_nm)


def _process(message: pb.Window | pb.DescribeModelRequest) -> tuple[ProcessNodeConfig, float]:
    node = chosen_node(message.node)
    return node, chosen_pixel_nm(node, given(message, "pixel_nm"))


def _info(model: LithographyModel[Any]) -> pb.ModelInfo:
    return pb.ModelInfo(
        name=model.NAME,
        summary=inspect.cleandoc(type(model).__doc__ or "").partition("\n")[0],
        supports_curvilinear=model.SUPPORTS_CURVILINEAR,
        receptive_field_px=model.receptive_field_px,
        settings=[
            pb.SettingInfo(
                name=name,
                default_value=""
                if field.is_required()
                else as_text(to_jsonable_python(field.get_default(call_default_factory=True))),
                description=field.description or "",
            )
            for name, field in model.Settings.model_fields.items()
        ],
    )
