"""How far a mask's edges may move before they break a mask rule."""

from __future__ import annotations

import math

from halolith_services.compiled.descent import Room
from halolith_services.inference.solver.filters import wrapped
from halolith_services.optics.paths import (
    Tensor,
    torch,
)
from halolith_services.process.node import MaskRules

# The written polygons cut across curves from one pixel line to the next. A chord of √2 px lies 0.18 px inside a circle
# that is 3 px across, so a little is kept in hand on every rule, and more round a tip, where two chords face.
SPARE_PX = 0.25
TIP_SPARE_PX = 0.7
NEAR_TIP_PX = 0.6
ISLAND_PX = 0.25
"""How far a feature may reach past the disc at its end and still count as an island, which is free to grow.

A longer one has a tip there.
"""
BLUNTING = 0.35
"""The share of its excess by which a sharp tip retreats. Any faster, and it is left with two horns."""
BESIDE_PX = 1.25
"""How near an edge a pixel must be to get limits. One further off does not decide where the edge lies."""
FARTHEST_PX = 0.5
"""How far an edge may move before its limits are measured again."""


def room_of(rules: MaskRules, pixel_nm: float) -> Room:
    """The mask rules in pixels, with what is kept in hand."""
    width_px, space_px = rules.safe_width_nm / pixel_nm, rules.min_space_nm / pixel_nm
    # A shape that holds a disc of the least area is large enough. Its tips are made to, and so is a small island.
    disc_px = 2 * math.sqrt(rules.min_area_nm2 / math.pi) / pixel_nm
    shapes = (width_px and width_px + SPARE_PX, max(width_px + TIP_SPARE_PX, disc_px + SPARE_PX))
    gaps = (space_px and space_px + SPARE_PX, space_px + TIP_SPARE_PX)
    return Room(*shapes, *gaps, NEAR_TIP_PX, ISLAND_PX, BLUNTING, FARTHEST_PX, BESIDE_PX)


def mrc_limits(distance: Tensor, rules: MaskRules, pixel_nm: float) -> tuple[Tensor, Tensor]:
    """How far the edge beside each pixel may move inwards, and outwards, as two images like `distance`, in pixels.

    Where a limit is negative, the edge must retreat. Away from the edges both are infinite.
    """
    room = room_of(rules, pixel_nm)
    probe = _Probe(distance, max(room.tip, room.notch))
    inwards = outwards = torch.full_like(probe.distance, math.inf)
    if room.width:
        inwards, outwards = _room(probe, 1, room.width, room.tip)
    if room.space:
        narrower, wider = _room(probe, -1, room.space, room.notch)
        inwards, outwards = torch.minimum(inwards, wider), torch.minimum(outwards, narrower)
    return probe.as_image(inwards), probe.as_image(outwards)


def _room(probe: _Probe, side: int, rule_px: float, tip_px: float) -> tuple[Tensor, Tensor]:
    """How much a shape (`side` 1) or a gap (−1) may shrink, and grow, at each of its edges.

    A ray is sent in from the edge, a rule long. The distance field at its end is what the feature has to spare, and
    its two sides get half of that each. Three more probes lie on a disc of `tip_px` that touches the edge: ahead, and
    to each side. A feature that is near a tip must hold that disc, and a tip that is sharper than it must retreat.
    """
    ahead = probe.at(side * tip_px).mul_(side)
    one, other = (probe.at(side * tip_px / 2, way * tip_px / 2).mul_(side) for way in (-1, 1))
    at_tip = torch.maximum(ahead, torch.minimum(one, other).sub_(NEAR_TIP_PX))
    shrink = torch.minimum(probe.at(side * rule_px).mul_(side), at_tip).div_(2)
    return shrink, torch.maximum(one.add_(other).mul_(BLUNTING), ahead.neg_().add_(ISLAND_PX))


class _Probe:
    """Reads a distance field at an offset from the edge point that is nearest each pixel.

    It takes every pixel, since a GPU would have to stop to count those that lie beside an edge.
    """

    def __init__(self, distance: Tensor, farthest_px: float) -> None:
        border = math.ceil(farthest_px) + 4
        rows, columns = distance.shape[-2:]
        self._beside = distance.abs() < BESIDE_PX
        at = torch.arange(distance.numel(), device=distance.device)
        line = at // columns
        window = line // rows
        # The windows lie one above another, each in its border.
        self._field = wrapped(distance, border).view(1, 1, -1, columns + 2 * border)
        height, width = self._field.shape[-2:]
        y, x = line + window * (2 * border) + border, at - line * columns + border
        values, at = self._field.view(-1), y * width + x

        self.distance = values[at]
        along_y, along_x = values[at + width] - values[at - width], values[at + 1] - values[at - 1]
        slope = torch.hypot(along_y, along_x).add_(2e-6)
        normal_y, normal_x = along_y.div_(slope), along_x.div_(slope)
        # grid_sample takes x and y from −1 to 1 over the whole field.
        self._inwards = torch.stack([normal_x * (2 / width), normal_y * (2 / height)], -1)
        self._sideways = torch.stack([normal_y * (2 / width), normal_x * (-2 / height)], -1)
        here = torch.stack([(x + 0.5) * (2 / width) - 1, (y + 0.5) * (2 / height) - 1], -1).to(distance.dtype)
        self._edge = here - self.distance[:, None] * self._inwards

    def at(self, inwards_px: float, sideways_px: float = 0.0) -> Tensor:
        places = self._edge.add(self._inwards, alpha=inwards_px)
        if sideways_px:
            places.add_(self._sideways, alpha=sideways_px)
        return torch.nn.functional.grid_sample(self._field, places[None, None], align_corners=False).view(-1)

    def as_image(self, values: Tensor) -> Tensor:
        return values.view_as(self._beside).where(self._beside, math.inf)
