"""Process nodes as users give them: a name, a TOML file, or a folder of ICCAD-2013 kernels."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import json_format

from halolith.errors import InputError, require
from halolith.files import StrPath, decode_text, read_bytes
from halolith.v1 import process_pb2 as pb

NODE_FILE_VERSION = 1

# What the contest fixes and its files leave unsaid. Its dose scales amplitude, and ours intensity.
_ICCAD_PERIOD_NM = 2048
_ICCAD_DEFOCUS_NM = 25
_ICCAD_FOLDERS = {"M1OPC": 0, "M1OPC_def": _ICCAD_DEFOCUS_NM}


def choose_node(node: StrPath | pb.ProcessNode | None, kernels: StrPath | None) -> pb.NodeChoice:
    if kernels is not None:
        require(node is None, "node", "kernels stand in for a node: give one or the other")
        return pb.NodeChoice(custom=read_iccad_kernels(kernels))
    if node is None:
        return pb.NodeChoice()
    if isinstance(node, pb.ProcessNode):
        return pb.NodeChoice(custom=node)
    return pb.NodeChoice(custom=read_node_file(node)) if node_file_in(node) else pb.NodeChoice(name=str(node))


def node_file_in(node: StrPath | pb.ProcessNode | None) -> StrPath | None:
    """`node` if it names a file, and not a built-in node."""
    return node if isinstance(node, os.PathLike) or (isinstance(node, str) and node.lower().endswith(".toml")) else None


def read_toml(path: StrPath) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_text(read_bytes(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def read_node_file(path: StrPath) -> pb.ProcessNode:
    """A node from TOML whose keys are the fields of the `ProcessNode` message."""
    fields = {"name": Path(path).stem, **read_toml(path)}
    version = fields.pop("version", NODE_FILE_VERSION)
    require(
        str(version) == str(NODE_FILE_VERSION), "node", f"{path} has version {version!r}: upgrade Halolith to read it"
    )
    source = fields.get("source")
    if isinstance(source, dict):
        if "shape" in source:
            shapes = [name.removeprefix("SOURCE_SHAPE_").lower() for name in pb.SourceShape.keys()[1:]]
            shape = str(source["shape"]).lower()
            require(shape in shapes, "node.source", f"{path}: the source shape must be one of {', '.join(shapes)}")
            source["shape"] = f"SOURCE_SHAPE_{shape.upper()}"
        if "intensity" in source:
            rows = source["intensity"]
            require(
                isinstance(rows, list) and all(isinstance(row, list) and len(row) == len(rows) for row in rows),
                "node.source",
                f"{path}: the source intensity must be a square list of lists",
            )
            source["intensity"] = [value for row in rows for value in row]
    try:
        return json_format.ParseDict(fields, pb.ProcessNode())
    except (json_format.ParseError, TypeError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}", "node") from None


def read_iccad_kernels(folder: StrPath) -> pb.ProcessNode:
    """The optics, corners and threshold of the ICCAD-2013 contest, from its `M1OPC` and `M1OPC_def` folders."""
    for name in _ICCAD_FOLDERS:
        require(
            Path(folder, name).is_dir(),
            "kernels",
            f"{folder} has no {name} folder: name the folder that holds {' and '.join(_ICCAD_FOLDERS)}",
        )
    return pb.ProcessNode(
        name="iccad13",
        wavelength_nm=193,
        numerical_aperture=1.35,
        pixel_size_nm=8,
        optical_radius_nm=_ICCAD_PERIOD_NM / 2,
        corners=[pb.ProcessCorner(dose=1.02**2), pb.ProcessCorner(dose=0.98**2, defocus_nm=_ICCAD_DEFOCUS_NM)],
        mask_rules=pb.MaskRules(min_width_nm=20, min_space_nm=20, min_area_nm2=400),
        kernel_tables=[_read_table(Path(folder, name), focus) for name, focus in _ICCAD_FOLDERS.items()],
    )


def _read_table(folder: Path, defocus_nm: float) -> pb.KernelTable:
    scales = folder / "scales.txt"
    words = decode_text(read_bytes(scales)).split()
    try:
        count, *weights = map(float, words)
    except ValueError:
        count, weights = -1, []
    require(weights and count == len(weights), "kernels", f"{scales} must hold a count, then that many weights")
    kernels = [_read_kernel(folder / f"fh{index}.bin") for index in range(len(weights))]
    require(len({len(kernel) for kernel in kernels}) == 1, "kernels", f"the kernels in {folder} differ in size")
    return pb.KernelTable(
        defocus_nm=defocus_nm,
        period_nm=_ICCAD_PERIOD_NM,
        size=len(kernels[0]),
        weights=weights,
        spectra=np.array(kernels, "<c8").tobytes(),
    )


def _read_kernel(path: Path) -> np.ndarray:
    """Five big-endian int32 (size, size, 2 and two spare), then complex float32 in `[fx, fy]` order."""
    data = read_bytes(path)
    size, other, parts = (int.from_bytes(data[at : at + 4]) for at in (0, 4, 8))
    require(
        size == other and parts == 2 and len(data) >= 20 + 8 * size**2,
        "kernels",
        f"{path} is cut short, or is not an ICCAD-2013 kernel file",
    )
    return np.frombuffer(data, ">c8", size**2, offset=20).reshape(size, size).T
