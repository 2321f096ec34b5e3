"""Runs models and simulations for one server, within its limits."""

from __future__ import annotations

import inspect
import logging
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from halolith.contract.moves import Moves, Points
from halolith.contract.wire import Raster
from halolith.errors import BusyError, HalolithError, NotFoundError, require
from halolith_services.backends.lazy_torch import prepare_thread
from halolith_services.inference.devices import resolve_device
from halolith_services.inference.model import Footprint, LithographyModel, ModelSettings, Tile
from halolith_services.inference.registry import create_model, registered
from halolith_services.inference.settings import parse_settings, settings_texts
from halolith_services.inference.workers import ModelThreads
from halolith_services.optics.arrays import Reals
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.runtime import metrics
from halolith_services.runtime.cache import OnceCache
from halolith_services.runtime.config import Config
from halolith_services.runtime.keys import key_of
from halolith_services.runtime.machine import usable_cores, usable_memory_bytes

log = logging.getLogger(__name__)

_GPU_BATCH = 4
_WORKER_BYTES = 1 << 30


@dataclass(frozen=True)
class ConfiguredModel:
    """A model with its settings parsed, and its footprint on one node."""

    model: LithographyModel[Any]
    settings: ModelSettings
    footprint: Footprint

    @cached_property
    def fingerprint(self) -> str:
        """A key that two configured models share only if they make equal masks from equal tiles."""
        model, texts = self.model, sorted(settings_texts(self.settings).items())
        return key_of(model.NAME, model.REVISION, _source_of(type(model)), texts, self.footprint.digest)

    def aligned(self, tile: Tile, phase_px: tuple[int, int]) -> tuple[Tile, int, int]:
        """The tile, padded to start on a multiple of the alignment, and by how many pixels in x and in y."""
        y, x = (0 if tile.periodic else phase % self.footprint.alignment_px for phase in phase_px)
        return tile.padded(x, y), x, y


@cache
def _source_of(model: type) -> str:
    """The text of the module that defines a model, which may be another package's. Empty if it has none."""
    try:
        return inspect.getsource(sys.modules[model.__module__])
    except (KeyError, OSError, TypeError):
        return ""


