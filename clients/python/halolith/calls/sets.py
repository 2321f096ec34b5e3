"""The SDK's call that makes a set of masks."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from halolith.calls.layouts import LayoutCalls
from halolith.calls.process import ProcessCalls
from halolith.calls.session import StepProgress, output_suffix
from halolith.contract.status import typed_errors
from halolith.errors import BusyError, HalolithError, InputError, UnavailableError, require
from halolith.options import POLYGON_FORMATS, Layout
from halolith.options.deck import Deck
from halolith.v1 import tiling_pb2 as pb

JOB_FOLDER = ".halolith"
"""Where in its folder a set keeps its tiles, unless it is given another place or runs on a server."""

MaskProgress = Callable[[str, pb.Job], None]
"""Takes a mask's name, and its job at each change."""


class SetCalls(LayoutCalls, ProcessCalls):
    def _set_request(self, layout: Layout, deck: Deck, folder: Path, only: Collection[str]) -> pb.TapeoutRequest:
        """The message for a deck, once all its files are uploaded. A mask that is not made may be in the folder."""
        for name in only:
            require(name in deck.masks, "only", f"the deck has no mask {name!r}: it has {', '.join(deck.masks)}")
        require(layout.layer is None, "layer", "a deck chooses its own layers: leave the layer out")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}", "output") from None
        request, stored = pb.TapeoutRequest(checks=deck.checks, request_id=uuid.uuid4().hex), self.upload(layout)
        for name, mask in deck.masks.items():
            output_suffix(path := folder / f"{name}{mask.suffix}", layout, POLYGON_FORMATS)
            drawn = replace(layout, layer=mask.target, names=deck.layers).selection(
                stored.layout_id, mask.options.pixel_nm
            )
            with deck.explaining(name):
                spec = self._spec(drawn, mask.options, POLYGON_FORMATS[mask.suffix])
            skipped = bool(only) and name not in only
            finished = self.upload(path) if skipped and path.is_file() else None
            request.masks.add(name=name, spec=spec, skipped=skipped, finished=finished)
        return request

    def _run_set(
        self, request: pb.TapeoutRequest, on_mask: MaskProgress, on_progress: StepProgress | None
    ) -> list[pb.PrintCheckResult] | None:
        """Follow a set to its checks' results. None if it is a shard that has left those to another."""
        running, results = "", None
        try:
            for response in self._followed(lambda: self.stub.Tapeout(request), UnavailableError, BusyError):
                if response.HasField("mask"):
                    running = response.mask.job.job_id
                    on_mask(response.mask.name, response.mask.job)
                elif response.HasField("checks"):
                    results = list(response.checks.results)
                elif on_progress:
                    on_progress(response.progress)
        except UnavailableError:  # the job may well go on, and its tiles are kept
            raise
        except BaseException:  # after an interrupt, or a callback's own error, nobody will come for the mask
            with suppress(HalolithError), typed_errors(self.address):
                self.stub.CancelJob(pb.CancelJobRequest(job_id=running), timeout=10)
            raise
        return results
