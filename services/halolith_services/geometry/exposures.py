"""The masks of several exposures, which print one layer between them."""

from __future__ import annotations

from collections.abc import Sequence

import klayout.db as db

from halolith_services.geometry.combined import common_unit_nm
from halolith_services.geometry.polygons import Polygons, scaled


class Exposures(Polygons):
    """As polygons they are their union, but each is imaged by itself."""

    def __init__(self, masks: Sequence[Polygons], layers: Sequence[str] = ()) -> None:
        """`layers` names those of each mask in its file, if they come from one."""
        self.exposures, self.layers = masks, layers
        self.unit_nm, self.layer = common_unit_nm(*(one.unit_nm for one in masks)), (masks[0].layer[0], 0)
        self.extent_nm = sum((one.extent_nm for one in masks), db.DBox())

    def touching(self, window_nm: db.DBox) -> db.Region:
        return sum((scaled(one.touching(window_nm), one.unit_nm / self.unit_nm) for one in self.exposures), db.Region())

    def any_within(self, window_nm: db.DBox) -> bool:
        return any(one.any_within(window_nm) for one in self.exposures)
