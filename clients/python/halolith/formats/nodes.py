"""Process nodes as users give them: a name, a TOML file, or a folder of ICCAD-2013 kernels."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

import numpy as np

from halolith.contract.wire import LONGEST_EUV_NM, keywords
from halolith.errors import require
from halolith.files import StrPath, decode_text, read_bytes
from halolith.formats.node_files import read_node_file, read_stack_file
from halolith.v1 import process_pb2 as pb

# What the contest fixes and its files leave unsaid. Its dose scales amplitude, and ours intensity.
_ICCAD_PERIOD_NM = 2048
_ICCAD_DEFOCUS_NM = 25
_ICCAD_FOLDERS = {"M1OPC": 0, "M1OPC_def": _ICCAD_DEFOCUS_NM}


def choose_node(
    node: StrPath | pb.ProcessNode | None,
    kernels: StrPath | None,
    drawn: str | None,
    mask_stack: StrPath | pb.MaskStack | None = None,
) -> pb.NodeChoice:
    """The message for a node or kernels, with a tone and a mask stack in place of its own, if they are given."""
    choice, tones = _named(node, kernels), keywords(pb.Drawn.DESCRIPTOR)
    drawn = None if drawn is None else str(drawn).lower()
    require(drawn is None or drawn in tones, "node.drawn", f"drawn must be {' or '.join(tones)}, not {drawn!r}")
    choice.drawn = pb.Drawn.ValueType(tones.get(drawn or "", 0))
    if isinstance(mask_stack, pb.MaskStack):
        choice.stack.CopyFrom(mask_stack)
    elif file := node_file_in(mask_stack):
        choice.stack.CopyFrom(read_stack_file(file))
    elif mask_stack is not None:
        choice.stack_name = str(mask_stack)
    return choice


def thin_mask_note(node: pb.ProcessNode) -> str:
    """What it can cost that a mask is taken as thin, on an EUV or immersion node. Otherwise empty."""
    is_euv = node.wavelength_nm < LONGEST_EUV_NM
    if node.mask.HasField("stack") or node.kernel_tables or not (is_euv or node.numerical_aperture >= 1):
        return ""
    if any(node.mask.bias_nm):
        cost = f"even a fitted mask bias leaves widths up to {0.5 if is_euv else 1.5} nm off"
    else:
        cost = (
            "a real one moves edges by 1 to 2.5 nm"
            if is_euv
            else "real widths can be 14 nm off, or 3.5 nm once calibrated"
        )
    return f"the mask is modelled as thin: {cost} (see --mask-stack)"


def _named(node: StrPath | pb.ProcessNode | None, kernels: StrPath | None) -> pb.NodeChoice:
    if kernels is not None:
        require(node is None, "node", "kernels stand in for a node: give one or the other")
        return pb.NodeChoice(custom=read_iccad_kernels(kernels))
    if node is None:
        return pb.NodeChoice()
    if isinstance(node, pb.ProcessNode):
        return pb.NodeChoice(custom=node)
    return pb.NodeChoice(custom=read_node_file(node)) if node_file_in(node) else pb.NodeChoice(name=str(node))


def node_file_in(node: StrPath | pb.ProcessNode | pb.MaskStack | None) -> StrPath | None:
    """A node or a mask stack if it names a file, and not a built-in one."""
    return node if isinstance(node, os.PathLike) or (isinstance(node, str) and node.lower().endswith(".toml")) else None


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


def write_iccad_kernels(folder: StrPath, focus: pb.KernelTable, defocus: pb.KernelTable) -> None:
    """`folder` appears whole, or not at all."""
    with tempfile.TemporaryDirectory(prefix=".", dir=Path(folder).parent) as staging:
        for name, table in zip(_ICCAD_FOLDERS, (focus, defocus), strict=True):
            (inner := Path(staging, "kernels", name)).mkdir(parents=True)
            (inner / "scales.txt").write_text(
                "".join(f"{value:.9g}\n" for value in (len(table.weights), *table.weights))
            )
            head = np.array([table.size, table.size, 2, 0, 0], ">i4").tobytes()
            for index, kernel in enumerate(np.frombuffer(table.spectra, "<c8").reshape(-1, table.size, table.size)):
                (inner / f"fh{index}.bin").write_bytes(head + kernel.T.astype(">c8").tobytes() + bytes(4))
        Path(staging, "kernels").replace(folder)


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
