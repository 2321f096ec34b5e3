"""The manual's examples, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support import ROOT, region_of

PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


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
    printed = shell(re.search(r"demo: .*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text())[1])
    before, after = (int(word.replace(",", "")) for word in re.search(r"L2 \(nm²\) +(\S+) +(\S+)", printed).groups())
    assert after < before / 2 and "PASSED" in printed
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"mask.gds", "demo.png", "report.html"}


def test_the_readmes_commands_lead_to_a_mask_and_a_report(shell, tmp_path):
    assert "PASSED" in shell(blocks("README.md", "sh")[1].replace("source .venv/bin/activate", ""))
    assert "PV band" in (tmp_path / "report.html").read_text()


def test_the_tutorial_finds_the_process_and_ends_with_a_working_reticle(shell, tmp_path, address):
    script = "\n".join([f"export HALOLITH_SERVER={address}", *blocks("docs/tutorial.md", "sh")])
    printed = shell(script.replace("source .venv/bin/activate", ""))
    for name in ("fitted", "pictured"):
        fitted = tomllib.loads((tmp_path / f"out/{name}.toml").read_text())
        assert fitted["resist_threshold"] == pytest.approx(0.28, abs=0.003)
        assert fitted["resist"]["blur_nm"] == pytest.approx(16, abs=1.5)
    assert printed.count("PASSED") == 5 and "PASSED: 1 mask" in printed and "4 times the wafer's" in printed
    assert {"fit.html", "report.html", "window.png"} <= {path.name for path in (tmp_path / "out").iterdir()}


def test_the_example_layouts_are_those_that_their_script_draws(shell, tmp_path):
    shell("rm examples/*.gds && python examples/draw.py")
    for name in ("logic.gds", "contacts.gds", "grating.gds", "waveguide.gds"):
        assert (region_of(tmp_path / "examples" / name) ^ region_of(ROOT / "examples" / name)).is_empty()


def test_the_python_examples_run(shell, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks("README.md", "python") + blocks("docs/sdk.md", "python")))
    assert "polygons in" in shell("python page.py")
    assert {"mask.gds", "mask.oas", "report.html", "hotspots.lyrdb"} <= {path.name for path in tmp_path.iterdir()}


def test_the_calibration_pages_commands_run(shell, tmp_path, address):
    printed = shell("\n".join([f"export HALOLITH_SERVER={address}", *blocks("docs/calibration.md", "sh")]))
    assert all(words in printed for words in ("resist_threshold", "widths to measure", "PASSED", "together"))
    assert {"anchored.toml", "test.csv", "window.png", "window.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_the_commands_past_the_resolution_limit_run(shell, tmp_path, address):
    script = "\n".join([f"export HALOLITH_SERVER={address}", *blocks("docs/limit.md", "sh")])
    printed = shell(script.replace("halolith smo", "halolith smo --trials 4"))
    assert printed.count("PASSED") == printed.count("proven best)") == 2 and "best standard" in printed
    assert {"lit.toml", "lit.html", "conflicts.lyrdb", "masks.html"} <= {path.name for path in tmp_path.iterdir()}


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
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower().replace("-", " ")
