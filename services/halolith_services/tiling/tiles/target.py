"""What should print."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from halolith_services.geometry.biased import biased
from halolith_services.geometry.hairlines import WithoutHairlines
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.types import BoxNm
from halolith_services.process.node import ProcessNodeConfig

Marked = tuple[Polygons, float]
"""An area, and a number that holds within it."""

_ON_OUTLINE_RESOLUTIONS = 0.001


@dataclass(frozen=True)
class Target:
    """A drawing, as masks are made for it and judged against it. It is read a window at a time, and never stored."""

    drawn: WithoutHairlines
    aim: Polygons
    """What the resist should be: the drawing, less what the etch will add."""
    waived: Polygons | None
    """Where faults do not count. It is grown, so that a copy of a drawn shape takes in every site of that shape."""
    limits: tuple[Marked, ...] = ()
    """Markers, each with the EPE limit within it, from the loosest. They are grown likewise."""
    apart: Polygons | None = None
    """The boxes that other checks judge. Where there are such, all edges outside them are smooth."""

    @classmethod
    def of(
        cls,
        shapes: Polygons,
        waived: Polygons | None,
        node: ProcessNodeConfig,
        period_nm: BoxNm | None,
        limits: Iterable[Marked] = (),
        apart: Polygons | None = None,
    ) -> Target:
        """The target of some shapes under a process. `period_nm` is the box that they repeat in, if they do."""
        drawn = (
            shapes if isinstance(shapes, WithoutHairlines) else WithoutHairlines(shapes, node.resolution_nm, not apart)
        )
        growth_nm = abs(node.etch_bias_nm) + _ON_OUTLINE_RESOLUTIONS * node.resolution_nm
        grown = tuple((biased(marker, growth_nm), nm) for marker, nm in sorted(limits, key=lambda one: -one[1]))
        aim = biased(drawn, -node.etch_bias_nm, period_nm)
        return cls(drawn, aim, waived and biased(waived, growth_nm), grown, apart)
