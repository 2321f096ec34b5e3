"""Follow and manage the jobs of a server, or of a job folder."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from halolith.cli import flags
from halolith.cli.output import plain, print_json, print_table, progress_bar, ranges, tiles_done
from halolith.cli.verdicts import Strict, end_with_job
from halolith.client import Client
from halolith.errors import require
from halolith.files import is_url
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.verdict import NOT_CHECKED, Verdict

JobId = Annotated[str, Argument(metavar="JOB", help="The job's id.")]


def list_jobs(connection: flags.Connection, job_dir: flags.JobDir = None, as_json: flags.Json = False) -> None:
    """List the jobs, newest first."""
    with _client(connection, job_dir) as client:
        found = client.jobs()
    if as_json:
        print_json({"jobs": [plain(job) for job in found]})
    else:
        _print_jobs(found)


def get(job: JobId, connection: flags.Connection, job_dir: flags.JobDir = None, as_json: flags.Json = False) -> None:
    """Show one job."""
    with _client(connection, job_dir) as client:
        _print_job(client.job(job), as_json)


def watch(
    job: JobId,
    connection: flags.Connection,
    job_dir: flags.JobDir = None,
    strict: Strict = False,
    as_json: flags.Json = False,
) -> None:
    """Follow a job to its end. Fails if the job does."""
    with _client(connection, job_dir) as client, progress_bar() as on_progress:
        ended = client.wait(job, on_progress)
    _print_job(ended, as_json, strict)


def cancel(job: JobId, connection: flags.Connection, job_dir: flags.JobDir = None, as_json: flags.Json = False) -> None:
    """Stop a job. Its finished tiles are kept."""
    with _client(connection, job_dir) as client:
        _print_job(client.cancel(job), as_json)


def delete(job: JobId, connection: flags.Connection, job_dir: flags.JobDir = None) -> None:
    """Stop a job, and remove its record and its mask."""
    with _client(connection, job_dir) as client:
        client.delete(job)
    print(f"deleted {job}")


def download(
    job: JobId,
    output: Annotated[Path, Option("--output", "-o", help="The mask file.")],
    connection: flags.Connection,
    job_dir: flags.JobDir = None,
) -> None:
    """Fetch the mask of a job that succeeded."""
    with _client(connection, job_dir) as client:
        client.download(job, output)
        print(f"wrote {output}")
        end_with_job(client.job(job))


COMMANDS: dict[str, Callable[..., None]] = {
    "list": list_jobs,
    "get": get,
    "watch": watch,
    "cancel": cancel,
    "delete": delete,
    "download": download,
}


def _client(connection: flags.Connection, job_dir: str | None) -> Client:
    require(connection.server or job_dir, "", "say where the jobs are: give --server or --job-dir")
    require(not job_dir or is_url(job_dir) or Path(job_dir).is_dir(), "", f"there is no job folder {job_dir}")
    return connection.client(job_dir=job_dir)


def _print_job(job: pb.Job, as_json: bool, strict: bool = False) -> None:
    if as_json:
        print_json(plain(job))
    else:
        _print_jobs([job])
        if job.HasField("error"):
            print(job.error.message)
        if job.missing_shards:
            print(f"shards still missing: {ranges(job.missing_shards)}")
    end_with_job(job, strict, as_json)


def _print_jobs(jobs: Iterable[pb.Job]) -> None:
    rows = (
        (
            job.job_id,
            plain(job)["state"],
            job.spec.model.name,
            f"{tiles_done(job)}/{job.tiles_total}",
            f"{job.progress.step} {job.progress.done}/{job.progress.total}" if job.HasField("progress") else "",
            f"{job.create_time.ToDatetime():%F %T}",
            *_judged(job),
        )
        for job in jobs
    )
    print_table(("job", "state", "model", "tiles", "step", "created (UTC)", "defects", "verdict"), rows)


def _judged(job: pb.Job) -> tuple[object, str]:
    if not job.HasField("verification"):
        return NOT_CHECKED, ""
    verdict = Verdict(job.verification)
    return verdict.defects, verdict.word
