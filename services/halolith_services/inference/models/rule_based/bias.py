"""Rule-based OPC on a coverage raster. Every rule adds to one map of edge bias, and the edges then move by it."""

from __future__ import annotations

import torch
from torch import Tensor

from halolith.contract.wire import Raster
from halolith_services.backends.in_torch.fields import dilate
from halolith_services.inference.model import Tile
from halolith_services.inference.models.blockwise import blocks_of
from halolith_services.inference.models.rule_based.settings import RulesPx
from halolith_services.inference.solver.filters import closed, opened, wrapped

_BIAS_STEPS_PER_PX = 8


@torch.inference_mode()
def correct(tile: Tile, rules: RulesPx, device: str) -> Raster:
    """The tile's mask as a coverage raster: its target with the rules applied, a block at a time, but for the halo."""
    mask, inner = tile.target.copy(), slice(rules.reach, -rules.reach)
    for place, block in blocks_of(tile, rules.reach):
        if block.min() < block.max():
            mask[place] = apply_rules(torch.from_numpy(block).to(device), rules)[inner, inner].cpu().numpy()
    return mask


def apply_rules(target: Tensor, rules: RulesPx) -> Tensor:
    """The coverage `[y, x]` of `target` with its edges moved by density bias, serifs and hammerheads.

    No edge moves so far as to break the least width or space. The image wraps round, so the result holds only from
    `rules.reach` pixels inside its border.
    """
    drawn = (target >= 0.5).to(torch.int8)
    density = _box_sum(target, rules.density_radius) / (2 * rules.density_radius + 1) ** 2
    bias = rules.isolated_bias + (rules.dense_bias - rules.isolated_bias) * (density * 2).clamp(0, 1)
    bias = _without_jogs((bias / rules.bias_step).round().to(torch.int8), rules.jog) * rules.bias_step

    outer, inner = _corners(drawn), _corners(1 - drawn)
    serifs, notches = (dilate(corners, rules.serif, rules.serif) for corners in (outer, inner))
    heads = _hammerheads(drawn, outer, rules)
    bias += torch.maximum(serifs * rules.serif_bias, heads * rules.head_bias) - notches * rules.serif_bias
    bias = (bias.clamp(-rules.max_bias, rules.max_bias) * _BIAS_STEPS_PER_PX).round() / _BIAS_STEPS_PER_PX

    grown = _grow(target, torch.minimum(bias, _room(target, rules.min_space, rules)), rules)
    shrunk = 1 - _grow(1 - target, torch.minimum(-bias, _room(1 - target, rules.min_width, rules)), rules)
    return torch.where(bias > 0, grown, shrunk)


def _box_sum(image: Tensor, radius: int) -> Tensor:
    """The sum over the square that reaches `radius` pixels from each pixel.

    It is summed in a fixed order about each pixel, so that the result does not depend on where the window lies.
    """
    image = wrapped(image, radius)
    for axis in (0, 1):
        size = image.shape[axis] - 2 * radius
        total = image.narrow(axis, 0, size).clone()
        for offset in range(1, 2 * radius + 1):
            total += image.narrow(axis, offset, size)
        image = total
    return image


def _without_jogs(levels: Tensor, half: int) -> Tensor:
    """Level out any step of bias that lasts for `half` pixels or fewer."""
    return opened(closed(levels, half + 1), half + 1)


def _corners(drawn: Tensor) -> Tensor:
    """The drawn pixel at each convex right angle whose two edges run straight for three pixels."""
    found = torch.zeros_like(drawn)
    for y, x in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        rim_y, rim_x = drawn > drawn.roll(y, 0), drawn > drawn.roll(x, 1)
        found |= rim_y & rim_x & rim_y.roll(-2 * x, 1) & rim_x.roll(-2 * y, 0)
    return found


def _hammerheads(drawn: Tensor, corners: Tensor, rules: RulesPx) -> Tensor:
    """1 on the pixels round each line end, which is an edge whose middle has a convex vertex close on either side."""
    heads = torch.zeros_like(drawn)
    for axis in (0, 1):
        from_either_side = []
        for step in (1, -1):
            front, reached = corners, torch.zeros_like(drawn)
            for _ in range(rules.half_line_end):
                front = front.roll(step, axis) & drawn
                reached |= front
            from_either_side.append(reached)
        middles, across = from_either_side[0] & from_either_side[1], rules.half_line_end + rules.moves
        heads |= dilate(dilate(middles, across, across, (axis - 2,)), rules.head, rules.head, (-1 - axis,))
    return heads


def _room(shapes: Tensor, minimum: float, rules: RulesPx) -> Tensor:
    """How far edges may advance into each gap, from both sides, and still leave `minimum`."""
    taken, room = (shapes > 0).to(torch.int8), torch.zeros_like(shapes)
    for side in rules.gap_sides(minimum):
        fits = 1 - closed(taken, side)
        room = torch.maximum(room, fits * ((side - minimum) / 2))
    # A part-covered pixel takes the room of the gap that it borders.
    return torch.where(taken > 0, dilate(room, 1, 1), room)


def _grow(shapes: Tensor, distance: Tensor, rules: RulesPx) -> Tensor:
    """Move straight edges outwards by a fraction of a pixel at a time, keeping corners square."""
    part = distance.clamp(min=0) / rules.moves
    for axis in (0, 1):
        for _ in range(rules.moves):
            fuller = torch.maximum(shapes.roll(1, axis), shapes.roll(-1, axis))
            shapes = torch.maximum(shapes, torch.minimum(fuller, shapes + (fuller + part - 1).relu_()))
    return shapes
