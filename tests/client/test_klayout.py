"""The KLayout package, in a real KLayout on a virtual screen."""

import ast
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.support import ROOT, region_of, tool

LOGIC = ROOT / "examples/logic.gds"
TIPS = "editor-mode=0,only-top-level-shown-by-default=3"  # which would wait for a click


@pytest.fixture(scope="module")
def folder(tmp_path_factory, address):
    folder = tmp_path_factory.mktemp("klayout")
    shutil.copytree(ROOT / "clients/klayout", folder / "home/salt/halolith")
    (folder / "home/klayoutrc").write_text(f"<config><tip-window-hidden>{TIPS}</tip-window-hidden></config>")
    given = {"folder": folder, "server": address}
    path = f"{Path(tool('halolith')).parent}{os.pathsep}{os.environ['PATH']}"
    screen = [tool("xvfb-run"), "-a", "-s", "-screen 0 1500x800x24 -nolisten tcp"]
    flags = [word for name, value in given.items() for word in ("-rd", f"{name}={value}")]
    subprocess.run(
        [
            *screen,
            "timeout",
            "-s",
            "KILL",
            "240",
            tool("klayout"),
            LOGIC,
            *flags,
            "-r",
            Path(__file__).with_name("klayout_user.py"),
        ],
        env=os.environ | {"KLAYOUT_HOME": str(folder / "home"), "PATH": path},
        check=True,
    )
    return folder


@pytest.fixture(scope="module")
def seen(folder):
    return json.loads((folder / "seen.json").read_text())


def test_check_shows_the_print_and_the_hotspots_of_the_layout_as_drawn(seen):
    assert "arf-dry" in seen["nodes"] and max(seen["button heights"]) < 60
    assert seen["Check"]["layers"] == ["Halolith print"] and "PV band" in seen["Check"]["log"]
    assert min(seen["Check"]["hotspots"]) > 0


def test_correct_shows_a_working_mask_that_can_be_saved(seen, folder, client):
    assert (seen["Correct"]["bar"], seen["Correct"]["layers"]) == ("Done", ["Halolith mask", "Halolith print"])
    assert "PASSED" in seen["Correct"]["log"]
    assert client.info(folder / "saved.oas").origin.model.name == "edge-opc"
    pixels = np.asarray(Image.open(folder / "screen.png").convert("RGB"))
    for colour in ((0x2B, 0x7B, 0xDE), (0xD7, 0x30, 0x1F)):
        assert (pixels == colour).all(axis=-1).sum() > 3000


def test_mend_follows_an_edit_and_a_deck_is_taped_out(seen, folder):
    changes = region_of(folder / "saved.oas") ^ region_of(folder / "mended.oas")
    assert seen["Mend"]["verdict"].startswith("PASSED:") and changes.bbox().bottom < -5000 < changes.bbox().top < 10_000
    assert "no shapes on layer 7/7" in seen["empty expression"]["log"]
    assert seen["Tape out"]["verdict"].startswith("PASSED: 1 mask") and (folder / "set-masks/m1.oas").exists()


def test_the_verdict_stands_in_the_window_and_a_layer_can_be_waived(seen):
    assert (seen["Check"]["bar"], seen["Check"]["verdict"][:7]) == ("Done, but the mask FAILED", "FAILED:")
    assert seen["Correct"]["verdict"].startswith("PASSED:") and not seen["Cancel"]["verdict"]
    assert seen["waived"]["bar"] == "Done" and seen["waived"]["verdict"].endswith("waived")


def test_cancel_and_clear_leave_the_layout_as_it_was(seen):
    assert (seen["Cancel"]["bar"], seen["Cancel"]["layers"]) == ("Cancelled", [])
    assert (seen["Clear"]["layers"], seen["Clear"]["hotspots"], seen["layouts"]) == ([], [0, 0], [1])


def test_a_mistake_is_explained_in_the_window(seen):
    assert seen["bad node"]["bar"] == "Failed" and "no-such-node" in seen["bad node"]["log"]
    assert "full path" in seen["bad command"]["log"]


def test_the_package_keeps_to_python_3_6():
    for path in (ROOT / "clients/klayout").rglob("*.py"):
        ast.parse(text := path.read_text(), feature_version=(3, 6))
        assert not re.search(r"__future__|dataclass|import cache|\b(list|tuple|dict|set)\[| \|=? ", text), path
