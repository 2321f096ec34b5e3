"""Colouring a layer, with no correction."""

from __future__ import annotations

from collections.abc import Iterator

from halolith.contract.wire import in_chunks
from halolith.errors import require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.messages import chosen_node
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.logs import notice
from halolith_services.tiling.flow.colours import decomposed, rules_of
from halolith_services.tiling.layouts.library import Library, work_area
from halolith_services.tiling.maskfile.formats import format_of
from halolith_services.tiling.maskfile.writer import flat_file
from halolith_services.tiling.tiles.parallel import OnProgress, reporting


def decompose(
    request: pb.DecomposeLayoutRequest, library: Library, cancellation: Cancellation
) -> Iterator[pb.DecomposeLayoutResponse]:
    """All that `DecomposeLayout` sends."""
    rules = rules_of(request.exposures, chosen_node(request.node) if request.node.WhichOneof("node") else None)
    selection = library.with_colours(request.layout, request.exposures)
    made = []
    drawn = library.shapes(selection)
    layers, file = [(drawn.layer[0], at + 1) for at in range(rules.count)], format_of(request.format, drawn.unit_nm)
    require(drawn.layer[0] <= file.MAX_LAYER, "format", f"{file.NAME} cannot hold layer {drawn.layer[0]}: write OASIS")

    def colour(on_progress: OnProgress) -> pb.DecomposeLayoutResponse:
        about_colours = library.colour_warnings(selection, request.exposures, drawn)
        for warning in (*library.warnings(selection, shapes=drawn), *about_colours):
            notice(warning)
        given = library.given_colours(selection, request.exposures, drawn)
        made.append(decomposed(drawn, given, work_area(drawn, selection), rules, on_progress, cancellation))
        for own, layer in zip((summary := made[0].summary()).colours, layers, strict=True):
            own.layer = "{}/{}".format(*layer)
        return pb.DecomposeLayoutResponse(decomposed=pb.Decomposed(decomposition=summary, cell=drawn.cell.name))

    yield from reporting(colour, pb.DecomposeLayoutResponse)
    yield from (pb.DecomposeLayoutResponse(conflict=one) for one in made[0].conflicts())
    cell, regions = library.raw_name(selection, drawn.cell.name), dict(zip(layers, made[0].regions, strict=True))
    data = flat_file(request.format, drawn.unit_nm, cell, regions)
    yield from (pb.DecomposeLayoutResponse(data=part) for part in in_chunks([data]))
