"""Filling a folder that `HALOLITH_PREBUILT_DIR` can name.

    python -m halolith_services.commands.prebuild FOLDER [--optics]

It gets the kernels for each level of this machine's family of CPUs, whichever this machine has itself. With `--optics`
it also gets the optics of the built-in nodes.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from halolith_services.compiled.targets import levels, variables_for
from halolith_services.runtime.cache_folder import entries_of
from halolith_services.runtime.processes import python_module


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--optics", action="store_true")
    given = parser.parse_args()
    os.environ.pop("HALOLITH_PREBUILT_DIR", None)
    with tempfile.TemporaryDirectory(prefix="halolith-") as os.environ["HALOLITH_CACHE_DIR"]:
        for level in levels():  # Numba has one target for each process
            command = python_module("halolith_services.compiled")
            subprocess.run(command, env=os.environ | variables_for(level), check=True)
        _copy(entries_of("code", is_code=True), given.folder / "code")
        if given.optics:
            _build_optics()
            _copy(entries_of("optics"), given.folder / "optics")


def _build_optics() -> None:
    from halolith_services.inference.kernel_cache import build_for
    from halolith_services.process.catalogue import NODES

    for node in NODES.values():
        build_for(node)


def _copy(entries: Path, folder: Path) -> None:
    shutil.copytree(entries, folder, ignore=shutil.ignore_patterns("*.begun", "*.partial"), dirs_exist_ok=True)


if __name__ == "__main__":
    main()
