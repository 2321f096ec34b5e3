"""What a model is sent for one window."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

from halolith.outline import Outline
from halolith.v1 import geometry_pb2
from halolith.v1 import inference_pb2 as pb
from halolith.wire import Raster, raster_chunks

_KEY_VERSION = b"1"  # raise when equal inputs come to give other tiles, as when kernels are built differently


@dataclass(frozen=True)
class Order:
    header: pb.CorrectTileHeader
    target: Raster
    outline: tuple[geometry_pb2.OutlineChunk, ...] = ()
    earlier: tuple[Raster, Raster] | None = None
    """A mask to mend, and where it may change."""
    start: tuple[geometry_pb2.OutlineChunk, ...] = ()
    """A mask whose edges are to move."""

    def moving(self, options: pb.MoveOptions, start: Outline | None) -> Order:
        header, chunks = pb.CorrectTileHeader(), tuple(start.chunks() if start else ())
        header.CopyFrom(self.header)
        header.move.CopyFrom(options)
        header.move.start_chunks = len(chunks)
        return replace(self, header=header, start=chunks)

    def mending(self, mask: Raster, editable: Raster) -> Order:
        return replace(self, earlier=(mask, editable))

    def requests(self) -> list[pb.CorrectTileRequest]:
        first = pb.CorrectTileRequest(header=self.header)
        first.header.outline_chunks, first.header.mend = len(self.outline), self.earlier is not None
        requests = [first, *(pb.CorrectTileRequest(target=chunk) for chunk in raster_chunks(self.target))]
        requests += (pb.CorrectTileRequest(outline=chunk) for chunk in self.outline)
        if self.earlier:
            requests += (pb.CorrectTileRequest(earlier_mask=chunk) for chunk in raster_chunks(self.earlier[0]))
            requests += (pb.CorrectTileRequest(editable=chunk) for chunk in raster_chunks(self.earlier[1]))
        return requests + [pb.CorrectTileRequest(start=chunk) for chunk in self.start]

    def key(self) -> str:
        """Equal for orders that must get equal masks, wherever they lie and whichever layout they come from."""
        decisive = pb.CorrectTileHeader()
        decisive.CopyFrom(self.header)
        decisive.ClearField("layout_tag")
        decisive.ClearField("model")  # the fingerprint covers it
        digest = hashlib.sha256(_KEY_VERSION + repr(self.target.shape).encode())
        for message in (decisive, *self.outline, *self.start):
            digest.update(message.SerializeToString(deterministic=True))
        for raster in (self.target, *(self.earlier or ())):
            digest.update(raster.data)
        return digest.hexdigest()
