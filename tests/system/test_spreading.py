"""The mask does not depend on who made it."""

import signal
import threading
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

import halolith
from halolith import Options
from halolith.cli.output import tiles_done
from halolith.v1 import tiling_pb2 as pb
from halolith_services.inference.models.dummies import Identity
from halolith_services.launch import Config, serving
from halolith_services.tiling.calls import replicas
from halolith_services.tiling.running import workers
from halolith_services.tiling.running.shard import Shard
from tests.support import run, scattered_boxes, server, wait_until, write_array, write_layout

OPTIONS = Options(node="7nm", model="rule-based-opc", tile_size=96, halo=24)
QUICK = replace(OPTIONS, model="dummy-identity", verify=False)


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    """Wires that do not repeat, beside an array that does."""
    wires = [(x, y + 900, right, top + 900) for x, y, right, top in scattered_boxes(50, 1500)]
    return write_array(
        tmp_path_factory.mktemp("spreading") / "in.gds", [(0, 0, 150, 80)], 16, 2, (244, 170), True, wires
    )


@pytest.fixture(scope="module")
def embedded(client, layout):
    job = client.optimize(layout, layout.with_name("embedded.gds"), OPTIONS).job
    assert job.tiles_total >= 20 and job.mask.cells
    return job


def shard_of(folder, layout, index, count, options=OPTIONS):
    with halolith.Client(job_dir=folder) as client:
        return client.wait(client.submit(layout, options, shard=pb.Shard(index=index, count=count)).job_id)


@pytest.mark.parametrize("count", [1, 3, 8])
def test_shards_in_any_order_give_the_same_bytes_and_none_waits(layout, embedded, tmp_path, count):
    order = np.random.default_rng(count).permutation(count).tolist()
    *earlier, last = (shard_of(tmp_path, layout, index, count) for index in order)
    assert [list(job.missing_shards) for job in earlier] == [sorted(order[done:]) for done in range(1, count)]
    assert (last.mask.sha256, last.verification.epe_sites) == (embedded.mask.sha256, embedded.verification.epe_sites)
    assert sum(job.tiles_total for job in (*earlier, last)) == embedded.tiles_total


def test_a_shard_that_dies_after_solving_leaves_no_job_and_goes_on(layout, embedded, tmp_path, monkeypatch):
    shard_of(tmp_path, layout, 1, 2)
    reached = threading.Event()
    with monkeypatch.context() as patch, halolith.Client(job_dir=tmp_path) as client:
        patch.setattr(Shard, "finish", lambda self: reached.set() or self._executor.cancellation.check(after_s=60))
        client.submit(layout, OPTIONS, shard=pb.Shard(index=0, count=2))
        assert reached.wait(60)
    with halolith.Client(job_dir=tmp_path) as client:
        (batch,) = (job for job in client.jobs() if job.state != pb.JOB_STATE_SUCCEEDED)
    assert (batch.job_id, list(batch.missing_shards), tiles_done(batch)) == (batch.batch_id, [0], batch.tiles_total)
    assert "shards 1/2" in run("jobs", "list", "--job-dir", tmp_path).stdout
    assert shard_of(tmp_path, layout, 0, 2).mask.sha256 == embedded.mask.sha256
    with halolith.Client(job_dir=tmp_path) as client:
        client.download(batch.job_id, tmp_path / "mask.gds")


def test_a_shard_makes_again_what_another_left_damaged(layout, tmp_path):
    expected = shard_of(tmp_path / "sound", layout, 0, 1, QUICK).mask.sha256
    shard_of(tmp_path, layout, 0, 2, QUICK)
    for path in (*tmp_path.glob("tiles/*/*"), *tmp_path.glob("pieces/*/*")):
        path.write_bytes(b"lost")
    assert shard_of(tmp_path, layout, 1, 2, QUICK).mask.sha256 == expected


