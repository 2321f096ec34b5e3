import gzip
import shutil
import threading
import time
from contextlib import ExitStack
from dataclasses import replace

import pytest

import halolith
from halolith import Options
from halolith.errors import BusyError, CancelledError, HalolithError, InputError, NotFoundError, NotReadyError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.inference.models.dummies import Identity
from halolith_services.launch import Config, serving
from halolith_services.runtime.limits import Limits
from tests.support import ROOT, SAMPLE, region_of, rule_violations, scattered_boxes, wait_until, write_layout

QUICK = Options(node="7nm", model="dummy-identity", tile_size=64, halo=16)
ENDLESS = Options(node="7nm", settings={"iterations": 20_000})
BOXES = scattered_boxes(150, 3000)


@pytest.fixture
def wires(tmp_path):
    return write_layout(tmp_path / "wires.gds", BOXES)


def run_in(folder, layout, output, options=QUICK):
    with halolith.Client(job_dir=folder) as client:
        return client.optimize(layout, output, options).job


def test_a_stitched_mask_is_as_good_as_an_untiled_one(client, tmp_path):
    boxes = [
        (x + 37 * row % 200, 170 * row, x + 37 * row % 200 + 300, 170 * row + 80)
        for row in range(11)
        for x in range(0, 1500, 450)
    ]
    layout, scores = write_layout(tmp_path / "wires.gds", boxes), []
    for size in (512, 128):
        client.optimize(layout, tmp_path / "mask.gds", Options(node="7nm", tile_size=size))
        scores.append(client.evaluate(layout, tmp_path / "mask.gds", Options(node="7nm")).metrics)
        assert rule_violations(region_of(tmp_path / "mask.gds"), 20) == 0
    assert scores[1].l2_nm2 == pytest.approx(scores[0].l2_nm2, rel=0.05)
    assert scores[1].pvb_nm2 == pytest.approx(scores[0].pvb_nm2, rel=0.02)
    assert [one.printed_assists + one.epe_violations for one in scores] == [0, 0]


def test_empty_windows_are_skipped_and_equal_ones_solved_once(tmp_path):
    boxes = [(2048 * i + 200, 2048 * j + 200, 2048 * i + 300, 2048 * j + 300) for i in range(4) for j in range(4)]
    job = run_in(None, write_layout(tmp_path / "array.gds", boxes), tmp_path / "mask.gds")
    assert (job.tiles_total, job.tiles_empty, job.tiles_solved, job.tiles_reused) == (169, 153, 9, 7)
    assert region_of(tmp_path / "mask.gds").count() == 16


@pytest.mark.parametrize("url", ["{}/jobs", "memory://{}"])
def test_running_again_solves_nothing_and_a_small_edit_only_its_tiles(wires, tmp_path, url):
    folder = url.format(tmp_path)
    first, again = (run_in(folder, wires, tmp_path / "mask.gds") for _ in range(2))
    assert (first.tiles_solved, again.tiles_solved, again.mask.sha256) == (36, 0, first.mask.sha256)
    edited = write_layout(tmp_path / "edited.gds", [*BOXES, (1500, 1520, 1560, 1580)])
    rerun = run_in(folder, edited, tmp_path / "mask.gds")
    assert 1 <= rerun.tiles_solved <= 4
    assert rerun.mask.sha256 == run_in(None, edited, tmp_path / "fresh.gds").mask.sha256


def test_changed_settings_never_reuse_a_tile(sample, tmp_path):
    base = Options(node="7nm", model="rule-based-opc")
    changes = [
        {},
        {"settings": {"serif_nm": 16}},
        {"mrc_nm": 24},
        {"writer": "vsb"},
        {"model": "dummy-identity"},
        {"node": "45nm", "halo": 56},
    ]
    assert [run_in(tmp_path, sample, tmp_path / "m.gds", replace(base, **one)).tiles_reused for one in changes] == [
        0
    ] * 6
    same = replace(base, settings={"serif_nm": "16.0"})
    assert run_in(tmp_path, sample, tmp_path / "m.gds", same).tiles_reused == 1


def test_a_damaged_tile_is_solved_again(wires, tmp_path):
    first = run_in(tmp_path, wires, tmp_path / "mask.gds")
    cut, flipped, swapped, other, *_ = sorted(tmp_path.glob("tiles/*/*"))
    cut.write_bytes(cut.read_bytes()[:50])
    flipped.write_bytes(flipped.read_bytes()[:-1] + b"!")
    swapped.write_bytes(other.read_bytes())
    again = run_in(tmp_path, wires, tmp_path / "mask.gds")
    assert (again.tiles_solved, again.mask.sha256) == (3, first.mask.sha256)


