"""The judges' own checks."""

import subprocess
import sys

from tests.support import ROOT


def test_the_abbe_sum_meets_its_closed_forms():
    done = subprocess.run([sys.executable, "-m", "benchmarks.judges.abbe", "--check"], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr
