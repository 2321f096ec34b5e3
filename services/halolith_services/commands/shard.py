"""`shard`: one index of a batch run, under Kubernetes, Slurm or LSF."""

import os
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from halolith.calls.session import holds_mask
from halolith.cli import flags
from halolith.cli.output import progress_bar, ranges, tile_counts
from halolith.cli.verdicts import Strict, end_with_job, require_judgeable
from halolith.client import Client
from halolith.errors import InputError, require
from halolith.files import StrPath, is_url, require_writable, suffix_of
from halolith.options import POLYGON_FORMATS
from halolith.v1 import tiling_pb2 as pb

if TYPE_CHECKING:
    from halolith_services.runtime.storage import Storage

_INDEX_VARIABLES = {"JOB_COMPLETION_INDEX": 0, "SLURM_ARRAY_TASK_ID": 0, "LSB_JOBINDEX": 1}  # and their first values


def shard(
    source: Annotated[str, Argument(metavar="INPUT", help="The layout: a path or a URL.")],
    output: Annotated[str, Option("--output", "-o", help="The mask, .gds or .oas: a path or a URL.")],
    job_dir: Annotated[str, Option(metavar="DIR|URL", help="The job folder that all shards share.")],
    count: Annotated[int, Option(min=1, max=100_000, help="How many shards there are.")],
    selection: flags.Selection,
    options: flags.Correction,
    index: Annotated[
        int | None, Option(min=0, max=100_000, help="Which this is, from 0.", show_default="the scheduler's")
    ] = None,
    device: flags.Device = flags.DeviceName.auto,
    workers: Annotated[int, Option(min=0, help="Tiles worked on at once; 0 for one on each core.")] = 0,
    strict: Strict = False,
) -> None:
    """Solve one share of a layout's tiles. Whichever shard finds all the work done writes the mask."""
    from halolith_services.inference.disk_cache import sharing
    from halolith_services.runtime.retries import retrying
    from halolith_services.runtime.storage import Storage, storage_errors
    from halolith_services.tiling.running.claims import Claims
    from halolith_services.tiling.storage.store import Store

    index = _scheduled_index() if index is None else index
    require(suffix_of(output) in POLYGON_FORMATS, "output", f"{output} must end in .gds or .oas")
    require(output != source, "output", f"writing {output} would replace the input: name another file")
    require(
        count == 1 or not job_dir.startswith("memory://"),
        "job_dir",
        f"other shards cannot see {job_dir}: use a shared folder or S3",
    )
    if not is_url(output):
        retrying(lambda: require_writable(output, inputs=[source]), output)
    mask = Storage(output)
    oasis = POLYGON_FORMATS[suffix_of(output)] == pb.FILE_FORMAT_OASIS

    with (
        tempfile.TemporaryDirectory(prefix="halolith-") as folder,
        sharing(Claims(Store(job_dir), "optics", index).agree_on),
        Client(device=device.value, job_dir=job_dir, workers=workers) as client,
    ):
        require_judgeable(options, strict)
        if options.kernels:
            options = replace(options, kernels=_local(options.kernels, Path(folder, "kernels")))
        if options.node_file:
            options = replace(options, node=_local(options.node_file, Path(folder, "node")))
        if options.stack_file:
            options = replace(options, mask_stack=_local(options.stack_file, Path(folder, "stack")))
        layout, own = selection(_fetched(source, Path(folder, "layout"))), pb.Shard(index=index, count=count)
        job = retrying(lambda: client.submit(layout, options, oasis=oasis, shard=own), "the files of the node")
        with progress_bar() as on_progress:
            job = client.wait(job.job_id, on_progress)
        print(f"shard {index} of {count} is done (tiles: {tile_counts(job)})", flush=True)
        if not job.HasField("mask"):
            print(
                f"shards still missing: {ranges(job.missing_shards)}"
                if job.missing_shards
                else "other shards are finishing the mask"
            )
        elif _holds(mask, job):
            print(f"{output} is already written")
        else:
            with storage_errors(output):
                mask.write_with("", lambda opener: client.download(job.job_id, output, lambda _: opener()))
            print(f"wrote {output}: {job.mask.polygons:,} polygons")
        client.delete(job.job_id)
    end_with_job(job, strict)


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


def _local(path: StrPath, folder: Path) -> StrPath:
    """`path` itself, or a copy in `folder` of the file or folder at a URL."""
    return _fetched(os.fspath(path), folder) if is_url(path) else path


def _fetched(url: str, folder: Path) -> Path:
    """A copy in `folder` of the file or folder at a path or a URL."""
    from halolith_services.runtime.storage import Storage, storage_errors

    folder.mkdir()
    with storage_errors(url):
        try:
            Storage(url).fetch("", copy := folder / Path(url).name)
        except FileNotFoundError:
            raise InputError(f"there is no {url}") from None
    return copy
