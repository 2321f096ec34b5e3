"""The manual's sbatch line, on a real Slurm. `make test-slurm` starts one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from halolith import Layout
from tests.support import ROOT, scattered_boxes, write_layout

pytestmark = pytest.mark.slurm


def test_the_manuals_line_gives_the_embedded_mask(client, tmp_path):
    (line,) = re.findall("^sbatch .*", (ROOT / "docs/deployment.md").read_text(), re.MULTILINE)
    boxes = [
        (x + shift, y, right + shift, top)
        for shift in (0, 6500, 14_000)
        for x, y, right, top in scattered_boxes(9, 1200, shift)
    ]
    layout = write_layout(tmp_path / "block.oas", boxes)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SBATCH_WAIT": "1",
    }
    subprocess.run(["bash", "-ec", line], cwd=tmp_path, env=environment, check=True, timeout=1200)
    assert len(list(tmp_path.glob("slurm-*.out"))) == int(line.rpartition("--count ")[2].rstrip("'"))
    embedded = client.optimize(Layout(layout, "11/0"), tmp_path / "embedded.oas")
    assert (tmp_path / "mask.oas").read_bytes() == embedded.path.read_bytes()
