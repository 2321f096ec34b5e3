"""Whole jobs on played laptops that have no torch. The manual says what has been run on real ones."""

import subprocess

import pytest

from halolith import Layout, Options
from tests.played import playing
from tests.support import HALOLITH, ROOT


def on(system, folder, *arguments, status=0):
    environment = playing("other_system", folder, PLAYED_SYSTEM=system, PLAYED_LOG=folder / "processes")
    command = [*HALOLITH, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


@pytest.mark.parametrize(("system", "model"), [("darwin", "edge-opc"), ("win32", "multiscale-ilt")])
def test_a_job_gives_the_same_mask_and_the_reader_has_a_process_of_its_own(system, model, client, tmp_path):
    node = tmp_path / "node.toml"  # whose optics are in no cache
    node.write_text((ROOT / "examples/dry-arf.toml").read_text().replace("0.93", f"0.930{len(system)}"))
    flags = ["--node", node, "--model", model, "--job-dir", "jobs", "--report", "report.html"]
    assert (
        "PASSED"
        in on(
            system, tmp_path, "optimize", ROOT / "examples/contacts.gds", "--layer=1/0", "-o", "mask.gds", *flags
        ).stdout
    )
    assert "spawning" in (started := (tmp_path / "processes").read_text()) and "forking" not in started
    own = client.optimize(
        Layout(ROOT / "examples/contacts.gds", layer=(1, 0)), tmp_path / "own.gds", Options(node=node, model=model)
    )
    assert (tmp_path / "mask.gds").read_bytes() == own.path.read_bytes()


@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_only_a_damaged_file_is_called_damaged(system, sample, tmp_path):
    assert "TOP" in on(system, tmp_path, "info", sample).stdout
    (tmp_path / "cut.gds").write_bytes(sample.read_bytes()[:150])
    assert "damaged or cut short" in on(system, tmp_path, "info", "cut.gds", status=2).stderr


@pytest.mark.parametrize("flags", [["--model", "neural-ilt"], ["--device", "cuda"]], ids=" ".join)
def test_what_needs_torch_says_so(flags, sample, tmp_path):
    assert "pip install torch" in on("darwin", tmp_path, "optimize", sample, "-o", "mask.gds", *flags, status=2).stderr
