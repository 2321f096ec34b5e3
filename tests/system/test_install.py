"""Installs go into an empty folder and borrow this environment's dependencies, so they need no network."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support import ROOT, region_of

PIP = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target"]


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A repository of the files as they stand, committed or not."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("clients", "services", "scripts"):
        shutil.copytree(
            ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "node_modules", "build")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
        subprocess.run([*git, *command], check=True)
    return folder


def installed(target, *arguments):
    """With -S, the editable install of the checkout is out of sight."""
    environment = os.environ | {"PYTHONPATH": f"{target}{os.pathsep}{sysconfig.get_path('purelib')}"}
    command = [sys.executable, "-S", target / "bin/halolith", *arguments]
    return subprocess.run(command, env=environment, cwd=target.parent, capture_output=True, text=True)


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_corrects_a_layout_outside_the_checkout(checkout, sample, tmp_path, route):
    source = f"git+file://{checkout}"
    if route == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path / "dist", checkout], check=True)
        (source,) = tmp_path.glob("dist/*.whl")
    subprocess.run([*PIP, tmp_path / "site", source], check=True)
    done = installed(tmp_path / "site", "optimize", sample, "-o", "mask.gds", "--model", "neural-ilt")
    assert done.returncode == 0, done.stderr
    assert region_of(tmp_path / "mask.gds").count() > 0


def test_the_light_install_has_all_but_torch(checkout, sample, tmp_path):
    subprocess.run([*PIP, site := tmp_path / "site", checkout / "services"], check=True)
    (light,) = importlib.metadata.distributions(path=[str(site)])
    whole = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {Requirement(one).name for one in whole} - {Requirement(one).name for one in light.requires} == {"torch"}
    (site / "torch.py").write_text("raise ImportError")
    assert "PASSED" in installed(site, "optimize", sample, "-o", "mask.gds").stdout


@pytest.mark.parametrize(("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("win32", "AMD64")])
def test_torch_is_asked_for_wherever_it_has_wheels(system, machine):
    whole = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (torch,) = (one for one in map(Requirement, whole) if one.name == "torch")
    assert torch.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == (machine != "x86_64")


def test_make_passes_over_a_python_that_is_too_old_and_says_what_it_needs(tmp_path):
    def found():
        command = ["sh", ROOT / "scripts/find_python.sh"]
        return subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)

    for name in ("sh", "cat"):
        (tmp_path / name).symlink_to(shutil.which(name))
    older = f'#!/bin/sh\nexec {sys.executable} -c "import sys; sys.version_info = (3, 9, 6)\n$2" "$3"\n'
    (tmp_path / "python3").write_text(older)
    (tmp_path / "python3").chmod(0o755)
    assert (refused := found()).returncode and "needs Python 3.11 to 3.14" in refused.stderr
    (tmp_path / "python3.12").symlink_to(sys.executable)
    assert found().stdout == "python3.12\n"


def test_the_client_installs_alone_and_calls_a_server(checkout, address, sample, tmp_path):
    project = tomllib.loads((checkout / "clients/python/pyproject.toml").read_text())["project"]
    whole = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    assert set(project["dependencies"]) < set(whole["dependencies"])
    assert not re.search("torch|klayout", str(project))

    subprocess.run([*PIP, tmp_path / "site", checkout / "clients/python"], check=True)
    for absent in ("torch", "klayout", "scipy", "matplotlib", "fsspec", "kubernetes", "yaml"):
        (tmp_path / "site" / f"{absent}.py").write_text("raise ImportError")
    command = ["optimize", sample, "-o", "mask.gds", "--model", "dummy-identity"]
    assert "only the Halolith client is installed" in installed(tmp_path / "site", *command).stderr
    done = installed(tmp_path / "site", *command, "--server", address)
    assert done.returncode == 0, done.stderr