def test_a_damaged_mask_is_never_handed_over(sample, tmp_path):
    job = run_in(tmp_path, sample, tmp_path / "mask.gds")
    (tmp_path / "jobs" / job.job_id / "mask").write_bytes(b"half")
    with halolith.Client(job_dir=tmp_path) as client, pytest.raises(HalolithError, match="damaged"):
        client.download(job.job_id, tmp_path / "again.gds")
    assert not (tmp_path / "again.gds").exists()


def test_a_version_1_job_folder_still_opens_whole(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/jobs-v1", tmp_path / "jobs")
    with halolith.Client(job_dir=folder) as client:
        (job,) = client.jobs()
        client.download(job.job_id, tmp_path / "mask.gds.gz")
        again = client.optimize(next(folder.glob("layouts/*")), tmp_path / "again.gds", QUICK).job
    (tmp_path / "mask.gds").write_bytes(gzip.decompress((tmp_path / "mask.gds.gz").read_bytes()))
    assert (region_of(tmp_path / "mask.gds") ^ region_of(tmp_path / "again.gds")).is_empty()
    assert (again.tiles_solved, again.tiles_reused) == (job.tiles_solved, 0)  # other code made those tiles


def test_an_earlier_verdict_says_what_it_left_out_and_is_not_reused(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/jobs-v1-verified", tmp_path / "jobs")
    with halolith.Client(job_dir=folder) as client:
        (listed,) = client.jobs()
        then = client.job(listed.job_id).verification
        client.download(listed.job_id, tmp_path / "mask.gds")
        options = Options(node="7nm", model="dummy-identity")
        now = client.optimize(next(folder.glob("layouts/*")), tmp_path / "again.gds", options).verdict.metrics
    assert then.passed and "edges and pinches not checked" in then.headline and "pinches" in then.not_checked
    assert then.epe_violations and now.misplaced_edges and not now.passed


def test_a_job_and_a_batch_run_of_the_last_release_list_and_download(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/batch-v1", tmp_path / "jobs")
    with halolith.Client(job_dir=folder) as client:
        batch, served = client.jobs()
        client.download(batch.job_id, tmp_path / "batch.oas")
        client.download(served.job_id, tmp_path / "served.gds")
    assert (batch.batch_id, batch.state, batch.tiles_solved) == (batch.job_id, pb.JOB_STATE_SUCCEEDED, 2)
    assert batch.verification.epe_sites == served.verification.epe_sites > 0
    assert (region_of(tmp_path / "batch.oas") ^ region_of(tmp_path / "served.gds")).is_empty()


def test_an_unfinished_batch_run_of_the_last_release_is_finished_by_its_missing_shard(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/batch-v1-unfinished", tmp_path / "jobs")
    layout, options = next(folder.glob("layouts/*")), Options(node="7nm", model="rule-based-opc", tile_size=64, halo=24)
    with halolith.Client(job_dir=folder) as client:
        (begun,) = client.jobs()
        assert (begun.state, list(begun.missing_shards)) == (pb.JOB_STATE_RUNNING, [1])
        client.wait(client.submit(layout, options, shard=pb.Shard(index=1, count=2)).job_id)
        assert {job.state for job in client.jobs()} == {pb.JOB_STATE_SUCCEEDED}
        client.download(begun.job_id, tmp_path / "mask.gds")
    assert (tmp_path / "mask.gds").read_bytes() == run_to_bytes(layout, tmp_path / "fresh.gds", options)


def run_to_bytes(layout, output, options):
    run_in(None, layout, output, options)
    return output.read_bytes()


def test_a_folder_from_a_later_release_is_refused(tmp_path):
    (tmp_path / "halolith.json").write_text('{"format": "halolith-jobs", "version": 2}')
    with pytest.raises(InputError, match="upgrade"):
        halolith.Client(job_dir=tmp_path)


def test_one_request_id_makes_one_job(client, sample):
    first, second = (client.submit(sample, QUICK, request_id="once") for _ in range(2))
    client.wait(first.job_id)
    assert first.job_id == second.job_id == client.submit(sample, QUICK, request_id="once").job_id
    with pytest.raises(InputError, match="another spec"):
        client.submit(sample, replace(QUICK, halo=8), request_id="once")


def test_jobs_are_listed_cancelled_and_deleted(sample, tmp_path):
    with halolith.Client() as client:
        done, endless = client.wait(client.submit(sample, QUICK).job_id), client.submit(sample, ENDLESS)
        assert [job.job_id for job in client.jobs()] == [endless.job_id, done.job_id]
        page = client.stub.ListJobs(pb.ListJobsRequest(page_size=1))
        last = client.stub.ListJobs(pb.ListJobsRequest(page_size=1, page_token=page.next_page_token))
        assert (last.jobs[0].job_id, last.next_page_token) == (done.job_id, "")

        with pytest.raises(NotReadyError):
            client.download(endless.job_id, tmp_path / "partial.gds")
        assert client.cancel(endless.job_id).state == pb.JOB_STATE_CANCELLED
        assert client.cancel(done.job_id).state == pb.JOB_STATE_SUCCEEDED
        with pytest.raises(CancelledError):
            client.wait(endless.job_id)
        client.delete(done.job_id)
        with pytest.raises(NotFoundError):
            client.job(done.job_id)


def test_a_tile_that_keeps_failing_fails_the_job_and_is_named(client, sample, tmp_path):
    with pytest.raises(HalolithError, match=r"tile at row 0, column 0 \(-0\.\d+,.* µm\): dummy-failing always fails"):
        client.optimize(sample, tmp_path / "mask.gds", Options(model="dummy-failing"))
    assert not list(tmp_path.iterdir())


def test_a_tile_that_fails_once_is_tried_again(wires, tmp_path, monkeypatch):
    faults = [RuntimeError("a passing fault")]
    monkeypatch.setattr(Identity, "predict", lambda self, tile, _: tile.target if not faults else faults.pop().missing)
    assert run_in(None, wires, tmp_path / "mask.gds").tiles_solved == 36


def test_a_full_queue_says_busy(sample):
    with (
        serving("all", "127.0.0.1:0", Config(Limits(queued_jobs=1), grace_s=0, models=("multiscale-ilt",))) as address,
        halolith.Client(address, retries=0) as client,
    ):
        jobs = [client.submit(sample, ENDLESS) for _ in range(5)]
        with pytest.raises(BusyError, match="busy"):
            client.submit(sample, ENDLESS)
        assert client.cancel(jobs[-1].job_id).state == pb.JOB_STATE_CANCELLED
        assert client.submit(sample, ENDLESS).state == pb.JOB_STATE_QUEUED


def test_old_jobs_tiles_and_layouts_expire(tmp_path):
    run_in(tmp_path / "jobs", write_layout(tmp_path / "a.gds", SAMPLE), tmp_path / "mask.gds")

    def kept():
        return [path.name for path in (tmp_path / "jobs").rglob("*") if path.is_file()]

    with serving("tiling", "127.0.0.1:0", Config(data_dir=str(tmp_path / "jobs"), halo="127.0.0.1:1", keep_days=1e-9)):
        assert wait_until(lambda: kept() == ["halolith.json"])


def test_replicas_share_a_job_and_the_slow_one_gets_less(wires, tmp_path, monkeypatch):
    calls = {}

    def predict(model, tile, settings):
        mine = calls.setdefault(id(model), [])
        mine.append(tile)
        if mine is next(iter(calls.values())):  # the first replica holds its tile until the other has done the rest
            wait_until(lambda: sum(map(len, calls.values())) == 36)
        return tile.target

    monkeypatch.setattr(Identity, "predict", predict)
    with ExitStack() as stack:

        def start(role, **fields):
            return stack.enter_context(serving(role, "127.0.0.1:0", Config(grace_s=0, **fields)))

        replicas = tuple(start("inference", models=("dummy-identity",), workers=1) for _ in range(2))
        other_model = start("inference", models=("dummy-failing",))
        tiler = start("tiling", halo=start("halo"), inference=(other_model, *replicas))
        stack.enter_context(halolith.Client(tiler)).optimize(wires, tmp_path / "mask.gds", QUICK)
    assert [len(tiles) for tiles in calls.values()] == [1, 35]


def test_waiting_tiles_of_one_shape_are_batched(wires, tmp_path, monkeypatch):
    sizes, lock = [], threading.Lock()

    def predict_batch(model, tiles, settings):
        with lock:
            sizes.append(len(tiles))
            time.sleep(0.05)
        assert len({tile.target.shape for tile in tiles}) == 1
        return [tile.target for tile in tiles]

    expected = run_in(None, wires, tmp_path / "alone.gds").mask.sha256
    monkeypatch.setattr(Identity, "predict_batch", predict_batch)
    config = Config(grace_s=0, models=("dummy-identity",), workers=1, batch_size=4)
    with serving("all", "127.0.0.1:0", config) as address, halolith.Client(address) as client:
        assert client.optimize(wires, tmp_path / "mask.gds", QUICK).job.mask.sha256 == expected
    assert sum(sizes) == 36
    assert 1 < max(sizes) <= 4
