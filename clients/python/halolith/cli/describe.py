"""`info`, `models` and `nodes`."""

import textwrap
from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from halolith.cli import completion, flags
from halolith.cli.output import plain, print_json, print_table, say
from halolith.errors import require
from halolith.formats.node_files import node_toml
from halolith.options import Options
from halolith.v1.geometry_pb2 import BoxNm
from halolith.v1.tiling_pb2 import MaskOrigin


def info(
    source: flags.Input,
    selection: Annotated[flags.Selecting, flags.selecting("cell", "unit")],
    options: Annotated[Options, flags.some("pixel_nm")],
    connection: flags.Connection,
    as_json: flags.Json = False,
) -> None:
    """List a layout's cells, layers, unit, extent and shape counts, and what made a mask."""
    with connection.client() as client:
        found = client.info(selection(source), options.pixel_nm)
    if as_json:
        print_json(plain(found))
        return
    print(f"{source.name}: unit {found.unit_nm:g} nm, {found.cell_count:,} cells, extent {_um(found.extent)} µm")
    print(
        textwrap.fill(f"top cells ({len(found.top_cells)}): {', '.join(found.top_cells)}", 100, subsequent_indent="  ")
    )
    rows = ((one.layer, one.name, f"{one.shapes:,}", _um(one.extent)) for one in found.layers)
    print_table(("layer", "name", "shapes", "extent (µm)"), rows)
    if found.HasField("origin"):
        _print_origin(found.origin)
    for warning in found.warnings:
        say(f"warning: {warning}")


def _print_origin(origin: MaskOrigin) -> None:
    scale = f"{origin.scale_x:g}" + f" x {origin.scale_y:g}" * (origin.scale_x != origin.scale_y)
    settings = (f"{key}={value}" for key, value in sorted(origin.model.settings.items()))
    count = origin.exposures or 1
    layers = (", ".join(origin.layers[first:][:count]) for first in range(0, len(origin.layers), count))
    facts = {
        "mask": f"cell {origin.cell}, layer {' with assists on '.join(layers)}",
        "kind": f"{count} exposures, each on its own datatype" * (count > 1),
        "scale": f"{scale} times the wafer's{', mirrored' * origin.mirrored}",
        "tone": "inverted: the shapes are all that is not the mask" * origin.HasField("inverted_within"),
        "node": f"{origin.node}, drawn shapes {plain(origin)['drawn']}",
        "model": " ".join([origin.model.name, *settings]),
        "input": origin.input_sha256 and f"SHA-256 {origin.input_sha256}",
    }
    print(f"made by Halolith {origin.version}")
    for name, text in facts.items():
        if text:
            print(textwrap.fill(text, 100, initial_indent=f"  {name:7}", subsequent_indent=" " * 9))


def models(
    connection: flags.Connection,
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="One model alone.", autocompletion=completion.models)
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """List the models, with their settings and defaults."""
    with connection.client() as client:
        every = client.catalogue().models
    found = [model for model in every if name is None or model.name == name.lower()]
    require(found, "", f"there is no model {name!r}: choose one of {', '.join(model.name for model in every)}")
    if as_json:
        print_json({"models": [plain(model) for model in found]})
        return
    for model in found:
        shapes = "curvilinear" if model.supports_curvilinear else "Manhattan"
        print(f"{model.name} ({shapes}, field {model.receptive_field_px} px)\n  {model.summary}")
        for setting in model.settings:
            pair = f"{setting.name}={setting.default_value}"
            print(
                textwrap.fill(setting.description, 120, initial_indent=f"    {pair:27} ", subsequent_indent=" " * 32)
                or f"    {pair}"
            )
        print()


def nodes(
    options: Annotated[Options, flags.some("mask_stack")],
    connection: flags.Connection,
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="One node alone.", autocompletion=completion.nodes)
    ] = None,
    as_toml: Annotated[bool, Option("--toml", help="Print NAME as a node file to edit.")] = False,
    as_json: flags.Json = False,
) -> None:
    """List the built-in process nodes."""
    require(name or not as_toml, "", "--toml prints one node: name it, as in `halolith nodes krf --toml`")
    require(name or not options.mask_stack, "", "--mask-stack is for one node: name it")
    require(not (as_toml and as_json), "", "give --toml or --json, and not both")
    with connection.client() as client:
        found = [client.node(replace(options, node=name))] if name else list(client.catalogue().nodes)
    if as_toml:
        print(
            node_toml(found[0], "Typical values, and no fab's. Edit them, or fit them with `halolith calibrate`."),
            end="",
        )
        return
    if as_json:
        print_json({"nodes": [plain(node) for node in found]})
        return
    rows = (
        (
            node.name,
            *(f"{value:g}" for value in (node.wavelength_nm, node.numerical_aperture, node.optical_radius_nm)),
            f"{node.source.sigma_inner:g}–{node.source.sigma_outer:g}",
            plain(node.source)["polarization"].replace("unspecified", "scalar"),
            "thick" if node.mask.HasField("stack") else "thin",
            f"{node.pixel_size_nm:g}",
            f"{node.mask_rules.min_width_nm:g}",
        )
        for node in found
    )
    print_table(("node", "λ (nm)", "NA", "radius (nm)", "σ", "light", "mask", "pixel (nm)", "mask rule (nm)"), rows)


def _um(box: BoxNm) -> str:
    return ",".join(f"{round(nm / 1000, 6):.10g}" for nm in (box.left_nm, box.bottom_nm, box.right_nm, box.top_nm))
