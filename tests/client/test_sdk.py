import asyncio
import threading

import pytest

import halolith
from halolith import AsyncClient, Options
from halolith.calls import session
from halolith.errors import DeadlineError, NotFoundError, UnavailableError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.launch import Config, serving
from tests.support import free_address, wait_until

IDENTITY = Options(model="dummy-identity", tile_size=64, halo=8)


def test_asyncio_runs_jobs_side_by_side_with_progress_and_typed_errors(address, client, sample, tmp_path):
    async def main():
        async with AsyncClient(address) as own:
            results = await asyncio.gather(
                *(own.optimize(sample, tmp_path / f"{i}.gds", IDENTITY, seen.append) for i in range(3))
            )
            ended = await own.wait((await own.submit(sample, IDENTITY)).job_id)
            with pytest.raises(NotFoundError):
                await own.job("0" * 16)
        return {job.mask.sha256 for job in (ended, *(result.job for result in results))}

    seen = []
    assert asyncio.run(main()) == {client.optimize(sample, tmp_path / "mask.gds", IDENTITY).job.mask.sha256}
    assert sum(job.state == pb.JOB_STATE_SUCCEEDED for job in seen) == 3


def test_cancelling_the_task_cancels_the_job(address, sample, tmp_path):
    async def main():
        seen, endless = asyncio.Queue(), Options(node="7nm", settings={"iterations": 20_000})
        async with AsyncClient(address) as client:
            task = asyncio.create_task(client.optimize(sample, tmp_path / "mask.gds", endless, seen.put_nowait))
            job = await seen.get()
            task.cancel()
            await asyncio.wait([task])
            return (await client.job(job.job_id)).state

    assert asyncio.run(main()) == pb.JOB_STATE_CANCELLED
    assert not list(tmp_path.iterdir())


def test_a_call_past_its_deadline_says_so(address, sample):
    with halolith.Client(address, timeout_s=1e-6) as client, pytest.raises(DeadlineError):
        client.evaluate(sample, sample)


def test_a_call_is_tried_again_until_the_server_is_there(monkeypatch):
    address, pause = free_address(), halolith.client.time.sleep
    late, waits = serving("all", address, Config(grace_s=0, models=("dummy-identity",))), []

    def sleep(seconds):
        waits.append(seconds)
        if len(waits) == 1:
            late.__enter__()
        pause(seconds)

    monkeypatch.setattr(halolith.client.time, "sleep", sleep)
    with halolith.Client(address, retries=8) as client:
        assert client.jobs() == []
    late.__exit__(None, None, None)
    assert waits == sorted(waits) != []


def test_an_upload_that_fails_before_its_file_is_read_logs_nothing(sample, tmp_path, monkeypatch, caplog):
    failed, readers, chunks = threading.Event(), [], session.file_chunks

    def late(file):
        readers.append(threading.current_thread())
        failed.wait(60)
        yield from chunks(file)

    monkeypatch.setattr(session, "file_chunks", late)
    with halolith.Client(f"unix:{tmp_path}/nobody", retries=0) as client, pytest.raises(UnavailableError):
        client.upload(sample)
    failed.set()
    wait_until(lambda: readers and not readers[0].is_alive())
    assert caplog.text == ""
