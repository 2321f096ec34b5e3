"""The interface that every model implements."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Generic, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from halolith.errors import CancelledError
from halolith.outline import Outline
from halolith.wire import Raster
from halolith_services.process.node import ProcessNodeConfig


class ModelSettings(BaseModel):
    """Subclass this with a typed field for each setting. Only an embedded server accepts a `Path` from its caller."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


SettingsT = TypeVar("SettingsT", bound=ModelSettings)


@dataclass(frozen=True)
class Mending:
    """Asks for a part of a mask to be solved again. Both rasters are like the tile's target."""

    mask: Raster
    """As `predict` gives one."""
    editable: Raster
    """1 where the mask may change, and 0 where it must stay."""


@dataclass(frozen=True)
class Tile:
    """One window of a layout."""

    target: Raster
    """`[y, x]` with y up: the share of each pixel that should print."""
    node: ProcessNodeConfig
    pixel_nm: float
    periodic: bool = False
    """Whether the window wraps round. If not, empty field lies beyond it."""
    halo_px: int = 0
    """How much of each side is context only, and will be dropped."""
    writer: Literal["mbmw", "vsb"] = "mbmw"
    layout_tag: str = ""
    """Shared by the tiles of one layout."""
    cancelled: threading.Event = field(default_factory=threading.Event)
    outline: Outline | None = None
    """The target as polygons, for a model whose footprint wants them. A caller may still leave them out."""
    mending: Mending | None = None
    """Only ever set for a model whose footprint says that it can mend."""

    def padded(self, x_px: int, y_px: int) -> Tile:
        """With empty field added to the left and below."""

        def pad(raster: Raster) -> Raster:
            return np.pad(raster, ((y_px, 0), (x_px, 0)))

        return replace(
            self,
            target=pad(self.target),
            outline=self.outline and self.outline.moved(x_px * self.pixel_nm, y_px * self.pixel_nm),
            mending=self.mending and Mending(pad(self.mending.mask), pad(self.mending.editable)),
        )

    def check_cancelled(self) -> None:
        """Call this between steps of any long work."""
        if self.cancelled.is_set():
            raise CancelledError("the call was cancelled")


@dataclass(frozen=True)
class Footprint:
    """What a tiler must know about a model on one node with one set of settings."""

    receptive_field_px: int
    alignment_px: int = 1
    """Windows are padded to start on a multiple of this, so that pooling grids agree between tiles."""
    digest: str = ""
    """Stands for whatever else decides the result, such as weights."""
    iterations: int = 0
    """How many steps a tile takes, for a server to hold against its limit."""
    wants_outline: bool = False
    can_mend: bool = False
    """If so, the tiler sends back the places where a seam or a repair has harmed the print."""


class LithographyModel(ABC, Generic[SettingsT]):
    """Turns a target into a mask. The first line of a subclass's docstring is its summary."""

    NAME: ClassVar[str]
    SUPPORTS_CURVILINEAR: ClassVar[bool] = False
    RECEPTIVE_FIELD_PX: ClassVar[int] = 0
    REVISION: ClassVar[int] = 1
    """Raise this when results change, or stored tiles of the old revision will be reused."""
    WANTS_REPAIR: ClassVar[bool] = True
    """Whether the stitcher should hold the result to the mask rules."""
    Settings: ClassVar[type[ModelSettings]] = ModelSettings

    device: str = "cpu"

    @property
    def receptive_field_px(self) -> int:
        return self.RECEPTIVE_FIELD_PX

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: SettingsT) -> Footprint:
        """Called before any tile, and before `setup`. Raise `InputError` here if the three do not go together."""
        return Footprint(self.receptive_field_px)

    def setup(self, device: str) -> None:
        """Called once, before the first `predict`, with a torch device name."""
        self.device = device

    @abstractmethod
    def predict(self, tile: Tile, settings: SettingsT) -> Raster:
        """A raster like `tile.target` whose contour at one half is the mask. Called from many threads at once."""

    def predict_batch(self, tiles: Sequence[Tile], settings: SettingsT) -> list[Raster]:
        """Several tiles that differ only in what they hold. Override this where solving them together is faster."""
        return [self.predict(tile, settings) for tile in tiles]

    def teardown(self) -> None:
        """Called once, after the last `predict`."""
