"""Real processes, really killed. Each finished mask must equal that of an undisturbed run."""

import os
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest

import halolith
from halolith import Options
from halolith.errors import BusyError, HalolithError
from halolith.v1 import tiling_pb2 as pb
from tests.support import HALOLITH, run, scattered_boxes, server, wait_until, write_layout

OPTIONS = Options(node="7nm", tile_size=120, settings={"effort": "fast"})
FLAGS = ["--node", "7nm", "--tile-size", "120", "--set", "effort=fast"]
INFERENCE = ["--model", "multiscale-ilt", "--workers", 1]
TILES = 9


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("failures") / "wires.gds", scattered_boxes(90, 2800))


@pytest.fixture(scope="module")
def undisturbed(client, layout):
    result = client.optimize(layout, layout.with_name("undisturbed.gds"), OPTIONS)
    assert result.job.tiles_solved == TILES
    return result.path.read_bytes()


@pytest.fixture(scope="module")
def backends(undisturbed):
    with server("halo") as halo, server("inference", *INFERENCE) as inference:
        yield ["--halo", halo.address, "--inference", inference.address]


def stored(folder):
    """When each finished tile was written."""
    return {path: path.stat().st_mtime_ns for path in folder.glob("tiles/*/[!.]*")}


def part_way(folder):
    wait_until(lambda: len(stored(folder)) >= 3)
    tiles = stored(folder)
    assert len(tiles) < TILES
    return tiles


def finished(client, job_id, folder):
    client.wait(job_id)
    client.download(job_id, folder / "mask.gds")
    return (folder / "mask.gds").read_bytes()


def test_three_server_processes_give_the_embedded_mask(backends, layout, undisturbed, tmp_path):
    with server("tiling", *backends) as tiler:
        run("optimize", layout, "-o", tmp_path / "mask.gds", *FLAGS, "--server", tiler.address)
    assert (tmp_path / "mask.gds").read_bytes() == undisturbed
    assert tiler.returncode == 0


def test_a_killed_inference_server_is_replaced_by_another(backends, layout, undisturbed, tmp_path):
    with (
        server("inference", *INFERENCE) as doomed,
        server("tiling", *backends, "--inference", doomed.address, "--data-dir", tmp_path) as tiler,
        halolith.Client(tiler.address) as client,
    ):
        job = client.submit(layout, OPTIONS)
        early = part_way(tmp_path)
        doomed.kill()
        assert finished(client, job.job_id, tmp_path) == undisturbed
    assert early.items() <= stored(tmp_path).items()


def test_a_job_waits_for_its_only_inference_server_to_come_back(backends, layout, undisturbed, tmp_path):
    with (
        server("inference", *INFERENCE) as doomed,
        server("tiling", *backends[:2], "--inference", doomed.address, "--data-dir", tmp_path) as tiler,
        halolith.Client(tiler.address) as client,
    ):
        job = client.submit(layout, OPTIONS)
        part_way(tmp_path)
        doomed.kill()
        doomed.wait()
        with server("inference", *INFERENCE, listen=doomed.address):
            assert finished(client, job.job_id, tmp_path) == undisturbed


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_restarted_tiler_picks_up_its_job_and_the_watcher_reconnects(backends, layout, undisturbed, tmp_path, stop):
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        doomed = stack.enter_context(server("tiling", *backends, "--data-dir", tmp_path))
        client = stack.enter_context(halolith.Client(doomed.address))
        waiting = pool.submit(client.optimize, layout, tmp_path / "mask.gds", OPTIONS)
        early = part_way(tmp_path)
        getattr(doomed, stop)()
        doomed.wait()
        stack.enter_context(server("tiling", *backends, "--data-dir", tmp_path, listen=doomed.address))
        job = waiting.result().job
    assert (tmp_path / "mask.gds").read_bytes() == undisturbed
    assert job.tiles_reused >= len(early)
    assert early.items() <= stored(tmp_path).items()


def test_a_job_outlives_its_client(backends, layout, undisturbed, tmp_path):
    with server("tiling", *backends, "--data-dir", tmp_path) as tiler, halolith.Client(tiler.address) as client:
        command = [*HALOLITH, "optimize", layout, "-o", tmp_path / "never.gds", *FLAGS, "--server", tiler.address]
        with subprocess.Popen(command) as doomed:
            part_way(tmp_path)
            doomed.kill()
        (job,) = client.jobs()
        assert finished(client, job.job_id, tmp_path) == undisturbed
        assert client.job(job.job_id).tiles_solved == TILES
    assert not (tmp_path / "never.gds").exists()


