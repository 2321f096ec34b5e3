import json
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

import halolith
from halolith import Options
from halolith.contract.channel import open_channel
from halolith_services.inference.models.dummies import Identity
from halolith_services.launch import Config, serving
from tests.support import free_address, server, wait_until


def scraped(address):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


def test_metrics_count_the_work_and_logs_carry_the_job_id_across_services(sample, tmp_path):
    at = {role: free_address() for role in ("halo", "inference", "tiling")}
    with ExitStack() as stack:

        def start(role, *flags):
            log = stack.enter_context((tmp_path / f"{role}.log").open("w"))
            return stack.enter_context(server(role, "--metrics-listen", at[role], *flags, stderr=log)).address

        inference = start("inference", "--model", "dummy-identity", "--model", "dummy-failing")
        client = stack.enter_context(
            halolith.Client(start("tiling", "--halo", start("halo"), "--inference", inference))
        )
        job, _ = (client.optimize(sample, tmp_path / "m.gds", Options(model="dummy-identity")).job for _ in range(2))
        with pytest.raises(halolith.HalolithError):
            client.optimize(sample, tmp_path / "m.gds", Options(model="dummy-failing"))
        tiler, solver = scraped(at["tiling"]), scraped(at["inference"])

    assert tiler["halolith_tiles_total", "solved"] == tiler["halolith_tiles_total", "reused"] == 1
    assert tiler["halolith_retries_total", "INTERNAL"] == tiler["halolith_jobs_ended_total", "succeeded"] == 2
    assert tiler["halolith_cache_lookups_total", "layouts", "miss"] == 1
    assert tiler["halolith_cache_lookups_total", "layouts", "hit"] >= 2
    assert tiler["halolith_jobs_in_hand",] == solver["halolith_tiles_in_hand",] == 0
    assert solver["halolith_call_seconds_count", "CorrectTile", "OK"] == 1
    for role in at:
        lines = [json.loads(line) for line in (tmp_path / f"{role}.log").read_text().splitlines()]
        assert {line["service"] for line in lines} == {role}
        assert job.job_id in {line.get("job_id") for line in lines}


def test_a_server_is_ready_only_once_its_model_is_loaded(monkeypatch):
    loaded, probed = threading.Event(), free_address()
    monkeypatch.setattr(Identity, "setup", lambda *_: loaded.wait(60))
    config = Config(models=("dummy-identity",), health_listen=probed)

    def status():
        try:
            return health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
        except grpc.RpcError:
            return None

    with ExitStack() as stack, ThreadPoolExecutor() as pool, open_channel(probed) as channel:
        starting = pool.submit(stack.enter_context, serving("inference", "127.0.0.1:0", config))
        assert wait_until(status) == health_pb2.HealthCheckResponse.NOT_SERVING
        loaded.set()
        starting.result()
        assert status() == health_pb2.HealthCheckResponse.SERVING
