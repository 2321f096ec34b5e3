"""The manual's examples, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, region_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def shell(tmp_path):
    """Runs in a folder that has what a checkout has after `make install`."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def run(script):
        done = subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_the_demo_leaves_a_better_mask_and_a_picture(shell, tmp_path):
    assert blocks("README.md", "sh")[0].startswith("make demo")
    printed = shell(re.search(r"demo: install\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text())[1])
    before, after = (int(word.replace(",", "")) for word in re.search(r"L2 \(nm²\) +(\S+) +(\S+)", printed).groups())
    assert after < before / 2
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"mask.gds", "demo.png", "report.html"}


def test_the_readmes_commands_lead_to_a_mask_and_a_report(shell, tmp_path, data):
    (tmp_path / "cells.gds").symlink_to(data / "layouts/NangateOpenCellLibrary.gds")
    script = blocks("README.md", "sh")[1].replace("source .venv/bin/activate", "")
    shell(re.sub(r"\.\./shared/\S+", "cells.gds", script))
    assert region_of(tmp_path / "mask.gds", (11, 0)).count() > 0
    assert "PV band" in (tmp_path / "report.html").read_text()


def test_the_python_examples_run(shell, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks("README.md", "python") + blocks("docs/sdk.md", "python")))
    assert "polygons in" in shell("python page.py")
    assert {"mask.gds", "mask.oas", "report.html", "hotspots.lyrdb"} <= {path.name for path in tmp_path.iterdir()}


def test_the_calibration_pages_commands_run(shell, tmp_path, address):
    printed = shell("\n".join([f"export HALOLITH_SERVER={address}", *blocks("docs/calibration.md", "sh")]))
    assert all(words in printed for words in ("resist_threshold", "widths to measure", "PASSED", "together"))
    assert {"anchored.toml", "test.csv", "window.png", "window.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_the_buf_curl_lines_run_a_job(shell, address):
    printed = shell(blocks("docs/api.md", "sh")[0].replace("127.0.0.1:50051", address))
    assert "halo 256 px" in printed
    assert "JOB_STATE_SUCCEEDED" in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()
