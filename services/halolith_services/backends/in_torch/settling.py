"""The rounds of settling, in which the pixels beside a mask's edges move within the mask rules."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from halolith_services.backends.in_torch.fields import adam, refine, wrapped
from halolith_services.compiled.formulas import AdamStep, Room, distance_bounds, room_at_edge


class DenseRounds:
    """Rounds that step every pixel, and hold still those that lie away from the edges."""

    def __init__(self, room: Room, held: tuple[Tensor, Tensor] | None) -> None:
        self._room, self._held, self._moments = room, held, list[Tensor]()

    def begin(self, distance: Tensor) -> None:
        self._beside = distance.abs() < self._room.beside
        inwards, outwards = (one * self._beside for one in limits(distance, self._room))
        lowest, highest = distance_bounds(distance, inwards, outwards, self._room)
        self._bounds = [torch.where(*self._held, one) if self._held else one for one in (lowest, highest)]
        self._distance = distance.clamp(*self._bounds)
        self._moments = [one * self._beside for one in self._moments or [torch.zeros_like(distance)] * 2]

    def mask(self) -> Tensor:
        return (self._distance + 0.5).clamp_(0, 1)

    def descend(self, gradient: Tensor, step: AdamStep) -> None:
        factor = self._beside.shape[-1] // gradient.shape[-1]
        gradient = refine(gradient, factor, "bilinear") if factor > 1 else gradient
        adam(self._distance, self._moments[0], self._moments[1], gradient * self._beside, step)
        self._distance.clamp_(*self._bounds)

    def distance(self) -> Tensor:
        return self._distance


def limits(distance: Tensor, room: Room) -> tuple[Tensor, Tensor]:
    """How far the edge beside each pixel may move inwards, and outwards. Where that is negative, it must retreat."""
    probe = _Probe(distance, max(room.tip, room.notch))
    inwards = outwards = torch.full_like(probe.distance, room.farthest)
    for side, rule, tip in ((1, room.width, room.tip), (-1, room.space, room.notch)):
        if rule:
            places = ((rule, 0), (tip, 0), (tip / 2, -tip / 2), (tip / 2, tip / 2))
            spare, ahead, one, other = (probe.at(side * along, across) * side for along, across in places)
            by_inwards, by_outwards = room_at_edge(spare, ahead, one, other, room)[::side]
            inwards, outwards = torch.minimum(inwards, by_inwards), torch.minimum(outwards, by_outwards)
    return inwards.view_as(distance), outwards.view_as(distance)


class _Probe:
    """Reads a distance field at an offset from the edge point that is nearest each pixel.

    It takes every pixel, since a GPU would have to stop to count those that lie beside an edge.
    """

    def __init__(self, distance: Tensor, farthest_px: float) -> None:
        border = math.ceil(farthest_px) + 4
        rows, columns = distance.shape[-2:]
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
