"""Finding strays: places that print wrongly although they lie far from any drawn edge, where no site can see them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from halolith.contract.moves import Edges
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith_services.compiled.pieces import Pieces
from halolith_services.compiled.segments import distances_to
from halolith_services.tiling.verify.defects import Extent, middle_first
from halolith_services.tiling.verify.prints import CornerPrint, Image, intensity_at
from halolith_services.tiling.verify.topology import Bits

STRAY_RESOLUTIONS = 0.25
"""How far, in λ/NA, a print may lie from the drawing anywhere."""

_SLACK_PX = 1.5  # a printed edge passes this near a pixel on its wrong side
_STAR = np.exp(2j * np.pi * np.arange(8) / 8)


class Strays:
    """Finds the strays of any prints against one drawing."""

    def __init__(self, aim: Image, outline: Outline, resolution_nm: float) -> None:
        """`aim` has the share of each pixel that the outline covers."""
        self._aim, self._outline, self._bits = aim, outline, aim.values >= 0.5
        self._limit_px = STRAY_RESOLUTIONS * resolution_nm / aim.pixel_nm

    def find(self, prints: Sequence[CornerPrint], context_px: int) -> Iterator[tuple[Extent, int]]:
        """Each stray, however many prints show it, with the index of the first that does."""
        if not self._may_have(prints):
            return
        shown = [self._of(one) for one in prints]
        pieces = Pieces(np.logical_or.reduce(shown))
        for label in np.flatnonzero(pieces.is_set).tolist():
            rows, columns = (extent := middle_first(pieces, label, context_px)).T
            yield extent, next(index for index, bits in enumerate(shown) if bits[rows, columns].any())

    def _may_have(self, prints: Sequence[CornerPrint]) -> bool:
        """Whether any pixel prints wrongly, and has no drawn edge close by in any of eight directions."""
        (height, width), wrong = self._bits.shape, prints[0].bits != self._bits
        for one in prints[1:]:
            wrong |= one.bits != self._bits
        rows, columns = np.divmod(np.flatnonzero(wrong), width)
        for step in np.round(_STAR * max(self._limit_px - 2 * _SLACK_PX, 0)):
            beyond = (rows + int(step.imag)).clip(0, height - 1), (columns + int(step.real)).clip(0, width - 1)
            alike = self._bits[beyond] == self._bits[rows, columns]
            rows, columns = rows[alike], columns[alike]
        return bool(len(rows) and (self._depths_px[rows, columns] > self._limit_px - _SLACK_PX).any())

    def _of(self, printed: CornerPrint) -> Bits:
        """The pixels that are strays of one print, and those where its edge goes too far between pixels."""
        wrong = printed.bits != self._bits
        bits = wrong & (self._depths_px > self._limit_px)
        points = printed.contours.points[~printed.contours.on_rim]
        columns, rows = np.rint(points).astype(int).T
        near = np.flatnonzero(self._depths_px[rows, columns] > self._limit_px - _SLACK_PX)
        far = near[intensity_at(self._depths_px, points[near].view(complex).ravel() + (0.5 + 0.5j)) > self._limit_px]
        for rounded in (np.floor, np.ceil):  # both of the pixels that a point lies between
            bits[*rounded(points[far]).astype(int).T[::-1]] = True
        return bits

    @cached_property
    def _depths_px(self) -> Raster:
        """How far each pixel's centre lies from the outline, up to a little over the limit."""
        edges, aim = Edges(self._outline), self._aim
        start, end = ((one - aim.corner_nm) / aim.pixel_nm - (0.5 + 0.5j) for one in (edges.start, edges.end))
        return distances_to(start, end, aim.values.shape, self._limit_px + 2 * _SLACK_PX)
