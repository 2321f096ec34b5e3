"""`shard`: one index of a batch run, under Kubernetes, Slurm or LSF."""

import os
import shutil
import tempfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from halolith.batch.manifest import require_one_kind
from halolith.calls.session import holds_mask
from halolith.cli import flags
from halolith.cli.output import progress_bar, ranges, tile_counts
from halolith.cli.tapeout import Only, end_with_set, set_progress
from halolith.cli.verdicts import Strict, end_with_job, require_judgeable
from halolith.client import Client
from halolith.errors import InputError, require
from halolith.files import is_url, require_writable, suffix_of
from halolith.options import POLYGON_FORMATS, Layout, Options
from halolith.options.deck import Deck
from halolith.v1 import tiling_pb2 as pb

if TYPE_CHECKING:
    from halolith_services.runtime.storage import Opener, Storage

_INDEX_VARIABLES = {"JOB_COMPLETION_INDEX": 0, "SLURM_ARRAY_TASK_ID": 0, "LSB_JOBINDEX": 1}  # and their first values


def shard(
    source: Annotated[str, Argument(metavar="INPUT", help="The layout: a path or a URL.")],
    output: Annotated[
        str, Option("--output", "-o", help="The mask, .gds or .oas, or a deck's folder: a path or a URL.")
    ],
    job_dir: Annotated[str, Option(metavar="DIR|URL", help="The job folder that all shards share.")],
    count: Annotated[int, Option(min=1, max=100_000, help="How many shards there are.")],
    selection: flags.Selection,
    options: flags.Correction,
    deck: Annotated[str | None, Option(metavar="SET.toml", help="Make this deck's masks: a path or a URL.")] = None,
    only: Only = None,
    index: Annotated[
        int | None, Option(min=0, max=100_000, help="Which this is, from 0.", show_default="the scheduler's")
    ] = None,
    device: flags.Device = flags.DeviceName.auto,
    workers: Annotated[int, Option(min=0, help="Tiles worked on at once; 0 for one on each core.")] = 0,
    strict: Strict = False,
) -> None:
    """Solve one share of a layout's tiles. Whichever shard finds all the work done writes the mask, or the set."""
    from halolith_services.inference.disk_cache import sharing
    from halolith_services.runtime.retries import retrying
    from halolith_services.tiling.running.claims import Claims
    from halolith_services.tiling.storage.store import Store

    own = pb.Shard(index=_scheduled_index() if index is None else index, count=count)
    require_one_kind(output, options, deck, only or ())
    require(output != source, "output", f"writing {output} would replace the input: name another file")
    require(
        count == 1 or not job_dir.startswith("memory://"),
        "job_dir",
        f"other shards cannot see {job_dir}: use a shared folder or S3",
    )
    if not (is_url(output) or deck):
        retrying(lambda: require_writable(output, inputs=[source]), output)
    with (
        tempfile.TemporaryDirectory(prefix="halolith-") as scratch,
        sharing(Claims(Store(job_dir), "optics", own.index).agree_on),
        Client(device=device.value, job_dir=job_dir, workers=workers) as client,
    ):
        layout = selection(_fetched(source, scratch))
        if deck:
            _share_of_set(client, layout, _deck_at(deck, scratch, strict), only or (), output, own, scratch, strict)
        else:
            require_judgeable(options, strict)
            _share_of_mask(client, layout, _with_local_files(options, scratch), output, own, strict)


