"""The images that `make images` built, running as the chart runs them. They meet on Unix sockets, with no network."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from halolith.version import __version__
from tests.support import region_of, started

pytestmark = pytest.mark.images

ENGINE = os.environ.get("ENGINE", "docker")
LOCKED = ["--rm", "--read-only", "--tmpfs=/tmp", "--cap-drop=ALL", "--security-opt=no-new-privileges", "--network=none"]


def container(target, *options):
    return [ENGINE, "run", *LOCKED, *options, f"{os.environ.get('REPOSITORY', 'halolith')}/{target}:{__version__}"]


@pytest.mark.parametrize("target", ["halo", "tiling", "inference-cpu"])
def test_an_image_is_not_root_and_has_torch_only_if_it_needs_it(target):
    code = "import importlib.util, os; print(os.getuid(), bool(importlib.util.find_spec('torch')))"
    answer = subprocess.check_output([*container(target, "--entrypoint=python"), "-c", code], text=True)
    assert answer.split() == ["10001", str(target == "inference-cpu")]


def test_running_containers_correct_a_layout(client, sample, tmp_path):
    tmp_path.chmod(0o777)
    (tmp_path / "in.gds").write_bytes(sample.read_bytes())
    shared = f"--volume={tmp_path}:/shared"
    peers = ["--halo=unix:/shared/halo", "--inference=unix:/shared/inference", "--data-dir=/tmp/jobs"]
    with ExitStack() as stack:
        for target, role, flags in [
            ("halo", "halo", []),
            ("inference-cpu", "inference", []),
            ("tiling", "tiling", peers),
        ]:
            stack.enter_context(
                started([*container(target, shared), "serve", role, f"--listen=unix:/shared/{role}", *flags])
            )
        call = ["optimize", "/shared/in.gds", "-o", "/shared/served.gds", "--server=unix:/shared/tiling"]
        subprocess.run([*container("halo", shared), *call], check=True)
    alone = ["shard", "/shared/in.gds", "-o", "/shared/shard.gds", "--job-dir=/tmp/jobs", "--index=0", "--count=1"]
    subprocess.run([*container("inference-cpu", shared), *alone], check=True)

    own = region_of(client.optimize(sample, tmp_path / "own.gds").path)
    for name in ("served.gds", "shard.gds"):
        assert (region_of(tmp_path / name) ^ own).area() < 0.01 * own.area()
