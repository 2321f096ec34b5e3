"""The stages that take a mask of finished polygons, and give one that differs from it only in some places."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from halolith_services.geometry.area import Area
from halolith_services.geometry.combined import Sized
from halolith_services.geometry.polygons import Polygons
from halolith_services.process.messages import given
from halolith_services.runtime.keys import key_of
from halolith_services.tiling.calls.model import Model
from halolith_services.tiling.flow import costs
from halolith_services.tiling.flow.graph import Call, Inputs
from halolith_services.tiling.flow.job_plan import JobPlan
from halolith_services.tiling.flow.products import Mask, Target
from halolith_services.tiling.inlay import judging, mending, refining, solving
from halolith_services.tiling.inlay.inlays import RIVAL_RESOLUTIONS, Inlays, inlaid
from halolith_services.tiling.inlay.kept import Kept, kept_block
from halolith_services.tiling.inlay.scope import Scope
from halolith_services.tiling.inlay.workpiece import Workpiece
from halolith_services.tiling.maskfile.blocks import Block
from halolith_services.tiling.tiles.cutouts import Cutout, Drawing
from halolith_services.tiling.tiles.grid import GridTile

_BORDER_RESOLUTIONS = 3.5  # how far from shapes that are left as drawn their neighbours are solved again
_OVERLAP_RESOLUTIONS, _WHOLE_RESOLUTIONS = 2.5, 24  # see `Turn`
_PRICE, _PRICE_IN_A_BASE = 0.012, 0.003  # see `refine`

_Arguments = Callable[[GridTile, Area], tuple[object, ...] | None]
"""Takes a tile and all that it sees. Gives the last arguments of its mending, or None if it has nothing to mend."""


def kept(polygons: Kept, under: Mask[Block] | None, plan: JobPlan) -> Mask[Block]:
    """A mask of some polygons as they are. If they are kept only in an area, the rest is the mask `under` them."""

    def keep(tile: GridTile) -> Call | None:
        if (share := polygons.share(tile)) is None:
            return Call(_unchanged, under(tile)) if under else None
        drawn = plan.beside_assists(tile, polygons.reach(tile).grown(plan.rim_px + plan.beyond_px))
        return Call(kept_block, share, under and under(tile), drawn, always=True)

    return Mask("keeping", plan.grid, keep, [under] if under else [], Block)


def _unchanged(block: Block | None) -> Block | None:
    return block


@dataclass(frozen=True)
class Changed:
    """A mask with some rounds of inlays. Each method gives it with one more round, or with four."""

    plan: JobPlan
    model: Model
    blocks: Mask[Block]
    rounds: Sequence[tuple[Mask[Inlays], int]] = ()
    """Each with how many pixels round an area lie the tiles whose inlays bear on that area."""

    def mended(self, drawing: Drawing) -> Changed:
        """With an area solved afresh."""

        def arguments(tile: GridTile, seen: Area) -> tuple[object, ...] | None:
            return (self._round(drawing, tile),) if drawing.cutout(tile, tile.core) else None

        return self._in_turns(mending.mend_area, arguments)

    def settled_round(self, as_drawn: Polygons, fixed: Polygons) -> Changed:
        """With the neighbours of an area solved again, against the `fixed` shapes in it."""
        grid = self.plan.grid
        near = Drawing(Sized(as_drawn, _BORDER_RESOLUTIONS * grid.node.resolution_nm), grid)
        shapes = Drawing(fixed, grid)

        def arguments(tile: GridTile, seen: Area) -> tuple[object, ...] | None:
            if as_drawn.fills(grid.box_nm(seen)) or not near.cutout(tile, tile.core):
                return None
            return self._round(near, tile), shapes.cutout(tile, seen)

        return self._in_turns(mending.mend_border, arguments)

    def without_faults(self, target: Target) -> Changed:
        """With the places that fail the check solved afresh."""
        standard = self._standard(target)
        return self._in_turns(mending.mend_faults, lambda tile, seen: (standard(tile, seen),))

    def refined(self, target: Target) -> Changed:
        """With each tile's weakest places solved again, where the check finds them the better for it."""
        plan, room_px = self.plan, self._px(refining.ROOM_RESOLUTIONS)
        standard, scope = self._standard(target), self._scope()
        price = _PRICE_IN_A_BASE if plan.base and not plan.mended else _PRICE

        def refine(tile: GridTile) -> Call | None:
            if plan.is_as_drawn(tile) or not (plan.is_solved(tile) and plan.aim.cutout(tile, tile.window)):
                return None
            work = self._workpiece(tile, seen := self._seen(tile.core.grown(room_px)))
            return Call(refining.refine, work, self.model, plan.moved, standard(tile, seen), scope(tile, seen), price)

        inlays = Mask[Inlays]("refining", plan.grid, refine, self._reads, Inlays, costs.REFINING_S, self.model.name)
        return replace(self, rounds=[*self.rounds, (inlays, 3 * room_px + self._px(RIVAL_RESOLUTIONS))])

    def mask(self) -> Mask[Block]:
        """The blocks with all the inlays laid in."""
        plan = self.plan

        def lay(tile: GridTile) -> Call | None:
            rounds, block = self._rounds_at(tile, plan.held_by(tile)), self.blocks(tile)
            fixed = (plan.stitching.zone(tile), plan.stitching.rules, plan.areas.base is not None)
            return Call(inlaid, block, *fixed, *rounds, on_any=True)

        return Mask("inlaying", plan.grid, lay, self._reads) if self.rounds else self.blocks

    @property
    def _reads(self) -> list[Mask[Block] | Mask[Inlays]]:
        return [self.blocks, *(inlays for inlays, _ in self.rounds)]

    @cached_property
    def _turn(self) -> mending.Turn:
        """Two tiles of one turn have another between them, and each keeps to its own third of that."""
        grid = self.plan.grid
        inner = [span.core_stop_px - span.core_start_px for spans in (grid.rows, grid.columns) for span in spans[1:-1]]
        most_px = min(inner, default=1 << 20) // 3
        return mending.Turn(
            min(self._px(_OVERLAP_RESOLUTIONS), most_px), min(self._px(_WHOLE_RESOLUTIONS), 2 * most_px)
        )

    def _round(self, area: Drawing, tile: GridTile) -> Cutout:
        return area.cutout(tile, tile.core.grown(max(self._turn) + 1))

    def _in_turns(self, function: Callable[..., Inlays | None], arguments: _Arguments) -> Changed:
        """With a round for each colour of a chequer of four. A tile sees what its neighbours have mended before it."""
        changed, grid = self, self.plan.grid
        for colour in product(range(min(len(grid.rows), 2)), range(min(len(grid.columns), 2))):
            changed = changed._with_turn(colour, function, arguments)
        return changed

    def _with_turn(self, colour: tuple[int, int], function: Callable[..., object], arguments: _Arguments) -> Changed:
        plan, scope, turn = self.plan, self._scope(), self._turn
        reach_px = max(turn.overlap_px, turn.whole_px // 2 + 1)

        def mend(tile: GridTile) -> Call | None:
            seen = self._seen(tile.core.grown(reach_px))
            if (tile.row % 2, tile.column % 2) != colour or (own := arguments(tile, seen)) is None:
                return None
            work = self._workpiece(tile, seen, always=True)
            return Call(function, work, self.model, plan.moved, scope(tile, seen), turn, *own)

        inlays = Mask[Inlays]("mending", plan.grid, mend, self._reads, Inlays, model=self.model.name)
        return replace(self, rounds=[*self.rounds, (inlays, reach_px + 1)])

    def _workpiece(self, tile: GridTile, seen: Area, always: bool = False) -> Call:
        plan = self.plan
        near, drawn = plan.stitching.near(tile, plan.grid.covering(seen), spilling=False), plan.aim.cutout(tile, seen)
        blocks = self._from(tile, self.blocks, plan.holding(seen))
        return Call(
            Workpiece, near, drawn, plan.beside_assists(tile, seen), blocks, *self._rounds_at(tile, seen), always=always
        )

    def _rounds_at(self, home: GridTile, area: Area) -> list[Inputs]:
        return [self._from(home, inlays, self.plan.grid.covering(area.grown(px))) for inlays, px in self.rounds]

    def _from(self, home: GridTile, mask: Mask[Block] | Mask[Inlays], tiles: list[GridTile]) -> Inputs:
        """A mask's results at some tiles, each labelled with its origin as seen from another's."""
        grid, rules = self.plan.grid, self.plan.stitching.rules
        origin = rules.origin(grid, home.core)[0]
        return Inputs((rules.origin(grid, one.core)[0] - origin, mask(one)) for one in tiles)

    def _seen(self, changing: Area) -> Area:
        """All that the model and the check read round an area that may change."""
        if self.plan.grid.periodic:
            return self.plan.grid.whole
        checked_px = self._px(refining.WATCHED_RESOLUTIONS) + judging.reach_px(self.plan.grid)
        return changing.grown(max(solving.context_px(self.model), checked_px) + 2)

    def _scope(self) -> Callable[[GridTile, Area], Scope]:
        only, barred = self.plan.mended, self._cutting(self.plan.areas.as_drawn)
        return lambda tile, seen: Scope(only.cutout(tile, seen) if only else None, barred(tile, seen) or None)

    def _standard(self, target: Target) -> Callable[[GridTile, Area], judging.Standard]:
        """A base mask is held to the job's own limits. A new one is the same under any, so it has the usual ones."""
        drawn, waived = (
            self._cutting(None if target.aim is target.drawn else target.drawn),
            self._cutting(target.waived),
        )
        markers = [(Drawing(marker, self.plan.grid), nm) for marker, nm in target.limits]
        node, limit_nm = deepcopy(self.plan.grid.plan.node), given(self.plan.spec, "epe_limit_nm")
        if self.plan.base is None:
            node.ClearField("print_rules")
        process = (self.model.scanner, node, key_of(node), limit_nm if self.plan.base else None)

        def at(tile: GridTile, seen: Area) -> judging.Standard:
            limits = tuple((marker.cutout(tile, seen), nm) for marker, nm in markers)
            return judging.Standard(*process, drawn(tile, seen), waived(tile, seen), limits)

        return at

    def _cutting(self, shapes: Polygons | None) -> Callable[[GridTile, Area], Cutout | None]:
        return Drawing(shapes, self.plan.grid).cutout if shapes else lambda tile, area: None

    def _px(self, resolutions: float) -> int:
        return math.ceil(resolutions * self.plan.grid.node.resolution_nm / self.plan.grid.pixel_nm)
