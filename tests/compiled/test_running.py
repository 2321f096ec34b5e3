"""Sharing cores and choosing the device."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch

from halolith.errors import InputError
from halolith_services.compiled import cores
from halolith_services.inference import devices, engine
from halolith_services.inference.registry import create_model
from halolith_services.inference.workers import ModelThreads
from halolith_services.runtime.config import Config
from tests.support import small_tile

ON_ANOTHER_MACHINE = """
import os, sys, numpy as np
os.cpu_count = lambda: 1
from halolith_services.compiled import targets
if sys.argv[1] == "16":
    targets.cpu_features = lambda: "+avx512f"  # only the lanes follow this, and LLVM splits them for the real machine
from halolith_services.compiled import imaging, lanes, panels
band, weights = imaging.Band((45, 50), range(-3, 4), range(-20, 21)), panels.Weights.of(np.ones((7, 41)))
spectrum = band.analyse(np.load("image.npy"), weights)
np.save("spectrum.npy", np.hstack(list(spectrum[:, :, 0] + 1j * spectrum[:, :, 1]))[:, :41])
assert lanes.LANES == int(sys.argv[1])
"""


@pytest.mark.parametrize(
    ("name", "settings"), [("multiscale-ilt", {}), ("multiscale-ilt", {"objective": "area"}), ("edge-opc", {})]
)
def test_a_mask_is_the_same_on_any_number_of_cores(name, settings, monkeypatch):
    monkeypatch.setattr(cores, "_VALUES_FOR_A_CORE", 500)
    model, tile = create_model(name), small_tile(size=96, periodic=False)

    def solved(idle):
        with ThreadPoolExecutor(3) as helpers:
            cores.lend(helpers, lambda: idle)
            return model.predict(tile, model.Settings(iterations=10, **settings))

    with ThreadPoolExecutor(1) as thread:
        assert np.array_equal(*thread.map(solved, (0, 2)))


def test_a_lone_tile_gets_the_idle_cores_and_busy_ones_keep_their_own():
    def ranges(tiles, together):
        found = []
        together.wait()
        cores.shared(lambda *one: found.append(one), 12, 10**9)
        together.wait()
        return [sorted(found)]

    workers = ModelThreads(3, 1, shares_cores=True)
    with ThreadPoolExecutor(3) as callers:
        for count, expected in ((1, [(0, 4), (4, 8), (8, 12)]), (3, [(0, 12)])):
            together = threading.Barrier(count, timeout=60)
            runs = [
                callers.submit(workers.run, small_tile(), lambda tiles, at=together: ranges(tiles, at), object())
                for _ in range(count)
            ]
            assert [one.result() for one in runs] == [expected] * count
    workers.close()


@pytest.mark.parametrize("width", [8, 16])
def test_the_transform_is_right_with_no_avx_and_with_sixteen_lanes(width, tmp_path):
    np.save(tmp_path / "image.npy", image := np.random.default_rng(0).random((45, 50), np.float32))
    oldest = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""} if width == 8 else {}
    subprocess.run(
        [sys.executable, "-c", ON_ANOTHER_MACHINE, str(width)], cwd=tmp_path, env=os.environ | oldest, check=True
    )
    expected = (np.fft.ifft2(image.astype(float)) * image.size)[np.ix_(range(-3, 4), range(-20, 21))]
    assert abs(np.load(tmp_path / "spectrum.npy") - expected).max() < 1e-3


def test_a_job_on_a_cpu_never_loads_torch_or_numbas_compiler(client, sample, tmp_path):
    client.optimize(sample, None)  # which compiles what is not in the cache yet
    script = "import sys, halolith; halolith.optimize(sys.argv[1], 'mask.gds'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, sample], cwd=tmp_path, text=True).split()
    assert "numba" in modules
    assert not {"torch", "numba.np.linalg", "scipy.linalg"} & set(modules)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
@pytest.mark.parametrize(("seen", "cause"), [(False, "finds no GPU"), (True, "cannot compute on the GPU")])
def test_a_driver_with_no_usable_gpu_gives_a_warning_and_every_core(seen, cause, monkeypatch, caplog):
    monkeypatch.setattr(devices, "_DRIVER_FILES", (os.devnull,))
    monkeypatch.setattr(devices, "_gpu_fault", devices._gpu_fault.__wrapped__)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: seen)
    monkeypatch.setattr(engine, "usable_cores", lambda: 5)
    monkeypatch.setattr(engine, "usable_memory_bytes", lambda: 64 << 30)
    (server := engine.Engine(Config())).close()
    assert server.capacity == 5 and cause in caplog.text and "all CPU cores" in caplog.text
    with pytest.raises(InputError, match=cause):
        engine.Engine(Config(device="cuda"))


def test_a_gpu_is_looked_for_under_wsl2(monkeypatch):
    monkeypatch.setattr(devices, "_gpu_fault", lambda: "")
    for present, device in [("/dev/dxg", "cuda"), ("/dev/null", "cpu")]:
        monkeypatch.setattr(os.path, "exists", present.__eq__)
        assert devices.resolve_device("auto") == device


@pytest.mark.parametrize(("device", "within"), [("cpu", 0), ("cpu:0", 0.01)])
def test_a_mask_does_not_depend_on_what_the_others_in_its_batch_draw(device, within):
    model, full = create_model("multiscale-ilt"), small_tile(size=192, periodic=False)
    tiles = [full, *(replace(full, target=full.target * (np.arange(192) < stop)) for stop in (30, 32))]
    model.setup(device)
    settings = model.Settings(iterations=8, effort="fast")
    for together, tile in zip(model.predict_batch(tiles, settings), tiles, strict=True):
        assert abs(together - model.predict(tile, settings)).max() <= within
