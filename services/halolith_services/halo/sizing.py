"""How much of its neighbours a tile must see. Pure functions, on the standard library alone."""

from __future__ import annotations

import math
from typing import Protocol

DEFAULT_HALO_PX = 128
HALO_MULTIPLE_PX = 8


class Node(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def optical_radius_nm(self) -> float: ...


class HasReceptiveField(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def receptive_field_px(self) -> int: ...


def wanted_halo_px(node: Node | None, model: HasReceptiveField | None, pixel_nm: float) -> int:
    """The halo with no tile size to cap it."""
    if not 0 < pixel_nm < math.inf:
        raise ValueError(f"pixel_nm must be a positive number, not {pixel_nm}")
    if node is None and model is None:
        return DEFAULT_HALO_PX
    optical_px = math.ceil(node.optical_radius_nm / pixel_nm) if node else 0
    reach_px = max(optical_px, model.receptive_field_px if model else 0)
    return math.ceil(reach_px / HALO_MULTIPLE_PX) * HALO_MULTIPLE_PX


def compute_halo_px(node: Node | None, model: HasReceptiveField | None, pixel_nm: float, tile_size: int) -> int:
    """The larger of the optical radius and the model's field, rounded up to 8 and capped below `tile_size`."""
    if tile_size <= 1:
        raise ValueError(f"tile_size must be above 1, not {tile_size}")
    return min(wanted_halo_px(node, model, pixel_nm), tile_size - 1)


def describe_halo(halo_px: int, node: Node | None, model: HasReceptiveField | None, pixel_nm: float) -> str:
    """One line that says what the halo is, and what it was sized from."""
    optics = f"node {node.name} (optical radius {node.optical_radius_nm:g} nm)" if node else "no node"
    field = f"model {model.name} (receptive field {model.receptive_field_px} px)" if model else "no model"
    return f"halo {halo_px} px ({halo_px * pixel_nm:g} nm at {pixel_nm:g} nm/px); {optics}; {field}"
