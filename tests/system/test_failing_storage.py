"""Batch runs on storage that fails now and then, as NFS and S3 do in normal use."""

import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest

from halolith import Options
from tests.played import playing
from tests.support import HALOLITH, scattered_boxes, write_layout

SHARDS = 3


@pytest.fixture
def folder(tmp_path):
    (root := tmp_path / "nfs").mkdir()
    return str(root), fsspec.filesystem("file")


@pytest.mark.parametrize("storage", ["folder", "bucket"])
def test_the_mask_is_the_same_though_one_call_in_twenty_fails(storage, client, request, tmp_path):
    root, filesystem, *_ = request.getfixturevalue(storage)
    layout = write_layout(tmp_path / "wires.gds", scattered_boxes(70, 2400))
    filesystem.pipe(f"{root}/in.gds", layout.read_bytes())
    job = ["shard", f"{root}/in.gds", "-o", f"{root}/out.gds", f"--job-dir={root}/failing", f"--count={SHARDS}"]
    job += ["--node=7nm", "--tile-size=72", "--set=effort=fast"]
    played = playing("failing_storage", tmp_path, FAILING_ROOT=root, FAILING_LOG=tmp_path / "calls")

    def shard(index):
        command, environment = [*HALOLITH, *job, f"--index={index}"], played | {"FAILING_SEED": str(index)}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return done.stdout

    with ThreadPoolExecutor(SHARDS) as pool:
        printed = "".join(pool.map(shard, range(SHARDS)))
    own = client.optimize(layout, tmp_path / "own.gds", Options(node="7nm", tile_size=72, settings={"effort": "fast"}))
    assert filesystem.cat(f"{root}/out.gds") == own.path.read_bytes()
    assert ("PASSED" in printed) == own.verdict.passed

    fates = Counter(line.split()[1] for line in (tmp_path / "calls").read_text().splitlines())
    assert min(fates["before"], fates["after"]) >= 10
    assert fates["sound"] / fates.total() == pytest.approx(0.95, abs=0.02)
