"""Whatever is deleted or damaged in a job folder, running again gives the same mask and verdict."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import halolith
from halolith import Options
from halolith.errors import LostError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime import keys
from tests.support import scattered_boxes, write_layout

OPTIONS = Options(node="7nm", model="rule-based-opc", tile_size=64, halo=16)


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("damage") / "in.gds", scattered_boxes(40, 1500))


@pytest.fixture(scope="module")
def sound(client, layout):
    return client.optimize(layout, layout.with_name("sound.gds"), OPTIONS)


def damage(folder, random, share):
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    for path in (path for path in files if random.random() < share):
        data = bytearray(path.read_bytes())
        if (way := random.integers(4)) == 0:
            path.unlink()
        elif way == 1 or not data:
            path.write_bytes(data[: len(data) // 2])
        elif way == 2 and path.name != "halolith.json":
            data[random.integers(len(data))] ^= 0x10
            path.write_bytes(data)
        else:
            path.write_bytes(random.bytes(len(data)))


@pytest.mark.parametrize("shards", [0, 3], ids=["served", "batch"])
def test_random_damage_changes_nothing(layout, sound, tmp_path, shards):
    random = np.random.default_rng(shards)
    for share in (0.1, 0.3, 0.6, 1, 0):
        for index in random.permutation(shards).tolist() or [None]:
            with halolith.Client(job_dir=tmp_path / "jobs") as client:
                shard = None if index is None else pb.Shard(index=index, count=shards)
                job = client.wait(client.submit(layout, OPTIONS, shard=shard).job_id)
                if job.HasField("mask"):
                    client.download(job.job_id, tmp_path / "mask.gds")
        assert (tmp_path / "mask.gds").read_bytes() == sound.path.read_bytes()
        assert job.verification == sound.job.verification
        (tmp_path / "mask.gds").unlink()
        damage(tmp_path / "jobs", random, share)


def test_any_one_shard_makes_a_finished_runs_mask_again(layout, sound, tmp_path):
    with halolith.Client(job_dir=tmp_path) as client:
        for index in (0, 1):
            job = client.wait(client.submit(layout, OPTIONS, shard=pb.Shard(index=index, count=2)).job_id)
        for path in (*tmp_path.glob("pieces/*/*"), *tmp_path.glob("shards/*/mask")):
            path.write_bytes(b"lost")
        client.wait(client.submit(layout, OPTIONS, shard=pb.Shard(index=0, count=2)).job_id)
        client.download(job.batch_id, tmp_path / "mask.gds")
    assert (tmp_path / "mask.gds").read_bytes() == sound.path.read_bytes()


def test_a_damaged_layout_is_never_read(layout, tmp_path):
    with halolith.Client(job_dir=tmp_path) as client:
        stored = client.upload(layout)
        (path,) = tmp_path.glob("layouts/*")
        path.write_bytes(path.read_bytes()[:-20] + bytes(20))
        with pytest.raises(LostError, match="upload it again"):
            client._call(lambda: client.stub.PlanJob(pb.PlanJobRequest(spec={"layout": stored})))


def shard_of_four(client, layout, index):
    return client.wait(
        client.submit(layout, replace(OPTIONS, verify=False), shard=pb.Shard(index=index, count=4)).job_id
    )


def test_any_one_shard_finishes_a_run_whose_roll_call_was_lost(layout, sound, tmp_path):
    with halolith.Client(job_dir=tmp_path) as client:
        for index in range(3):
            shard_of_four(client, layout, index)
        shutil.rmtree(next(tmp_path.glob("runs/*/ended")))
        assert not shard_of_four(client, layout, 3).HasField("mask")
        assert shard_of_four(client, layout, 1).mask.sha256 == sound.job.mask.sha256


def test_a_stray_shard_of_other_code_does_not_take_a_runs_mask(layout, sound, tmp_path, monkeypatch):
    with halolith.Client(job_dir=tmp_path) as client:
        run = shard_of_four(client, layout, 0).batch_id
        with monkeypatch.context() as patch:
            patch.setattr(keys, "SOURCE_DIGEST", "other code")
            assert shard_of_four(client, layout, 1).batch_id != run
        for index in (1, 2, 3):
            shard_of_four(client, layout, index)
        client.download(run, tmp_path / "mask.gds")
    assert (tmp_path / "mask.gds").read_bytes() == sound.path.read_bytes()
