"""Where a task may change a mask."""

from __future__ import annotations

from dataclasses import dataclass

from halolith_services.geometry.area import Area
from halolith_services.geometry.types import Region
from halolith_services.tiling.inlay.workpiece import Workpiece
from halolith_services.tiling.tiles.cutouts import Cutout


@dataclass(frozen=True)
class Scope:
    """The areas that bound a task's changes, near its tile."""

    only: Cutout | None
    """Where set, nothing changes outside it."""
    barred: Cutout | None
    """Nothing changes inside it."""

    def allowed(self, work: Workpiece) -> Region | None:
        """Where a workpiece may change. None if that is anywhere."""
        if self.only is None and self.barred is None:
            return None
        only, barred = (one and one.on_grid(work.unit_nm, work.near.phase_nm) for one in (self.only, self.barred))
        area = Region(work.box(work.extent_nm)) if self.only is None else only or Region()
        return (area - (barred or Region())).merged()

    def judged(self, work: Workpiece, area: Area) -> Area | None:
        """The part of an area that lies in the job's region, if it has one."""
        if work.near.clip and not work.near.periodic:
            return area & region if area.overlaps(region := work.pixels(work.near.clip)) else None
        return area