class Engine:
    """The models of one inference server, and the threads that run them."""

    def __init__(self, config: Config, embedded: bool = False) -> None:
        """The caller of one that is `embedded` is this machine's own user: it may name paths, and models load late."""
        require(
            config.device in ("auto", "cpu", "cuda", "torch-cpu"),
            "device",
            "the device must be auto, cpu, cuda or torch-cpu",
        )
        self._config, self._limits, self._embedded = config, config.limits, embedded
        self._models: OnceCache[LithographyModel[Any]] = OnceCache("models", 1024)
        self._set_up: OnceCache[None] = OnceCache("set-ups", 1024)
        self._running: list[LithographyModel[Any]] = []
        self._device = resolve_device(config.device)
        gpu = self._device != "cpu"
        by_machine = 2 if gpu else max(min(usable_cores(), usable_memory_bytes() // _WORKER_BYTES), 1)
        workers, batch_size = config.workers or by_machine, config.batch_size or (_GPU_BATCH if gpu else 1)
        self.capacity = workers * batch_size
        self._room = threading.Semaphore(self.capacity + workers * config.limits.queued_tiles)
        self._workers = ModelThreads(workers, batch_size, shares_cores=not gpu)

    def start(self) -> None:
        """Load a server's models, so that it is ready when it says it is."""
        if not self._embedded:
            for model in map(self._model, self._config.models) if self._config.models else self.models():
                self._ready(model)

    def close(self) -> None:
        """Stop the threads, and tear down the models that were set up."""
        self._workers.close()
        for model in self._running:
            model.teardown()

    def models(self) -> list[LithographyModel[Any]]:
        """The models that this server runs. One package's broken model does not hide the rest."""
        found = []
        for name in self._names:
            try:
                found.append(self._model(name))
            except HalolithError as error:
                log.warning("%s", error)
        return found

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return self._config.models or tuple(registered())

    def configure(
        self, name: str, texts: Mapping[str, str], node: ProcessNodeConfig, pixel_nm: float
    ) -> ConfiguredModel:
        """The model of that name with these settings, checked against the server's limits."""
        model = self._model(name)
        settings = parse_settings(model, texts, trust_paths=self._embedded)
        footprint = model.footprint(node, pixel_nm, settings)
        # Another package's model may not declare its steps, so what its settings ask for counts too.
        asked = (value for key, value in settings if key.endswith("iterations") and isinstance(value, int))
        iterations = max([footprint.iterations, *asked])
        require(
            iterations <= self._limits.iterations,
            "model.settings",
            f"{iterations:,} iterations is over this server's limit of {self._limits.iterations:,}",
        )
        return ConfiguredModel(model, settings, footprint)

    @contextmanager
    def admitted(self) -> Iterator[None]:
        """Hold a place for one tile. Take it before reading the tile, so that a flood cannot fill memory."""
        if not self._room.acquire(blocking=False):
            raise BusyError("the inference server is busy: try again shortly, or add replicas")
        try:
            with metrics.tiles_in_hand.track_inprogress():
                yield
        finally:
            self._room.release()

    def correct(self, configured: ConfiguredModel, tile: Tile, phase_px: tuple[int, int]) -> Raster:
        """The tile's mask. `phase_px` is how far `(y, x)` the window starts past a multiple of the alignment."""
        aligned, x, y = configured.aligned(tile, phase_px)

        def work(tiles: Sequence[Tile]) -> list[Raster]:
            prepare_thread(now=configured.model.USES_TORCH)
            return self._ready(configured.model).predict_batch(tiles, configured.settings)

        shared = (tile.node, tile.pixel_nm, tile.periodic, tile.halo_px, tile.writer, aligned.target.shape)
        found = self._workers.run(aligned, work, (configured.fingerprint, shared), is_short=bool(tile.mending))
        mask = np.asarray(found, np.float32)
        if mask.shape != aligned.target.shape or not np.isfinite(mask).all():
            raise HalolithError(f"{configured.model.NAME} must return finite values in the shape of its target")
        return mask[y:, x:]

    def move_edges(self, configured: ConfiguredModel, tile: Tile, phase_px: tuple[int, int]) -> Moves:
        """The tile's fragments and their moves. `phase_px` is as in `correct`."""
        aligned, x, y = configured.aligned(tile, phase_px)

        def work(tiles: Sequence[Tile]) -> list[Moves]:
            prepare_thread(now=configured.model.USES_TORCH)
            return [self._ready(configured.model).move_edges(one, configured.settings) for one in tiles]

        moves = self._workers.run(aligned, work, kind=object(), is_short=tile.movable is not None)
        return moves.shifted(-x * tile.pixel_nm, -y * tile.pixel_nm)

    def simulate(self, tile: Tile, foci_nm: tuple[float, ...], rows: range, columns: range, compact: bool) -> Raster:
        """The aerial images `[focus, y, x]` of a tile whose target is a mask, at some of its pixels."""

        def work(tiles: Sequence[Tile]) -> list[Raster]:
            from halolith_services.inference.simulate import aerial_images

            prepare_thread(now=False)
            return [aerial_images(one, foci_nm, rows, columns, self._device, compact) for one in tiles]

        return self._workers.run(tile, work, kind=object(), is_short=True)

    def image_by_cell(self, tile: Tile, defocus_nm: float, cells: Reals, probes_nm: Sequence[Points]) -> Raster:
        """The images of some masks at their probes, under each cell of a source. It runs on the CPU."""

        def work(tiles: Sequence[Tile]) -> list[Raster]:
            from halolith_services.inference.by_source import images_by_cell

            return [images_by_cell(one, defocus_nm, cells, probes_nm) for one in tiles]

        return self._workers.run(tile, work, kind=object())

    def _model(self, name: str) -> LithographyModel[Any]:
        if self._config.models and name not in self._config.models:
            raise NotFoundError(f"this server runs {', '.join(self._config.models)}, not {name!r}", "model.name")
        return self._models.get(name, lambda: create_model(name))

    def _ready(self, model: LithographyModel[Any]) -> LithographyModel[Any]:
        def set_up() -> None:
            model.setup(self._device)
            self._running.append(model)

        self._set_up.get(model.NAME, set_up)
        return model
