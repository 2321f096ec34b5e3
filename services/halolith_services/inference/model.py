"""The interface that every model implements."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Generic, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from halolith.contract.moves import Moves
from halolith.contract.outline import Outline
from halolith.contract.wire import Raster
from halolith.errors import CancelledError
from halolith_services.process.node import ProcessNodeConfig


class ModelSettings(BaseModel):
    """A model's settings: subclass it with a typed field for each. Only an embedded server accepts a `Path`."""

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
class MaskGrid:
    """The lines that moved edges end on. One crossing lies `phase_nm` (x + iy) before the window's corner."""

    pitch_nm: float
    phase_nm: complex = 0j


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
    writer: Literal["mbmw", "vsb", "pixels"] = "mbmw"
    layout_tag: str = ""
    """Shared by the tiles of one layout."""
    cancelled: threading.Event = field(default_factory=threading.Event)
    outline: Outline | None = None
    """The target as polygons, for a model whose footprint wants them. A caller may still leave them out."""
    mending: Mending | None = None
    """Only ever set for a model whose footprint says that it can mend."""
    mask_grid: MaskGrid | None = None
    """Set for `move_edges`."""
    start: Outline | None = None
    """For `move_edges`: the mask whose edges move, where that is not the target."""
    movable: Raster | None = None
    """For `move_edges`, when a part of `start` is mended: 1 where its edges may move. No move elsewhere is kept."""
    strictness: Raster | None = None
    """How many times more tightly than usual the edges at each pixel must be placed. Those at 0 are not corrected."""
    dose_margin: float | None = None
    """Asks for more effort at a weak place that is mended: an edge there fails once the dose is off by this share."""

    def padded(self, x_px: int, y_px: int) -> Tile:
        """The tile with empty field added to the left and below."""
        if not (x_px or y_px):
            return self

        def pad(raster: Raster, value: float = 0) -> Raster:
            return np.pad(raster, ((y_px, 0), (x_px, 0)), constant_values=value)

        x_nm, y_nm, grid = x_px * self.pixel_nm, y_px * self.pixel_nm, self.mask_grid
        return replace(
            self,
            target=pad(self.target),
            outline=self.outline and self.outline.moved(x_nm, y_nm),
            start=self.start and self.start.moved(x_nm, y_nm),
            mask_grid=grid and replace(grid, phase_nm=grid.phase_nm - complex(x_nm, y_nm)),
            mending=self.mending and Mending(pad(self.mending.mask), pad(self.mending.editable)),
            movable=None if self.movable is None else pad(self.movable),
            strictness=None if self.strictness is None else pad(self.strictness, 1),
        )

    def check_cancelled(self) -> None:
        """Raise if the caller has given up. Call this between steps of any long work."""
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
    moves: Literal["drawn edges", "own edges"] | None = None
    """With the first, a job calls `move_edges` in place of `predict`. With the second, after it, for a vsb writer."""
    recipe: str = ""
    """All that the model has chosen for this node, as text. Stored tiles are kept apart by it."""
    earlier_targets: bool = False
    """Set while resuming from a checkpoint of release 0.1, which is named for that release's raster of the target."""
    refines: bool = False
    """If so, a job sends back its weakest places with a `dose_margin`, and keeps what the check finds better."""
    follows_edges: bool = False
    """If so, its mask is the same all along a long straight edge, and a job may lay that along any smooth one."""


class LithographyModel(ABC, Generic[SettingsT]):
    """Turns a target into a mask. The first line of a subclass's docstring is its summary."""

    NAME: ClassVar[str]
    SUPPORTS_CURVILINEAR: ClassVar[bool] = False
    RECEPTIVE_FIELD_PX: ClassVar[int] = 0
    REVISION: ClassVar[int] = 1
    """Stored tiles follow the source of the model's own module. Raise this when code outside it changes results."""
    WANTS_REPAIR: ClassVar[bool] = True
    """Whether the stitcher should hold the result to the mask rules."""
    USES_TORCH: ClassVar[bool] = True
    """Whether to load torch, and set it to one core, before the model runs. Without it, a job starts sooner."""
    Settings: ClassVar[type[ModelSettings]] = ModelSettings

    device: str = "cpu"

    @property
    def receptive_field_px(self) -> int:
        """How far from a pixel the target can still change the mask there."""
        return self.RECEPTIVE_FIELD_PX

    def footprint(self, node: ProcessNodeConfig, pixel_nm: float, settings: SettingsT) -> Footprint:
        """What a tiler must know of the model. Called before `setup`; raise `InputError` if the arguments clash."""
        return Footprint(self.receptive_field_px)

    def setup(self, device: str) -> None:
        """Get ready to run on a torch device. Called once, before the first `predict`."""
        self.device = device

    @abstractmethod
    def predict(self, tile: Tile, settings: SettingsT) -> Raster:
        """A raster like `tile.target` whose contour at one half is the mask. Called from many threads at once."""

    def predict_batch(self, tiles: Sequence[Tile], settings: SettingsT) -> list[Raster]:
        """The masks of tiles that differ only in what they hold. Override this if solving them together is faster."""
        return [self.predict(tile, settings) for tile in tiles]

    def move_edges(self, tile: Tile, settings: SettingsT) -> Moves:
        """The tile's edges as fragments, and their moves. Only for a model whose footprint says that it moves edges.

        Each fragment is taken from the tile that holds its middle, and a move that breaks a mask rule is taken back
        without a look at the print. So how edges are cut, and how far each piece may move within the rules, must
        depend on the shapes alone.
        """
        raise NotImplementedError

    def teardown(self) -> None:
        """Let go of whatever `setup` took. Called once, after the last `predict`."""
