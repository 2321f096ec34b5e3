"""A job's model and optics, as its stages call them on the inference service."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from halolith.contract.moves import Moves, read_moves
from halolith.contract.outline import Outline
from halolith.contract.wire import MAX_RASTER_VALUES, Raster, raster_chunks, read_raster
from halolith.v1 import geometry_pb2
from halolith.v1 import inference_pb2 as pb
from halolith.v1.tiling_pb2 import JobSpec
from halolith_services.geometry.area import Area
from halolith_services.geometry.raster import filled
from halolith_services.geometry.tracer import coverage_of
from halolith_services.runtime.cancellation import current_cancellation
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.exposure import Scanner
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.earlier_releases import target_raster
from halolith_services.tiling.storage.arrays import packed, unpacked
from halolith_services.tiling.tiles.cutouts import Cutout
from halolith_services.tiling.tiles.grid import Grid


class Pixels:
    """How a stage's result is stored when it is a raster."""

    @staticmethod
    def encode(values: Raster) -> bytes:
        """The raster, compressed."""
        return packed(values)

    @staticmethod
    def decode(data: bytes) -> Raster:
        """The raster that `encode` was given."""
        return unpacked(data)[0]


@dataclass(frozen=True)
class Moved:
    """The fragments of a window and their moves, from the window's lower left corner."""

    moves: Moves
    places_mended: int = 0
    """In the traced block that they began from."""

    def encode(self) -> bytes:
        """The count, and then the moves as chunks end to end, which read as one."""
        return self.places_mended.to_bytes(4) + b"".join(one.SerializeToString() for one in self.moves.chunks())

    @classmethod
    def decode(cls, data: bytes) -> Moved:
        """What `encode` was given."""
        chunk = geometry_pb2.MovesChunk.FromString(data[4:])
        return cls(read_moves([chunk], "moves", MAX_RASTER_VALUES), int.from_bytes(data[:4]))


class Model:
    """One model under one process. Its `repr` stands for both, and for all of the model's recipe."""

    def __init__(
        self, peers: Peers, grid: Grid, spec: JobSpec, described: pb.DescribeModelResponse, layout_tag: str
    ) -> None:
        self.name, self.grid, self._peers, self.described = spec.model.name, grid, peers, described
        self.scanner = Scanner(peers, grid, described.source_digest)
        writer, nowhere = spec.mask.writer or pb.WRITER_MBMW, Area(0, 0, 0, 0)
        self._header = pb.CorrectTileHeader(
            model=spec.model, writer=writer, fingerprint=described.fingerprint, layout_tag=layout_tag
        )
        self._key = key_of(described, writer, grid.window_message(nowhere, nowhere), grid.plan.halo_px)

    def __repr__(self) -> str:
        return self._key

    def target(self, drawn: Cutout, window: Area, outline: Outline | None = None) -> Raster:
        """The share of each pixel of a window that should print. Give the window's `outline` if it is at hand."""
        if self.described.earlier_targets:
            return target_raster(drawn.drawing.shapes, drawn.box_nm(window), self.grid.pixel_nm)
        raster = filled(outline or drawn.outline(window), *window.shape, self.grid.pixel_nm)
        return np.zeros(window.shape, np.float32) if raster is None else raster

    def correct(self, drawn: Cutout, keep: Area, rim_px: int = 0, window: Area | None = None) -> Raster:
        """The mask for the part `keep` of a cutout, or of a window in it, with a rim round it as far as that goes."""
        return self._mask(self._requests(drawn, window or drawn.area, keep, pb.CorrectTileHeader(rim_px=rim_px)))

    def mend(
        self, drawn: Cutout, window: Area, keep: Area, mask: Raster, editable: Raster, dose_margin: float | None = None
    ) -> Raster:
        """The part `keep` of a window's mask, solved again where it is `editable`. A weak place has a `dose_margin`."""
        header = pb.CorrectTileHeader(mend=True, dose_margin=dose_margin)
        parts = [*_raster_parts("earlier_mask", mask), *_raster_parts("editable", editable)]
        return self._mask(self._requests(drawn, window, keep, header, parts))

    def move(
        self,
        drawn: Cutout,
        keep: Area,
        onto: pb.MoveOptions,
        start: Outline | None = None,
        window: Area | None = None,
        movable: Raster | None = None,
        dose_margin: float | None = None,
    ) -> Moved:
        """The moves of a cutout's edges, or of those of `start`, onto the mask grid. The rest is as for `mend`."""
        header, chunks = pb.CorrectTileHeader(move=onto, dose_margin=dose_margin), list(start.chunks()) if start else []
        header.move.start_chunks, header.move.partial = len(chunks), movable is not None
        parts = [*_raster_parts("editable", movable), *(pb.CorrectTileRequest(start=chunk) for chunk in chunks)]
        responses = self._sent(self._requests(drawn, window or drawn.area, keep, header, parts))
        return Moved(read_moves((one.moves for one in responses), "moves", MAX_RASTER_VALUES))

    def images(self, window: Area, keep: Area, *masks: Raster) -> list[Raster]:
        """The nominal aerial images of the part `keep` of a window under one mask or two, good enough to compare."""
        planes = np.stack([coverage_of(mask) for mask in masks])
        return replace(self.scanner, compact=True).images(planes, window, keep, [0.0])

    def _requests(
        self,
        drawn: Cutout,
        window: Area,
        keep: Area,
        header: pb.CorrectTileHeader,
        more: Sequence[pb.CorrectTileRequest] = (),
    ) -> list[pb.CorrectTileRequest]:
        outline, strictness = drawn.outline(window), drawn.strictness(window)
        chunks = list(outline.chunks()) if self.described.wants_outline else []
        header.MergeFrom(self._header)
        header.window.CopyFrom(self.grid.window_message(window, keep))
        header.phase_x_px = (window.x0 + drawn.phase_px[0]) % self.described.alignment_px
        header.phase_y_px = (window.y0 + drawn.phase_px[1]) % self.described.alignment_px
        header.outline_chunks, header.has_strictness = len(chunks), strictness is not None
        return [
            pb.CorrectTileRequest(header=header),
            *_raster_parts("target", self.target(drawn, window, outline)),
            *(pb.CorrectTileRequest(outline=one) for one in chunks),
            *more,
            *_raster_parts("strictness", strictness),
        ]

    def _sent(self, requests: list[pb.CorrectTileRequest]) -> list[pb.CorrectTileResponse]:
        return self._peers.correct(requests, current_cancellation.get())

    def _mask(self, requests: list[pb.CorrectTileRequest]) -> Raster:
        return read_raster((one.mask for one in self._sent(requests)), "mask", self._peers.max_values)[0]


def _raster_parts(field: str, raster: Raster | None) -> list[pb.CorrectTileRequest]:
    return [] if raster is None else [pb.CorrectTileRequest(**{field: chunk}) for chunk in raster_chunks(raster)]  # type: ignore[arg-type]
