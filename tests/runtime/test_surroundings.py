"""Where the services meet cgroups, proxies, object stores and torch's allocator."""

import gc
import hashlib
import io
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import grpc
import pytest
import torch

import halolith
from halolith import Options
from halolith.errors import HalolithError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.inference.workers import _Item, _run_batch
from halolith_services.runtime import machine
from halolith_services.tiling.storage.store import Store
from halolith_services.tiling.tiles import parallel
from tests.support import small_tile

LIMITED = {
    "version 2, nested": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        "sys/fs/cgroup/slurm/job_7/cpu.max": "150000 100000",
        "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000",
        "sys/fs/cgroup/slurm/job_7/memory.max": "1000000",
    },
    "version 1, in a container": {
        "proc/self/cgroup": "4:cpu,cpuacct:/kubepods/pod1\n9:memory:/kubepods/pod1",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "200000",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000000",
    },
    "version 1, nested": {
        "proc/self/cgroup": "4:cpu:/lsf/job\n9:memory:/lsf/job",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/cpu/lsf/job/cpu.cfs_quota_us": "200000",
        "sys/fs/cgroup/cpu/lsf/job/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/memory/lsf/memory.limit_in_bytes": "1000000",
    },
}


@pytest.mark.parametrize("kind", LIMITED)
def test_a_cgroups_limits_count_on_a_large_machine(tmp_path, monkeypatch, kind):
    for name, text in LIMITED[kind].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.usable_cores(), machine.usable_memory_bytes()) == (2, 1_000_000)


def test_a_watch_is_never_silent_for_long(client, sample, monkeypatch):
    monkeypatch.setattr(parallel, "HEARTBEAT_S", 0.02)
    job = client.submit(sample, Options(node="7nm", settings={"iterations": 20_000}))
    responses = client.stub.WatchJob(pb.WatchJobRequest(job_id=job.job_id), timeout=30)
    states = [next(responses).job for _ in range(8)]
    client.cancel(job.job_id)
    assert states[-1] == states[-2]


def test_a_stream_that_a_proxy_resets_is_opened_again_and_the_job_goes_on(tmp_path, sample, channel):
    resets = [1]

    class Proxy(grpc.GenericRpcHandler):
        def service(self, details):
            def relay(requests, context):
                if details.method.endswith("WatchJob") and resets:
                    resets.pop()
                    context.abort(grpc.StatusCode.INTERNAL, "Received RST_STREAM with error code 2")
                yield from channel.stream_stream(details.method)(requests)

            return grpc.stream_stream_rpc_method_handler(relay)

    proxy = grpc.server(ThreadPoolExecutor(4), [Proxy()])
    port = proxy.add_insecure_port("127.0.0.1:0")
    proxy.start()
    with halolith.Client(f"127.0.0.1:{port}") as client:
        result = client.optimize(sample, tmp_path / "mask.gds", Options(model="dummy-identity", verify=False))
    proxy.stop(0).wait()
    assert result.job.mask.polygons and not resets


def test_a_batch_that_runs_out_of_memory_lets_go_of_it_before_its_tiles_are_tried_alone():
    held = []

    def work(tiles):
        assert not any(earlier() is not None for earlier in held)
        tensor = torch.zeros(4)
        held.append(weakref.ref(tensor))
        return torch.empty(1 << 60, dtype=torch.uint8) if len(tiles) > 1 or tiles[0].halo_px else ["mask"]

    small, large = (_Item(small_tile(halo_px=halo), work, "kind") for halo in (0, 1))
    gc.disable()
    try:
        (thread := threading.Thread(target=_run_batch, args=[[small, large]])).start()
        thread.join()
    finally:
        gc.enable()
    assert small.result.result() == "mask"
    with pytest.raises(HalolithError, match="use smaller tiles"):
        large.result.result()


def test_on_s3_a_layout_is_written_once_a_failed_write_leaves_nothing_and_a_sweep_only_lists(bucket, monkeypatch):
    root, filesystem, _, _ = bucket
    store, calls = Store(f"{root}/own"), []
    call = type(store._fs)._call_s3
    store.put_layout(hashlib.sha256(b"layout").hexdigest(), io.BytesIO(b"layout"))

    def cut_short(opener):
        with opener() as file:
            file.write(b"half")
            raise OSError("the source failed")

    with pytest.raises(OSError, match="source failed"):
        store.write_with(f"jobs/{'0' * 16}/mask", cut_short)
    gc.collect()
    assert not filesystem.exists(f"{root}/own/jobs/{'0' * 16}/mask")

    for number in range(5):
        store.put(f"pieces/00/{number:064}", b"piece")
    monkeypatch.setattr(
        type(store._fs), "_call_s3", lambda self, method, *a, **k: calls.append(method) or call(self, method, *a, **k)
    )
    store.put_layout(hashlib.sha256(b"layout").hexdigest(), io.BytesIO(b"layout"))
    store.sweep(datetime.now(UTC) - timedelta(days=1), ())
    assert "put_object" not in calls and calls.count("head_object") <= 1
    store.sweep(datetime.now(UTC) + timedelta(days=1), ())
    assert filesystem.find(f"{root}/own") == ["fab/own/halolith.json"]