def test_a_finished_shard_does_nothing_again(layout, tmp_path):
    command = ["shard", layout, "-o", tmp_path / "mask.gds.gz", "--job-dir", tmp_path, "--count", 3, *QUICK.flags()]
    shard_of(tmp_path, layout, 1, 3, QUICK)
    assert "shards still missing: 2" in run(*command, "--index", 0).stdout
    assert "wrote" in run(*command, "--index", 2, "--workers", 1).stdout
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "mask.gds.gz", *tmp_path.glob("pieces/*/*"))}
    assert "already written" in run(*command, "--index", 0).stdout
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())


def test_helper_processes_give_the_same_bytes(layout, embedded, tmp_path, monkeypatch):
    asked, ask = [], workers._ask
    monkeypatch.setattr(workers, "_PIXELS_FOR_A_HELPER", 1)
    monkeypatch.setattr(workers, "_ask", lambda *arguments: asked.append(arguments[1].product.stage) or ask(*arguments))
    with halolith.Client(workers=2) as client:
        wait_until(lambda: client.optimize(layout, None, replace(QUICK, halo=len(client.jobs()))) and asked)
        result = client.optimize(layout, tmp_path / "mask.gds", OPTIONS)
        client.evaluate(layout, result, OPTIONS)
    assert result.job.mask.sha256 == embedded.mask.sha256
    assert {"tracing", "verifying", "scoring"} <= set(asked)


@pytest.mark.parametrize("count", [1, 3])
def test_tiler_workers_give_the_same_bytes_though_one_is_killed(address, layout, embedded, tmp_path, count):
    shared = {"data_dir": str(tmp_path), "halo": address, "inference": (address,), "grace_s": 0, "workers": 1}
    with ExitStack() as stack:
        addresses = [
            stack.enter_context(serving("worker", "127.0.0.1:0", Config(**shared))) for _ in range(min(count, 2))
        ]
        if count > 1:
            flags = ("--data-dir", tmp_path, "--halo", address, "--inference", address, "--workers", 1)
            addresses.append((doomed := stack.enter_context(server("worker", *flags))).address)
        tiler = stack.enter_context(serving("tiling", "127.0.0.1:0", Config(**shared, tiling_workers=tuple(addresses))))
        client = stack.enter_context(halolith.Client(tiler))
        job = client.submit(layout, OPTIONS)
        if count > 1:
            wait_until(lambda: client.job(job.job_id).progress.step)
            doomed.kill()
        job = client.wait(job.job_id)
    assert (job.mask.sha256, job.verification.epe_sites) == (embedded.mask.sha256, embedded.verification.epe_sites)


def test_a_tile_is_moved_off_a_replica_that_has_stopped_and_the_watcher_is_told(address, layout, tmp_path):
    with (
        server("inference", "--model", "dummy-identity") as hung,
        serving("tiling", "127.0.0.1:0", Config(halo=address, inference=(address, hung.address), grace_s=0)) as tiler,
        halolith.Client(tiler) as client,
    ):
        client.catalogue()
        hung.send_signal(signal.SIGSTOP)
        try:
            job = client.optimize(layout, tmp_path / "mask.gds", QUICK).job
        finally:
            hung.kill()
    assert any(hung.address in text and "has not answered" in text for text in job.notices)


def test_a_tile_is_moved_off_a_model_that_is_stuck_though_its_server_answers(address, tmp_path, monkeypatch):
    stuck = []

    def predict(model, tile, settings):
        if not stuck:
            stuck.append(tile)
            tile.cancelled.wait(60)
        return tile.target

    monkeypatch.setattr(Identity, "predict", predict)
    monkeypatch.setattr(replicas, "_STALL_S", 0.1)
    with (
        serving("inference", "127.0.0.1:0", Config(models=("dummy-identity",), grace_s=0)) as other,
        serving("tiling", "127.0.0.1:0", Config(halo=address, inference=(address, other), grace_s=0)) as tiler,
        halolith.Client(tiler) as client,
    ):
        job = client.optimize(write_layout(tmp_path / "in.gds", scattered_boxes(30, 1500)), None, QUICK).job
    assert stuck[0].cancelled.is_set()
    assert any("far longer" in text for text in job.notices)
