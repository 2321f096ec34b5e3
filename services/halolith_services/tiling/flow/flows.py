"""The flows: each call's way from what it is given to what it gives, stage by stage.

A flow only says what is made of what. `running` makes it, as a whole or as one shard's share.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from halolith.contract.wire import Raster
from halolith.v1 import inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.polygons import Polygons
from halolith_services.process.node import ProcessCorner
from halolith_services.tiling.calls.exposure import Scanner, TilePrint
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.flow.changing import Changed, kept
from halolith_services.tiling.flow.checking import (
    compared,
    developed,
    encoded,
    excerpted,
    judged,
    printed,
    read_back,
    together,
    uncorrected,
    uploaded,
)
from halolith_services.tiling.flow.correcting import blended, mended_and_traced, moved, solved, stitched, traced
from halolith_services.tiling.flow.following import Profiles, cut_out, faded, followed, profiled
from halolith_services.tiling.flow.graph import Call, Product
from halolith_services.tiling.flow.job_plan import JobPlan, OutskirtsPlan
from halolith_services.tiling.flow.products import Findings, Mask, Records, Target
from halolith_services.tiling.flow.sections import Section
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.sparse.profiles import Profile
from halolith_services.tiling.sparse.smoothness import CrossSection
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles.cutouts import Drawing
from halolith_services.tiling.tiles.excerpts import Excerpt
from halolith_services.tiling.verify.between import Parts
from halolith_services.tiling.verify.check import Check

T = TypeVar("T")


def corrected(plan: JobPlan, model: Model, profiles: Profiles | None = None) -> Mask[Block]:
    """From the plan's target to its mask: by moving the drawn edges, or by solving pixels and tracing them."""
    if plan.model.moving == inference_pb2.MOVING_DRAWN_EDGES:
        return stitched(moved(None, plan, model), plan)
    pixels = blended(solved(plan, model))
    pixels = faded(pixels, plan, plan.border, profiles) if plan.border and profiles else pixels
    mask = mended_and_traced(pixels, plan, model) if plan.mendable else traced(pixels, plan.stitching, plan)
    return stitched(moved(mask, plan, model), plan) if plan.moved else mask


def finished(plan: JobPlan, model: Model, judged_against: Target, profiles: Profiles | None = None) -> Mask[Block]:
    """A job's mask: a new one or its base, with its fixed shapes set in, and then mended and refined."""
    areas = plan.areas
    mask = kept(plan.base, None, plan) if plan.base else corrected(plan, model, profiles)
    changed = Changed(plan, model, kept(plan.fixed, mask, plan) if plan.fixed else mask)
    if areas.base:
        changed = changed.mended(plan.mended) if plan.mended else changed.without_faults(judged_against)
    elif areas.as_drawn and areas.fixed:
        changed = changed.settled_round(areas.as_drawn, areas.fixed)
    mask = (changed.refined(judged_against) if plan.refined else changed).mask()
    return cut_out(mask, plan, plan.border) if plan.border else mask


def profile(plan: JobPlan, model: Model, section: CrossSection) -> Product[Profile]:
    """A smooth edge's profile, from the plan for a specimen of it."""
    return profiled(corrected(plan, model), plan, section)


def optimize(
    plan: JobPlan, model: Model, target: Target, check: Check | None, store: Store, profiles: Profiles | None = None
) -> Section:
    """A layout, or one part of a die: its mask's records, and with a `check` the findings on those as read back."""
    return _written(finished(plan, model, target, profiles), plan, model.scanner, check, store)


def expose(colours: Sequence[tuple[JobPlan, Model]], check: Check | None, store: Store) -> list[Section]:
    """A layer in several exposures: each colour's records, and with a `check` the findings on all their prints."""
    *others, last = sections = [optimize(plan, model, plan.target, None, store) for plan, model in colours]
    if check is None:
        return sections
    masks = together([read_back([one], check) for one in sections], check)
    prints = printed(masks, colours[-1][1].scanner.checking(check.grid), check.context_px)
    return [*others, replace(last, findings=judged(check, store, prints), check=check)]


def follow(
    plan: OutskirtsPlan,
    profiles: Profiles,
    parts: Sequence[Section],
    scanner: Scanner,
    check: Check | None,
    store: Store,
) -> Section:
    """The rest of a die. Its check also reads the records of the `parts`, wherever their light reaches it."""
    return _written(followed(plan, profiles), plan, scanner, check, store, parts)


def _written(
    mask: Mask[Block], plan: JobPlan, scanner: Scanner, check: Check | None, store: Store, parts: Sequence[Section] = ()
) -> Section:
    own = Section(plan, encoded(mask, plan.output, plan.stitching, plan.cell_origin), None, check)
    if check is None:
        return own
    prints = printed(read_back([*parts, own], check), scanner.checking(check.grid), check.context_px)
    return replace(own, findings=judged(check, store, prints))


def evaluate(mask: Drawing, check: Check, scanner: Scanner, store: Store) -> Findings:
    """The findings on an uploaded mask, beside those on the target as its own mask."""
    prints = (
        printed(one, scanner.checking(check.grid), check.context_px)
        for one in (uploaded(mask, check), uncorrected(check))
    )
    return judged(check, store, *prints, stage="scoring")


def contours(
    mask: Drawing, scanner: Scanner, corners: Sequence[ProcessCorner], rules: PolygonRules, at_every: bool = False
) -> Mask[Block]:
    """The outlines of what an uploaded mask prints at any of some corners, or else `at_every` one."""
    return traced(developed(mask, scanner, corners, at_every), Stitching(scanner.grid, rules))


def check_between(
    masks: Sequence[tuple[Drawing, Scanner]], drawn: Sequence[Drawing], check: pb.PrintCheck, rules: PolygonRules
) -> Product[Parts]:
    """A check between two masks' prints. Each is at its largest, but one that must cover is at its smallest."""
    first, second = (
        contours(mask, scanner, scanner.grid.node.process_window, rules, at_every)
        for (mask, scanner), at_every in zip(masks, (False, check.HasField("cover")), strict=True)
    )
    return compared((first, second), drawn, check, Stitching(first.grid, rules))


def measure(mask: Polygons, scanner: Scanner, take: Callable[[TilePrint[Excerpt]], T]) -> Product[T]:
    """What is taken from each tile's print of any mask: its images to `simulate`, or samples of them for `window`."""
    prints = printed(excerpted(mask, scanner.grid), scanner)
    return Product("imaging", scanner.grid, lambda tile: Call(take, prints(tile)), [prints])


def stitch(pixels: Mask[Raster], stitching: Stitching, output: OutputFormat) -> Records:
    """The records of pixels that no model made: a caller's own windows, or a print."""
    return encoded(traced(blended(pixels), stitching), output, stitching)