def _share_of_mask(client: Client, layout: Layout, options: Options, output: str, own: pb.Shard, strict: bool) -> None:
    from halolith_services.runtime.retries import retrying
    from halolith_services.runtime.storage import Storage, storage_errors

    mask, oasis = Storage(output), POLYGON_FORMATS[suffix_of(output)] == pb.FILE_FORMAT_OASIS
    job = retrying(lambda: client.submit(layout, options, oasis=oasis, shard=own), "the files of the node")
    with progress_bar() as on_progress:
        job = client.wait(job.job_id, on_progress)
    print(f"shard {own.index} of {own.count} is done (tiles: {tile_counts(job)})", flush=True)
    if not job.HasField("mask"):
        missing = job.missing_shards
        print(f"shards still missing: {ranges(missing)}" if missing else "other shards are finishing the mask")
    elif _holds(mask, job):
        print(f"{output} is already written")
    else:
        with storage_errors(output):
            mask.write_with("", lambda opener: client.download(job.job_id, output, lambda _: opener()))
        print(f"wrote {output}: {job.mask.polygons:,} polygons")
    client.delete(job.job_id)
    end_with_job(job, strict)


def _share_of_set(
    client: Client,
    layout: Layout,
    deck: Deck,
    only: Collection[str],
    output: str,
    own: pb.Shard,
    scratch: str,
    strict: bool,
) -> None:
    from halolith_services.runtime.storage import Storage, storage_errors

    folder, shards = Path(scratch, "set") if is_url(output) else Path(output), set[str]()
    with set_progress() as callbacks, storage_errors(output):
        if is_url(output):  # the checks need the masks that are not made again
            folder.mkdir()
            earlier = {f"{name}{mask.suffix}" for name, mask in deck.masks.items() if only and name not in only}
            for name in filter(Storage(output).exists, earlier):
                Storage(output).fetch(name, folder / name)

        def on_mask(name: str, job: pb.Job) -> None:
            shards.update([job.job_id] * (job.job_id != job.batch_id))
            callbacks["on_mask"](name, job)

        found = client.tapeout(layout, deck, folder, only, **callbacks | {"on_mask": on_mask, "shard": own})
        for path in folder.iterdir() if found and is_url(output) else ():
            Storage(output).write_with(path.name, partial(_copy, path))
    for job_id in shards:
        client.delete(job_id)
    print(f"shard {own.index} of {own.count} is done{'' if found else ': the last to end writes the set'}", flush=True)
    if found:
        end_with_set(found, output, strict)


def _copy(path: Path, opener: "Opener") -> None:
    with path.open("rb") as source, opener() as target:
        shutil.copyfileobj(source, target)


def _deck_at(url: str, scratch: str, strict: bool) -> Deck:
    deck = Deck(_fetched(url, scratch), url.rpartition("/")[0]) if is_url(url) else Deck(url)
    for name, mask in deck.masks.items():
        require_judgeable(mask.options, strict)
        deck.masks[name] = replace(mask, options=_with_local_files(mask.options, scratch))
    return deck


def _with_local_files(options: Options, scratch: str) -> Options:
    """The options, with a copy of each file or folder that they name by a URL."""
    copies: dict[str, Any] = {
        key: _fetched(os.fspath(one), scratch) for key, one in options.files.items() if is_url(one)
    }
    return replace(options, **copies)


def _holds(output: "Storage", job: pb.Job) -> bool:
    """Whether the output is known to be a job's mask already. A shard may be allowed to write it, but not read it."""
    with suppress(FileNotFoundError, PermissionError), output.open("", FileNotFoundError()) as file:
        return holds_mask(file, output.url, job)
    return False


def _scheduled_index() -> int:
    for name, first in _INDEX_VARIABLES.items():
        if (text := os.environ.get(name, "")).isdecimal() and first <= int(text) < 1 << 31:
            return int(text) - first
    raise InputError(f"give --index: none of {', '.join(_INDEX_VARIABLES)} holds one")


def _fetched(url: str, scratch: str) -> Path:
    """A copy of the file or folder at a path or a URL."""
    from halolith_services.runtime.storage import Storage, storage_errors

    with storage_errors(url):
        try:
            Storage(url).fetch("", copy := Path(tempfile.mkdtemp(dir=scratch), Path(url).name))
        except FileNotFoundError:
            raise InputError(f"there is no {url}") from None
    return copy
