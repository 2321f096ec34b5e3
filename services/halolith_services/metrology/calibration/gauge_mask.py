"""A mask to calibrate on: lines through pitch both ways, line ends and contacts, with a cut line for each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from halolith.v1 import tiling_pb2 as pb
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.geometry.boxes import transposed
from halolith_services.geometry.types import BoxNm, Region
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.maskfile.formats import format_of

# In λ/NA.
_SIDE = 8
_APART = 6
_ISOLATED = 2 * _SIDE
_LINE_PITCHES = {
    0.55: (1.1, 1.3, 1.6, 2, 2.6, _ISOLATED),
    0.75: (1.3, 1.5, 1.9, 2.6, _ISOLATED),
    1.1: (1.7, 2.2, _ISOLATED),
}
_UPRIGHT_PITCHES = (1.1, 1.6, _ISOLATED)
_END_GAPS = (0.6, 0.8, 1.1)
_CONTACT_PITCHES = {0.85: (1.6, 2.2, _ISOLATED), 1.1: (1.9, 2.6, _ISOLATED)}
_CUT_BEYOND = 0.3

_GRID_NM = 0.1
_IN_A_ROW = 6


@dataclass(frozen=True)
class _Pattern:
    """One test pattern, centred on the origin, where a cut along x measures it.

    A `turned` one is drawn with x and y swapped.
    """

    name: str
    boxes_nm: list[BoxNm]
    drawn_nm: float
    turned: bool = False


def draw_gauges(node: ProcessNodeConfig, file_format: int) -> pb.DrawGaugesResponse:
    """A mask file of test patterns sized for a node, with a gauge for each pattern at best focus and to each side."""
    patterns, drawn, written = list(_patterns(node)), Region(), format_of(file_format, _GRID_NM)
    step_nm = 10 * round((_SIDE + _APART) * node.resolution_nm / 10)
    gauges = []
    for index, pattern in enumerate(patterns):
        x_nm, y_nm = (step_nm * (place + 0.5) for place in reversed(divmod(index, _IN_A_ROW)))
        half_nm = round(pattern.drawn_nm / 2 + _CUT_BEYOND * node.resolution_nm)
        cut, *boxes = (
            (transposed(box) if pattern.turned else box).moved(x_nm, y_nm)
            for box in (BoxNm(2 * half_nm, 0), *pattern.boxes_nm)
        )
        for box in boxes:
            drawn.insert(box.to_itype(_GRID_NM))
        gauges.append(
            Gauge(
                name=pattern.name,
                x1_nm=cut.left,
                y1_nm=cut.bottom,
                x2_nm=cut.right,
                y2_nm=cut.top,
                drawn_nm=pattern.drawn_nm,
                dose=1,
            )
        )

    answer = pb.DrawGaugesResponse(mask=written.whole(b"GAUGES", written.polygons(drawn, (1, 0))))
    for way, gauge in product((0, -1, 1), gauges):
        answer.gauges.append(gauge)
        answer.gauges[-1].defocus_nm = way * node.corner_defocus_nm
    return answer


def _patterns(node: ProcessNodeConfig) -> Iterator[_Pattern]:
    def nm(resolutions: float) -> int:
        return round(resolutions * node.resolution_nm)

    def places(pitch: float) -> list[int]:
        count = int(_SIDE / 2 / pitch)
        return [index * nm(pitch) for index in range(-count, count + 1)]

    def named(kind: str, width: float, pitch: float) -> str:
        return f"{kind}_w{nm(width)}_{'iso' if pitch == _ISOLATED else f'p{nm(pitch)}'}"

    def lines(kind: str, width: float, pitch: float, turned: bool = False) -> _Pattern:
        boxes = [BoxNm(nm(width), nm(_SIDE)).moved(x, 0) for x in places(pitch)]
        return _Pattern(named(kind, width, pitch), boxes, nm(width), turned)

    narrowest = min(_LINE_PITCHES)
    yield from (lines("line", width, pitch) for width, pitches in _LINE_PITCHES.items() for pitch in pitches)
    yield from (lines("across", narrowest, pitch, turned=True) for pitch in _UPRIGHT_PITCHES)
    for gap, (width, pitch) in product(_END_GAPS, ((0.6, 1.3), (0.75, _ISOLATED))):
        half = BoxNm(nm(gap) / 2, -nm(width) / 2, nm(_SIDE / 2), nm(width) / 2)
        boxes = [(half * side).moved(0, y) for side in (1, -1) for y in places(pitch)]
        yield _Pattern(f"{named('end', width, pitch)}_gap{nm(gap)}", boxes, nm(gap))
    for width, pitches in _CONTACT_PITCHES.items():
        for pitch in pitches:
            boxes = [BoxNm(nm(width)).moved(x, y) for x, y in product(places(pitch), repeat=2)]
            yield _Pattern(named("contact", width, pitch), boxes, nm(width))
    # New patterns go last, so that a sheet from an earlier release still lies on the mask.
    for width, every in _LINE_PITCHES.items():
        others = (one for one in every if width != narrowest or one not in _UPRIGHT_PITCHES)
        yield from (lines("across", width, pitch, turned=True) for pitch in others)
