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
def test_an_image_holds_every_kernel_for_this_cpu_and_for_avx2_and_avx512(target):
    code = """
import os, subprocess
from halolith_services.compiled.targets import levels, variables_for
given = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
for level in [{}, *map(variables_for, levels())]:
    subprocess.run(["python", "-m", "halolith_services.compiled"], env=given | level, check=True)
assert not os.path.exists("/tmp/cache")
"""
    subprocess.run([*container(target, "--entrypoint=python"), "-c", code], check=True)


def test_a_shard_makes_neither_kernels_nor_a_built_in_nodes_optics_whoever_its_user_is(tmp_path):
    tmp_path.chmod(0o777)
    for name, node in NODES.items():
        write_layout(tmp_path / f"{name}.gds", [(0, 0, round(8 * node.resolution_nm), round(2 * node.resolution_nm))])
    job = "halolith shard /shared/$node.gds -o /shared/$node.oas --job-dir=/data --index=0 --count=1 --node=$node"
    script = f"for node in {' '.join(NODES)}; do {job}; done; test ! -e /tmp/cache"
    options = [f"--volume={tmp_path}:/shared", "--volume=/data", "--user=1000680000:0", "--entrypoint=sh"]
    subprocess.run([*container("inference-cpu", *options), "-ec", script], check=True)
    assert all(region_of(tmp_path / f"{name}.oas").count() for name in NODES)
