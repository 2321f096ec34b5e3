"""Weights on disk: safetensors, marked with the optics and the pixel that they were trained for. Needs no torch."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path

from safetensors import SafetensorError, safe_open

from halolith.errors import InputError, require
from halolith_services.process.node import ProcessNodeConfig

FORMAT = "halolith-neural-ilt"
VERSION = 1
FOLDER_VARIABLE = "HALOLITH_WEIGHTS_DIR"

_SHIPPED = Path(__file__).with_name("weights")
_FIELD = "model.settings.weights"


def process_marks(node: ProcessNodeConfig, pixel_nm: float) -> dict[str, object]:
    """The facts of the node and the pixel that trained weights depend on, as they read back from JSON."""
    tables = [hashlib.sha256(repr(table.weights).encode() + table.spectra).hexdigest() for table in node.kernel_tables]
    names = ("wavelength_nm", "numerical_aperture", "immersion_index", "optical_radius_nm", "resist_threshold")
    marks = {name: getattr(node, name) for name in names} | node.extensions
    source = {name: value for name, value in asdict(node.source).items() if name != "polarization"}
    plain: dict[str, object] = json.loads(
        json.dumps(marks | {"source": source, "kernel_tables": tables, "pixel_nm": pixel_nm})
    )
    return plain


def metadata_for(node: ProcessNodeConfig, pixel_nm: float) -> dict[str, str]:
    """The safetensors metadata for a weights file: its format and version, and the process that it is trained for."""
    process = json.dumps(process_marks(node, pixel_nm), sort_keys=True)
    return {"format": FORMAT, "version": str(VERSION), "node": node.name, "process": process}


def find_weights(node: ProcessNodeConfig, pixel_nm: float, given: Path | None) -> Path:
    """The path of weights that were trained for this node and pixel, or `InputError` if there are none.

    That is `given`, or else the first file that fits: in `HALOLITH_WEIGHTS_DIR`, then among those that Halolith ships.
    """
    wanted = process_marks(node, pixel_nm)
    cure = (
        f"train some with `halolith train --node NODE --pixel-nm {pixel_nm:g} -o FILE` (or with --kernels), "
        f"then give --set weights=FILE, or put the file in the server's {FOLDER_VARIABLE}"
    )
    if given:
        found = _trained_for(given)
        differing = ", ".join(name for name in wanted | found if found.get(name) != wanted.get(name))
        require(not differing, _FIELD, f"{given} was trained for another process (it differs in {differing}): {cure}")
        return given
    folders = [Path(folder) for folder in (os.environ.get(FOLDER_VARIABLE), _SHIPPED) if folder]
    for path in (path for folder in folders for path in sorted(folder.glob("*.safetensors"))):
        if _trained_for(path) == wanted:
            return path
    raise InputError(
        f"neural-ilt has no weights for the optics of {node.name} at {pixel_nm:g} nm a pixel: {cure}", _FIELD
    )


def _trained_for(path: Path) -> dict[str, object]:
    try:
        with safe_open(path, "numpy") as file:
            marks = file.metadata() or {}
        process = dict(json.loads(marks.get("process", "{}")))
    except (OSError, SafetensorError, ValueError, TypeError) as error:
        raise InputError(f"cannot read the weights {path} as safetensors: {error}", _FIELD) from None
    require(
        marks.get("format") == FORMAT, _FIELD, f"{path} does not hold neural-ilt weights: `halolith train` makes them"
    )
    require(
        marks.get("version") == str(VERSION), _FIELD, f"{path} has version {marks.get('version')}: upgrade Halolith"
    )
    return process
