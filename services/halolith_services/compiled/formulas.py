"""The arithmetic of the losses and of the solver's steps, value by value.

Kernels apply each formula to a vector's lanes, and the torch back end applies the same function to whole tensors.
`EdgeLoss` and `AreaLoss` describe the losses whose gradients these are. A *pull* is the gradient by some value.
"""

from __future__ import annotations

from typing import NamedTuple

from halolith_services.compiled.jit import inner
from halolith_services.compiled.lanes import Lanes, clamp, exp, maximum, minimum, sqrt


class EdgeWeights(NamedTuple):
    """The edge loss's numbers at one step."""

    place: float
    window: float
    topology: float
    knee: float
    threshold: float
    tolerance: float
    least_rise: float
    margin: float
    urgency: float
    urgent_from: float
    urgent_span: float
    """As in `Urgency`."""
    nominal: int
    """The index of the nominal focus."""


class AreaWeights(NamedTuple):
    """The area loss's numbers at one step."""

    steepness: float
    threshold: float
    edge: float
    edge_knee: float
    band: float
    band_area: float


class AdamStep(NamedTuple):
    """One step's numbers, with the corrections for bias folded in."""

    first_share: float
    second_share: float
    """How much of the new gradient, and of its square, goes into each moment."""
    epsilon: float
    size: float


class Room(NamedTuple):
    """The numbers that limit an edge's moves, in pixels. The solver's `mrc_limits` has them."""

    width: float
    tip: float
    space: float
    notch: float
    """The rule for a shape and for its tips, and those for a gap. A rule of zero does not apply."""
    near_tip: float
    island: float
    blunting: float
    farthest: float
    beside: float


@inner
def topology_pull(image: Lanes, floor: Lanes, ceiling: Lanes, weight: float) -> Lanes:
    """The pull on an image that should lie within two bounds."""
    return (image - clamp(image, floor, ceiling)) * weight


@inner
def place_pulls(inside: Lanes, outside: Lanes, on_edge: Lanes, weights: EdgeWeights) -> tuple[Lanes, Lanes]:
    """The place term's pulls on the image's rise across a site, and on its value there for each unit of tolerance."""
    rise = maximum(inside - outside, 0)
    gentle = 1 / sqrt(rise * rise + weights.least_rise * weights.least_rise)
    error = (on_edge - 1) * gentle * (2 * weights.tolerance)
    pull = clamp(error * (1 / weights.knee), -1, 1) * weights.place
    return -pull * error * rise * gentle * gentle, pull * gentle


@inner
def _pressing(lack: Lanes, weights: EdgeWeights) -> Lanes:
    """The pull on a site that lacks a share of its margin. It stiffens for the few that lack most of it."""
    urgent = clamp((lack - weights.urgent_from) * (1 / weights.urgent_span), 0, 1)
    return lack * lack * (1 + urgent * urgent * weights.urgency)


@inner
def side_pulls(
    inside: Lanes, outside: Lanes, by_rise: Lanes, least: float, most: float, share: float, weights: EdgeWeights
) -> tuple[Lanes, Lanes]:
    """The pulls on the image to each side of a site: the window term's at the worst doses, with that on the rise."""
    dim = clamp(1 - (inside * least - 1) * (1 / weights.margin), 0, 1)
    bright = clamp(1 + (outside * most - 1) * (1 / weights.margin), 0, 1)
    window = weights.window * share
    return by_rise - _pressing(dim, weights) * (least * window), _pressing(bright, weights) * (most * window) - by_rise


@inner
def developed(exposure: Lanes, weights: AreaWeights) -> Lanes:
    """The soft print: near 1 where the exposure is over the threshold."""
    return 1 / (1 + exp((weights.threshold - exposure) * weights.steepness))


@inner
def fidelity_pull(
    image: Lanes,
    target: Lanes,
    emphasis: Lanes,
    huber: Lanes,
    dose: float,
    share: float,
    is_first: bool,
    weights: AreaWeights,
) -> Lanes:
    """One corner's pull on its image. The first also has the edge term, whose blurred and clipped error is `huber`."""
    printed = developed(image * dose, weights)
    pull = (printed - target) * emphasis * (2 * share)
    if is_first:
        pull += huber * (weights.edge / weights.edge_knee)
    return pull * printed * (1 - printed) * (weights.steepness * dose)


@inner
def band_pulls(brightest: Lanes, dimmest: Lanes, weights: AreaWeights) -> tuple[Lanes, Lanes]:
    """The PV band's pulls on the two exposures that bound it."""
    most, least = developed(brightest, weights), developed(dimmest, weights)
    pull = ((most - least) * (2 * weights.band) + weights.band_area) * weights.steepness
    return pull * most * (1 - most), pull * least * (least - 1)


@inner
def adam_step(mean: Lanes, square: Lanes, gradient: Lanes, step: AdamStep) -> tuple[Lanes, Lanes, Lanes]:
    """Adam's two moments after a step, and what the values should lose."""
    mean = mean + (gradient - mean) * step.first_share
    square = square + (gradient * gradient + 1e-30 - square) * step.second_share
    return mean, square, mean * step.size / (sqrt(square) + step.epsilon)


@inner
def room_at_edge(spare: Lanes, ahead: Lanes, one: Lanes, other: Lanes, room: Room) -> tuple[Lanes, Lanes]:
    """How much a shape or a gap may shrink at an edge, and how much grow, from four probes of its distance field.

    `spare` lies a rule's length in from the edge, and the two sides get half of that each. The rest lie on a disc of a
    tip's size that touches the edge: ahead, and to each side. A feature that is near a tip must hold that disc, and a
    tip that is sharper than it must retreat.
    """
    shrink = minimum(spare, maximum(ahead, minimum(one, other) - room.near_tip)) * 0.5
    return shrink, maximum((one + other) * room.blunting, room.island - ahead)


@inner
def distance_bounds(distance: Lanes, inwards: Lanes, outwards: Lanes, room: Room) -> tuple[Lanes, Lanes]:
    """The lowest and the highest that a distance may go to, given how far its edge may move.

    Between two rules, an edge keeps the space. A small shape that is pressed grows on its far side and drifts.
    """
    highest = distance + maximum(outwards, -room.farthest)
    return minimum(distance - maximum(inwards, -room.farthest), highest), highest
