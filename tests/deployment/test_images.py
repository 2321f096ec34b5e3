"""The images that `make images` built."""

import subprocess

import pytest

from halolith_services.process.catalogue import NODES
from tests.deployment.containers import container, serving
from tests.support import region_of, write_layout

pytestmark = pytest.mark.images


@pytest.mark.parametrize("target", ["halo", "tiling", "inference-cpu"])
def test_an_image_is_not_root_and_has_torch_only_if_it_needs_it(target):
    code = "import importlib.util, os; print(os.getuid(), bool(importlib.util.find_spec('torch')))"
    answer = subprocess.check_output([*container(target, "--entrypoint=python"), "-c", code], text=True)
    assert answer.split() == ["10001", str(target == "inference-cpu")]


def test_running_containers_correct_a_layout(client, sample, tmp_path):
    tmp_path.chmod(0o777)
    (tmp_path / "in.gds").write_bytes(sample.read_bytes())
    shared = f"--volume={tmp_path}:/shared"
    with serving(tmp_path):
        call = ["optimize", "/shared/in.gds", "-o", "/shared/served.gds", "--server=unix:/shared/tiling"]
        subprocess.run([*container("halo", shared), *call], check=True)
    alone = ["shard", "/shared/in.gds", "-o", "/shared/shard.gds", "--job-dir=/tmp/jobs", "--index=0", "--count=1"]
    subprocess.run([*container("inference-cpu", shared), *alone], check=True)

    own = region_of(client.optimize(sample, tmp_path / "own.gds").path)
    for name in ("served.gds", "shard.gds"):
        assert (region_of(tmp_path / name) ^ own).area() < 0.01 * own.area()


@pytest.mark.parametrize("target", ["tiling", "inference-cpu"])
@pytest.mark.parametrize("level", ["the best", "x86-64-v3", "x86-64-v4"])
def test_an_image_holds_every_kernel_for_avx2_and_avx512(target, level):
    code = """
import os, sys
if sys.argv[1] != "the best":
    os.environ["NUMBA_CPU_NAME"] = sys.argv[1]
    from halolith_services.compiled.targets import variables_for
    os.environ.update(variables_for(sys.argv[1]))
from halolith_services.compiled.__main__ import load_all
load_all()
assert not os.path.exists("/tmp/cache")
"""
    subprocess.run([*container(target, "--entrypoint=python"), "-c", code, level], check=True)


@pytest.mark.parametrize("node", NODES)
def test_a_shard_makes_neither_kernels_nor_a_built_in_nodes_optics_whoever_its_user_is(node, tmp_path):
    tmp_path.chmod(0o777)
    width_nm = round(NODES[node].resolution_nm * 3)
    write_layout(tmp_path / "in.gds", [(0, 0, 4 * width_nm, width_nm)])
    options = [f"--volume={tmp_path}:/shared", "--user=1000680000:0", "--env=HALOLITH_CACHE_DIR=/shared/cache"]
    job = ["shard", "/shared/in.gds", "-o", "/shared/mask.gds", "--job-dir=/data", "--index=0", "--count=1"]
    subprocess.run([*container("inference-cpu", *options, "--volume=/data"), *job, f"--node={node}"], check=True)
    assert region_of(tmp_path / "mask.gds").count() and not (tmp_path / "cache").exists()
