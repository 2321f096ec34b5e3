"""Saving a solve part-way, and picking it up."""

from __future__ import annotations

import hashlib
from dataclasses import fields
from pathlib import Path

import safetensors.numpy
from safetensors import SafetensorError, safe_open

from halolith.errors import InputError, require
from halolith.files import atomic_write
from halolith_services.backends.choice import copied, on_host, placed
from halolith_services.inference.model import Tile
from halolith_services.inference.solver.earlier_checkpoints import Beginning
from halolith_services.inference.solver.recipe import Recipe
from halolith_services.inference.solver.state import State

FORMAT = "halolith-checkpoint"
VERSION = 1

_FIELD = "model.settings.resume_from"
_TENSORS = ("logits", "first_moment", "second_moment", "residual")


class Checkpoints:
    """The checkpoints of one tile. They are named for its layout, its own content and the step."""

    def __init__(self, tile: Tile, recipe: Recipe) -> None:
        node = tile.node
        tables = [(table.weights, _digest(table.spectra)) for table in node.kernel_tables]
        optics = (node.wavelength_nm, node.numerical_aperture, node.immersion_index, node.optical_radius_nm)
        source = tuple(getattr(node.source, one.name) for one in fields(node.source) if one.name != "polarization")
        process = (optics, source, node.kernel_count, tables, tile.pixel_nm, tile.periodic, *node.extensions.items())
        self._steps, self._revision = recipe.steps, recipe.revision
        self._layout = _digest(tile.layout_tag.encode())[:8]
        self._marks = {
            "target": _digest(repr((tile.target.shape, tile.halo_px)).encode() + tile.target.tobytes()),
            "settings": _digest(repr((recipe.identity, process)).encode()),
        }
        self._stem = f"{self._layout}-{self._marks['target'][:16]}"

    def save(self, folder: Path, state: State, began: Beginning) -> None:
        """Write a checkpoint, of a run that `began` so."""
        tensors = {name: on_host(copied(getattr(state, name))) for name in _TENSORS}
        metadata = {
            "format": FORMAT,
            "version": str(VERSION),
            "step": str(state.step),
            "revision": str(self._revision),
            "rasteriser": began.rasteriser,
            **self._marks,
        }
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(folder / f"{self._stem}-{state.step:06}.safetensors") as file:
                file.write(safetensors.numpy.save(tensors, metadata))
        except OSError as error:
            message = f"cannot write a checkpoint in {folder}: {error.strerror}"
            raise InputError(message, "model.settings.checkpoint_dir") from None

    def load(self, path: Path, device: str) -> State | None:
        """The state in a file, or the latest in a folder. None for a tile that the stopped run had not reached."""
        if path.is_dir():
            require(
                any(path.glob(f"{self._layout}-*.safetensors")),
                _FIELD,
                f"{path} holds no checkpoint of this target: leave out resume_from to start afresh",
            )
            own = sorted(path.glob(f"{self._stem}-*.safetensors"))
            return self.load(own[-1], device) if own else None
        try:
            with safe_open(path, "np") as file:
                marks = file.metadata() or {}
                self._check(path, marks)
                return State(int(marks["step"]), *(placed(file.get_tensor(name).copy(), device) for name in _TENSORS))
        except (OSError, SafetensorError, KeyError) as error:
            raise InputError(f"cannot read the checkpoint {path}: {error}", _FIELD) from None

    def _check(self, path: Path, marks: dict[str, str]) -> None:
        require(marks.get("format") == FORMAT, _FIELD, f"{path} is not a Halolith checkpoint")
        require(marks["version"] == str(VERSION), _FIELD, f"{path} has version {marks['version']}: upgrade Halolith")
        require(
            marks["target"] == self._marks["target"],
            _FIELD,
            f"{path} is a checkpoint of another target. For a job of several tiles, name the folder",
        )
        require(
            marks["settings"] == self._marks["settings"],
            _FIELD,
            f"{path} was made with other settings or optics: resume with the same ones",
        )
        require(
            int(marks["step"]) <= self._steps,
            _FIELD,
            f"{path} is at step {marks['step']}, past the {self._steps} iterations asked for",
        )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
