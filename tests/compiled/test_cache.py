"""The cache only ever saves time."""

import logging
import os
import shutil
import subprocess
import sys
from itertools import cycle

import numba.core.caching
import numpy as np
import pytest

from halolith_services.compiled import fields, jit, machine_code, targets
from halolith_services.runtime.cache_folder import entries_of
from halolith_services.runtime.seals import unsealed
from tests.support import HALOLITH


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


HARMS = {
    "one bit flipped": lambda path: path.write_bytes(flipped(data := path.read_bytes(), len(data) // 3)),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "emptied": lambda path: path.write_bytes(b""),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.fixture
def loaded(monkeypatch, tmp_path, caplog):
    """Loads a kernel as a new process would, and gives whether it was compiled and whether the user was told."""
    monkeypatch.setenv("HALOLITH_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(os, "cpu_count", lambda: 1)

    def load():
        caplog.clear()
        machine_code._announce.cache_clear()
        with caplog.at_level(logging.WARNING):
            (compiled := jit.Kernel(fields._clip.__wrapped__).load())(0, 1, values := np.float32([-3, 0.5, 3]), 1.0)
        assert values.tolist() == [-1, 0.5, 1]
        return not compiled.stats.cache_hits, "compiling" in caplog.text

    return load


@pytest.mark.parametrize("harm", HARMS)
def test_a_kernel_is_compiled_once_and_again_if_its_file_is_damaged(harm, loaded):
    assert [loaded(), loaded()] == [(True, True), (False, False)]
    HARMS[harm](*entries_of("code", is_code=True).glob("*._clip"))
    assert [loaded(), loaded()] == [(True, True), (False, False)]


@pytest.mark.parametrize("trouble", ["cannot be written", "is open to others"])
def test_kernels_run_with_no_cache_where_its_folder(trouble, loaded, tmp_path):
    if trouble == "cannot be written":
        (tmp_path / "cache").write_text("a file in the folder's place")
    else:
        loaded()
        entries_of("code", is_code=True).chmod(0o777)
    assert loaded()[0] and loaded()[0]


def test_kernels_still_run_when_numbas_private_parts_have_changed(loaded, monkeypatch):
    loaded()
    monkeypatch.setitem(sys.modules, "numba.core.compiler_lock", None)
    assert loaded() == (False, False)
    monkeypatch.delattr(numba.core.caching.Cache, "_load_overload")
    assert loaded()[0]


def test_a_prebuilt_kernel_is_taken_and_its_folder_is_never_written(loaded, tmp_path, monkeypatch):
    loaded()
    (tmp_path / "prebuilt").mkdir()
    (code,) = entries_of("code", is_code=True).rename(tmp_path / "prebuilt/code").glob("*._clip")
    monkeypatch.setenv("HALOLITH_PREBUILT_DIR", str(tmp_path / "prebuilt"))
    assert loaded() == (False, False)
    HARMS["emptied"](code)
    assert [loaded()[0], loaded()[0], code.read_bytes()] == [True, False, b""]


@pytest.mark.parametrize(("lacking", "level"), [("", "x86-64-v4"), ("avx512vl", "x86-64-v3"), ("fma", None)])
def test_an_image_runs_the_best_of_its_kernels_that_the_cpu_can(lacking, level, monkeypatch):
    features = ",".join(f"{'-' if one == lacking else '+'}{one}" for one in targets._AVX512)
    monkeypatch.setattr(targets, "_host_features", lambda: features)
    monkeypatch.setattr(targets.platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(os, "environ", {"HALOLITH_PREBUILT_DIR": "prebuilt"})
    monkeypatch.delitem(sys.modules, "numba")
    targets.choose_level()
    assert os.environ.get("NUMBA_CPU_NAME") == level


def test_a_mask_is_the_same_whatever_kind_of_file_in_the_cache_is_damaged(client, sample, tmp_path):
    def mask():
        command = [
            *HALOLITH,
            "optimize",
            sample,
            "-o",
            tmp_path / "mask.gds",
            "--node=7nm",
            "--mask-stack=arf-attenuated",
        ]
        done = subprocess.run(command, env=os.environ | {"HALOLITH_CACHE_DIR": str(cache)}, capture_output=True)
        assert done.returncode == 0, done.stderr
        return (tmp_path / "mask.gds").read_bytes()

    client.optimize(sample, None)
    own_code = entries_of("code", is_code=True)
    code = shutil.copytree(own_code, (cache := tmp_path / "cache") / own_code.name)
    sound = mask()

    names = (
        "fft._transform",
        "polygons._fill",
        "imaging._squared_rows",
        "losses._pulls",
        "contours._march",
        "prints._widen",
    )
    *kernels, swapped, blocked = (code / f"{machine_code._digest()}.{name}" for name in names)
    optics = sorted(cache.glob("optics/*"))  # a stack's filters, and the kernels at each focus
    assert len(optics) > 2
    swapped.write_bytes(blocked.read_bytes())
    blocked.unlink()
    blocked.mkdir()
    for paths in (kernels, optics):
        for path, harm in zip(paths, cycle(HARMS.values())):
            harm(path)
    for path in (code / f"{machine_code._digest()}.begun", *(cache / "locks" / one.name for one in kernels + optics)):
        path.write_bytes(b"\xffjunk")

    assert mask() == sound
    assert all(unsealed(path.name, path.read_bytes()) for path in (*kernels, swapped, *optics))
