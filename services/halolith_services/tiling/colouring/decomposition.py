"""From a layer and a request to its colours, and to an account of what is left wrong."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from halolith.contract.moves import Indices
from halolith.v1 import tiling_pb2 as pb
from halolith_services.compiled.pieces import chains
from halolith_services.geometry.rings import Rings
from halolith_services.geometry.types import Polygon, Region
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.colouring.easing import eased
from halolith_services.tiling.colouring.exact import forcing
from halolith_services.tiling.colouring.given import GivenColours
from halolith_services.tiling.colouring.pieces import LayerPieces
from halolith_services.tiling.colouring.problem import cost_of
from halolith_services.tiling.colouring.rules import SpacingRules
from halolith_services.tiling.colouring.search import Colourer
from halolith_services.tiling.colouring.stitches import Cut
from halolith_services.tiling.tiles.parallel import OnProgress

_STITCHES_LISTED, _SHORT_STITCHES_LISTED = 1000, 20
_LOOKED_FAR = 500  # conflicts, for whose cause more than their near neighbours are searched


@dataclass(frozen=True)
class Decomposed:
    """A layer's pieces, each with its colour."""

    given: GivenColours
    pieces: LayerPieces
    colours: Indices
    unit_nm: float
    least_conflicts: int
    is_best: bool

    @classmethod
    def of(
        cls,
        drawn: Region,
        given: Sequence[Region],
        unit_nm: float,
        rules: SpacingRules,
        on_progress: OnProgress,
        cancellation: Cancellation,
    ) -> Decomposed:
        """Whole shapes are coloured first. Only the blocks that are left with a conflict are then cut for stitches."""
        on_progress("finding neighbours", 0, 1)
        least, search = rules.min_space_nm / unit_nm, Colourer(on_progress, cancellation)
        kept = GivenColours.of(drawn, given, least, (rules.overlap_nm or 0) / unit_nm or least / 2)
        pieces = LayerPieces(kept.polygons, range(len(kept.polygons)), {}, kept.fixed, rules.count, least)
        problem, until_s = pieces.problem, time.monotonic() + rules.limit_s
        found = search.solve(problem, rules.limit_s / (1 if rules.overlap_nm is None else 3), "colouring")
        if found.in_conflict and rules.overlap_nm is not None:
            shapes, cuts = set(found.in_conflict), dict[int, Cut]()
            cut_by_s = (time.monotonic() + until_s) / 2
            for at, own in pieces.cuts(shapes, rules.overlap_nm / unit_nm):
                cuts[at] = own
                cancellation.check()
                if time.monotonic() > cut_by_s:
                    break
            pieces = pieces.with_cuts(cuts)
            start = {at: found.colours.get(shape, 0) for at, shape in enumerate(pieces.shape)}
            found = search.solve(pieces.problem, until_s - time.monotonic(), "stitching", start)
            found = found if len(cuts) == len(shapes) else found._replace(least_conflicts=0, is_best=False)
        colours = np.array([found.colours.get(at, at % rules.count) for at in range(len(pieces.polygons))], np.int64)
        colours = eased(colours, pieces.problem, pieces.near, pieces.crowding)
        return cls(kept, pieces, colours, unit_nm, found.least_conflicts, found.is_best)

    @cached_property
    def regions(self) -> list[Region]:
        """The shapes of each colour, merged."""
        members = (np.flatnonzero(self.colours == colour).tolist() for colour in range(self.pieces.count))
        return [Region([self.pieces.polygons[at] for at in own]).merged() for own in members]

    def summary(self) -> pb.Decomposition:
        """Its counts, and where its stitches lie."""
        pieces, unit_nm = self.pieces, self.unit_nm
        used = [box.center() for (one, other), box in pieces.joints.items() if self.colours[one] != self.colours[other]]
        used += (one.box.center() for one in self.given.stitches)
        as_solved = cost_of(pieces.problem.terms, self._by_piece).conflicts == len(self._conflicts)
        found = pb.Decomposition(
            min_space_nm=round(pieces.least * unit_nm, 6),
            shapes=self.given.shapes,
            shapes_given=self.given.shapes_given,
            conflicts=len(self._conflicts),
            stitches=len(used),
            proven_best=self.is_best and as_solved,
            least_conflicts=min(self.least_conflicts, len(self._conflicts)),
        )
        for region in self.regions:
            found.colours.add(shapes=region.count(), area_nm2=region.area() * unit_nm**2)
        for at in used[:_STITCHES_LISTED]:
            found.stitch_places.add(x_nm=at.x * unit_nm, y_nm=at.y * unit_nm)
        for at in [one.box.center() for one in self.given.stitches if one.is_short][:_SHORT_STITCHES_LISTED]:
            found.short_stitches.add(x_nm=at.x * unit_nm, y_nm=at.y * unit_nm)
        return found

    def conflicts(self, most_vertices: int = 2000) -> Iterator[pb.Conflict]:
        """Each two shapes of one colour that are too near, the nearest first, with the shapes that force that.

        A shape that has more than so many vertices is given as its box.
        """
        near, problem = self.pieces.near, self.pieces.problem
        for rank, index in enumerate(self._conflicts.tolist()):
            pair, place_nm = tuple(near.pairs[:, index].tolist()), near.place[index] * self.unit_nm
            found = pb.Conflict(x_nm=place_nm.real, y_nm=place_nm.imag, colour=self.colours[pair[0]] + 1)
            found.space_nm = near.distance[index] * self.unit_nm
            term = next(one for one in problem.at[pair[0]] if pair == one.pair)
            forced_by = forcing(problem, term, self._by_piece, looks_far=rank < _LOOKED_FAR)
            found.is_forced = bool(forced_by)
            for polygon in (self.pieces.polygons[at] for at in dict.fromkeys([*pair, *forced_by])):
                simple = polygon.resolved_holes() if polygon.num_points() <= most_vertices else Polygon(polygon.bbox())
                found.shapes.add(xy_nm=(Rings([simple]).vertices.ravel() * self.unit_nm).round(6).tolist())
            yield found

    @cached_property
    def _by_piece(self) -> dict[int, int]:
        return dict(enumerate(self.colours.tolist()))

    @cached_property
    def _conflicts(self) -> Indices:
        """For each, the index of its nearest pair of pieces. Pieces that meet in one colour are one shape."""
        near, joints = self.pieces.near, np.array(list(self.pieces.joints), np.int64).reshape(-1, 2).T
        shape = chains(len(self.colours), *joints[:, np.equal(*self.colours[joints])].copy())
        found = np.flatnonzero(near.too_near & np.equal(*self.colours[near.pairs]) & np.not_equal(*shape[near.pairs]))
        found = found[near.distance[found].argsort(kind="stable")]
        return found[np.sort(np.unique(np.sort(shape[near.pairs[:, found]], axis=0), axis=1, return_index=True)[1])]