def test_a_killed_command_resumes_and_a_truncated_tile_is_solved_again(layout, undisturbed, tmp_path):
    arguments = ["optimize", layout, "-o", tmp_path / "mask.gds", *FLAGS, "--job-dir", tmp_path]
    with subprocess.Popen([*HALOLITH, *arguments]) as doomed:
        part_way(tmp_path)
        doomed.kill()
    early = stored(tmp_path)
    truncated, _ = early.popitem()
    truncated.write_bytes(truncated.read_bytes()[:-9])
    assert f"{TILES - len(early)} solved, {len(early)} reused" in run(*arguments).stdout
    assert (tmp_path / "mask.gds").read_bytes() == undisturbed


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_fails_the_job_and_loses_no_tile(backends, layout, undisturbed, tmp_path):
    """A file size limit makes the server's writes stop short and fail, as on a full disk, with no need to mount one."""
    with server("tiling", *backends, "--data-dir", tmp_path) as tiler, halolith.Client(tiler.address) as client:
        job = client.submit(layout, OPTIONS)
        part_way(tmp_path)
        roomy = resource.prlimit(tiler.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(tiler.pid, resource.RLIMIT_FSIZE, (100, roomy[1]))
        with pytest.raises(HalolithError, match="storage failed"):
            client.wait(job.job_id)
        assert client.job(job.job_id).state == pb.JOB_STATE_FAILED
        assert not list(tmp_path.rglob("*.partial"))
        early = stored(tmp_path)
        resource.prlimit(tiler.pid, resource.RLIMIT_FSIZE, roomy)
        assert client.optimize(layout, tmp_path / "mask.gds", OPTIONS).job.tiles_reused == len(early)
    assert (tmp_path / "mask.gds").read_bytes() == undisturbed


def test_twenty_clients_at_once_get_the_right_mask_or_busy(backends, client, tmp_path):
    options = replace(OPTIONS, settings={"iterations": 6})
    layouts = [write_layout(tmp_path / f"{seed}.gds", scattered_boxes(5, 700, seed)) for seed in range(20)]
    expected = [client.optimize(path, path.with_suffix(".oas"), options).job.mask.sha256 for path in layouts]

    def one(path):
        with halolith.Client(tiler.address, retries=0) as own:
            try:
                return own.optimize(path, path.with_suffix(".oas"), options).job.mask.sha256
            except BusyError as error:
                return "busy" if "busy" in str(error) else error

    with server("tiling", *backends, "--max-queued-jobs", 4) as tiler, ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(one, layouts))
    assert all(answer in (mask, "busy") for answer, mask in zip(answers, expected, strict=True))
    assert answers.count("busy") <= 12


KILLER = """
import os
from halolith_services.inference.registry import create_model

class Killer(type(create_model("dummy-identity"))):
    'Ends its process.'

    NAME = "killer"

    def predict(self, *arguments):
        os.abort()
"""


def test_a_job_that_killed_a_server_fails_after_the_restart_and_the_server_lives(sample, tmp_path):
    (tmp_path / "killer.py").write_text(KILLER)
    (info := tmp_path / "killer-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: killer\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[halolith.models]\nkiller = killer:Killer\n")
    flags = ["--model", "killer", "--model", "dummy-identity", "--data-dir", tmp_path / "jobs"]
    options = {"command": [sys.executable, "-P", "-m", "halolith"], "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    with server("all", *flags, **options) as doomed, halolith.Client(doomed.address, retries=0) as client:
        with suppress(HalolithError):
            client.submit(sample, Options(model="killer"))
        assert doomed.wait(60) == -signal.SIGABRT
    with server("all", *flags, **options) as again, halolith.Client(again.address) as client:
        with pytest.raises(HalolithError, match="killed a server, and then a process of its own"):
            client.wait(client.jobs()[0].job_id)
        assert client.optimize(
            sample, tmp_path / "m.gds", Options(model="dummy-identity", verify=False)
        ).job.mask.polygons


def test_a_stop_file_cancels_the_job_on_its_server_as_ctrl_c_does(backends, layout, tmp_path):
    with server("tiling", *backends, "--data-dir", tmp_path) as tiler, halolith.Client(tiler.address) as client:
        command = [*HALOLITH, "optimize", layout, "-o", tmp_path / "never.gds", *FLAGS, "--server", tiler.address]
        with subprocess.Popen(command, env=os.environ | {"HALOLITH_STOP_FILE": str(tmp_path / "stop")}) as stopped:
            part_way(tmp_path)
            (tmp_path / "stop").touch()
        assert stopped.returncode == 1 and client.jobs()[0].state == pb.JOB_STATE_CANCELLED
