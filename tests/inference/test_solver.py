import logging
import operator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from halolith.errors import InputError
from halolith_services.backends.lazy_torch import prepare_thread
from halolith_services.inference import kernel_cache
from halolith_services.inference.registry import create_model
from halolith_services.inference.solver import compiling, loop
from halolith_services.inference.solver.area_loss import EDGE_SHARPNESS, AreaLoss, depth
from halolith_services.inference.solver.filters import blur, closed, dilate
from halolith_services.inference.solver.mask_loss import add_mask_gradient
from halolith_services.inference.solver.recipe import Adam, Recipe, Settling, Stage
from halolith_services.optics.imaging import GaussianImager
from halolith_services.process.node import ProcessCorner
from tests.support import ROOT, SMALL, small_tile, tabulated_node

GRADIENT_MODELS = ["multiscale-ilt", "levelset-ilt", "openilt"]


def predict(name, tile, **settings):
    prepare_thread()
    model = create_model(name)
    return model.predict(tile, model.Settings(**settings))


def test_every_loss_term_has_the_gradient_of_its_formula():
    corners = (ProcessCorner(1, 0, 2), ProcessCorner(0.9, 30, 1))
    stage = Stage(1, 0.1, 1, 9.0, smoothing=2, depth_weight=2, edge_weight=0.7, band_weight=1.5, band_area_weight=0.3)
    stage = replace(stage, perimeter_weight=0.2, tv_weight=0.1)
    recipe = Recipe((stage,), Adam(), 1, 0.225, corners, SMALL.corners, settling=Settling(stage))
    target, generator = torch.tensor(small_tile().target).double(), torch.Generator().manual_seed(0)
    point, step = torch.rand(2, 3, 64, 64, dtype=torch.float64, generator=generator)

    def loss(point):
        images, mask = {0: point[0], 30: point[1]}, point[2]

        def printed(corner):
            return torch.sigmoid(9 * (corner.dose * images[corner.defocus_nm] - 0.225))

        fidelity = sum(c.weight / 3 * (printed(c) - target) ** 2 for c in corners)
        error = blur(printed(corners[0]) - target, 1)
        huber = torch.nn.functional.smooth_l1_loss(error, 0 * error, reduction="none", beta=1 / EDGE_SHARPNESS)
        prints = torch.stack([printed(corner) for corner in SMALL.corners])
        band = prints.amax(0) - prints.amin(0)
        variation = sum((mask - mask.roll(1, axis)).abs() for axis in (0, 1))
        on_print = fidelity * (1 + 2 * depth(target, 18)) + 0.7 * huber + 1.5 * band**2 + 0.3 * band
        return float((on_print + 0.2 * mask * (1 - blur(mask, 2)) + 0.1 * variation).sum())

    area = AreaLoss(recipe, stage, target, 18)
    gradient = [*area.gradient(point[:2], 0), add_mask_gradient(0 * point[2], point[2], stage)]
    for plane in range(3):
        along = torch.zeros_like(point).index_copy(0, torch.tensor([plane]), step[[plane]] - 0.5)
        slope = (loss(point + 1e-7 * along) - loss(point - 1e-7 * along)) / 2e-7
        assert float((gradient[plane] * along[plane]).sum()) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("levelset-ilt", {}), ("levelset-ilt", {"forward_model": "hopkins", "process_window": True}), ("openilt", {})],
)
def test_a_recipe_takes_the_steps_that_autograd_and_torch_optim_take(name, settings):
    # Total variation has a kink wherever two pixels are equal, so the target has noise.
    noise = torch.rand(64, 64, generator=torch.Generator().manual_seed(0))
    model, target = create_model(name), torch.tensor(small_tile().target).lerp(noise, 0.3)
    recipe = model.recipe(SMALL, 8, model.Settings(iterations=6, **settings))
    problem = loop.Problem(target, SMALL, 8, True)
    *_, state = loop.descend(problem, recipe, loop.start(problem, recipe))

    imager = loop.Level(problem, recipe, recipe.stages[0]).imager
    threshold = 0.5 if isinstance(imager, GaussianImager) else 0.225
    logits = (4 * target - 2 if name == "levelset-ilt" else 2 * target - 1).requires_grad_()
    optimiser = torch.optim.Adam([logits], 0.1) if name == "levelset-ilt" else torch.optim.SGD([logits], 0.2, 0.9)
    for _ in range(6):
        mask = torch.sigmoid(logits if name == "levelset-ilt" else 4 * logits)
        images = imager.image(mask)
        corners = SMALL.process_window if len(images) > 1 else SMALL.process_window[:1]
        prints = torch.stack([(50 * (c.dose * images[int(c.defocus_nm > 0)] - threshold)).sigmoid() for c in corners])
        if name == "levelset-ilt":
            loss = ((prints - target) ** 2).mean() + 0.01 * sum((mask - mask.roll(1, a)).abs().mean() for a in (0, 1))
        else:
            loss = ((prints[0] - target) ** 2).sum() + ((prints.amax(0) - prints.amin(0)) ** 2).sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert (state.logits - logits).abs().quantile(0.98) < 2e-3


def test_morphology_matches_a_plain_loop():
    image = torch.rand(9, 11, generator=torch.Generator().manual_seed(0))
    shifted = [image.roll((-y, -x), (0, 1)) for y in range(-1, 4) for x in range(-1, 4)]
    assert torch.equal(dilate(image, 1, 3), torch.stack(shifted).amax(0))
    line = torch.tensor([[1, 0, 0, 0, 1, 0, 0, 0, 0, 1]]).expand(10, 10)
    assert closed(line, 4)[0].tolist() == [1, 1, 1, 1, 1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("stop_at", [5, 20, 25])
@pytest.mark.parametrize("name", GRADIENT_MODELS)
def test_a_resumed_run_is_bit_identical_and_takes_only_the_steps_left(name, stop_at, tmp_path, monkeypatch):
    tile, steps = small_tile(), []
    whole = predict(name, tile, iterations=34, checkpoint_dir=tmp_path, save_freq=5)
    assert len(list(tmp_path.iterdir())) == 6
    step = loop._step
    monkeypatch.setattr(loop, "_step", lambda *arguments: (steps.append(1), step(*arguments)))
    resumed = predict(name, tile, iterations=34, resume_from=next(tmp_path.glob(f"*{stop_at:06}.safetensors")))
    assert np.array_equal(resumed, whole)
    assert len(steps) == 34 - stop_at


def test_a_flat_schedule_can_be_resumed_for_longer(tmp_path):
    predict("levelset-ilt", small_tile(), iterations=10, checkpoint_dir=tmp_path, save_freq=10)
    longer = predict("levelset-ilt", small_tile(), iterations=30, resume_from=tmp_path)
    assert np.array_equal(longer, predict("levelset-ilt", small_tile(), iterations=30))


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    predict("levelset-ilt", small_tile(), iterations=10, checkpoint_dir=tmp_path, save_freq=10)
    (saved,) = tmp_path.iterdir()
    (junk := tmp_path / "junk").write_bytes(saved.read_bytes()[:100])
    for tile, settings, cause in [
        (small_tile(seed=1), {"resume_from": saved}, "another target"),
        (small_tile(seed=1, layout_tag="other"), {"resume_from": tmp_path}, "no checkpoint of this target"),
        (small_tile(), {"resume_from": saved, "lr": 0.2}, "other settings"),
        (small_tile(), {"resume_from": saved, "iterations": 5}, "past the 5"),
        (small_tile(), {"resume_from": junk}, "cannot read"),
        (small_tile(), {"resume_from": tmp_path / "absent"}, "cannot read"),
    ]:
        with pytest.raises(InputError, match=cause):
            predict("levelset-ilt", tile, **settings)


@pytest.mark.parametrize("name", ["logits", "second_moment", "residual"])
def test_a_checkpoint_whose_arrays_were_cut_is_refused(name, tmp_path):
    predict("multiscale-ilt", small_tile(), iterations=3, checkpoint_dir=tmp_path, save_freq=2)
    (saved,) = tmp_path.iterdir()
    with safe_open(saved, "np") as file:
        marks, arrays = file.metadata(), load_file(saved)
    save_file(arrays | {name: arrays[name][..., :8, :].copy()}, saved, marks)
    with pytest.raises(InputError, match="not those that it was saved with"):
        predict("multiscale-ilt", small_tile(), iterations=3, resume_from=saved)


def test_tiles_never_share_a_checkpoint(tmp_path):
    for seed in range(3):
        predict("levelset-ilt", small_tile(seed), iterations=2, checkpoint_dir=tmp_path, save_freq=2)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("name", GRADIENT_MODELS)
def test_version_1_checkpoints_still_resume(name):
    folder = ROOT / "tests/stored/checkpoints-v1" / name
    with safe_open(next(folder.iterdir()), "pt") as file:
        assert file.metadata()["version"] == "1"
    tile = replace(small_tile(), target=np.pad(np.ones((10, 20), np.float32), ((11, 11), (6, 6))))
    as_begun = predict(name, tile, iterations=6, **({"objective": "area"} if name == "multiscale-ilt" else {}))
    assert abs(predict(name, tile, iterations=6, resume_from=folder) - as_begun).mean() < 0.01


def test_the_edge_recipe_is_the_same_under_kernel_tables():
    model, node = create_model("multiscale-ilt"), tabulated_node()
    recipes = (
        model.recipe(one, 8, model.Settings(objective="edges")) for one in (node, replace(node, kernel_tables=()))
    )
    assert operator.eq(*recipes)


def test_a_checkpoint_of_the_longer_recipe_that_kernel_tables_had_still_resumes(monkeypatch):
    """It is at step 50, and today's recipe has only 40."""
    tile = replace(small_tile(node=tabulated_node()), target=np.pad(np.ones((10, 20), np.float32), ((11, 11), (6, 6))))
    folder = ROOT / "tests/stored/checkpoints-v1/edges-under-tables"
    steps, step = [], loop._step
    monkeypatch.setattr(loop, "_step", lambda *arguments: (steps.append(1), step(*arguments)))
    resumed = predict("multiscale-ilt", tile, objective="edges", resume_from=folder)
    assert len(steps) == 56 - 50 and resumed[16, 16] > 0.5


def test_eight_threads_with_mixed_settings_give_the_serial_results_and_build_kernels_once(monkeypatch, tmp_path):
    model, built, build = create_model("levelset-ilt"), [], kernel_cache.periodic_kernels
    mixed = [
        model.Settings(iterations=5, lr=lr, forward_model=forward, process_window=window)
        for lr in (0.1, 0.3)
        for forward in ("gaussian", "hopkins")
        for window in (False, True)
    ]
    monkeypatch.setenv("HALOLITH_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "periodic_kernels", lambda *key: (built.append(key[1]), build(*key))[1])
    kernel_cache.forget()
    with ThreadPoolExecutor(8, initializer=prepare_thread) as pool:
        together = list(pool.map(lambda settings: model.predict(small_tile(), settings), mixed))
    kernel_cache.forget()  # so the serial runs read what the threads left on disk
    prepare_thread()
    assert all(np.array_equal(one, model.predict(small_tile(), s)) for one, s in zip(together, mixed, strict=True))
    assert sorted(built) == [0, 30]


def test_a_damaged_kernel_file_is_rebuilt(monkeypatch, tmp_path):
    monkeypatch.setenv("HALOLITH_CACHE_DIR", str(tmp_path))

    def spectra():
        kernel_cache.forget()
        imager = kernel_cache.hopkins_imager(replace(SMALL, kernel_count=4).optics, (0.0,), (16, 16), 8, True, "cpu")
        return imager.kernels.spectra(imager.half)

    first = spectra()
    (path,) = (tmp_path / "optics").iterdir()
    path.write_bytes(path.read_bytes()[:-4] + b"flip")
    assert torch.equal(spectra(), first)


def test_a_batch_gives_each_tile_the_mask_it_gets_alone(monkeypatch):
    model, tiles = create_model("multiscale-ilt"), [small_tile(seed) for seed in range(3)]
    settings, sizes, step = model.Settings(iterations=12), set(), loop._step
    model.setup("cpu:0")  # the kernels take one tile at a time
    alone = [model.predict(tile, settings) for tile in tiles]
    monkeypatch.setattr(loop, "_step", lambda level, *rest: (sizes.add(len(level.target)), step(level, *rest)))
    assert abs(np.array(model.predict_batch(tiles, settings)) - alone).max() < 0.02
    assert sizes == {3} and abs(alone[0] - alone[1]).max() > 0.9


@pytest.mark.parametrize("fails", ["never", "at once", "at the first call"])
def test_compiling_happens_once_and_falls_back_to_eager(fails, monkeypatch, caplog):
    compiled = []

    def compile_(function, **options):
        compiled.append(function)
        if fails == "at once":
            raise RuntimeError("no compiler")
        return (lambda *arguments: function(*arguments)) if fails == "never" else (lambda *_: 1 / 0)

    monkeypatch.setattr(torch, "compile", compile_)
    compiling.compiled.clear()
    with caplog.at_level(logging.WARNING), ThreadPoolExecutor(4) as pool:
        masks = list(
            pool.map(lambda _: predict("levelset-ilt", small_tile(), iterations=3, compile_forward=True), range(4))
        )
    compiling.compiled.clear()
    assert all(np.array_equal(mask, predict("levelset-ilt", small_tile(), iterations=3)) for mask in masks)
    assert len(compiled) == 1
    assert caplog.text.count("runs eagerly") == (fails != "never")


@pytest.mark.filterwarnings("ignore")
def test_the_real_compiler_gives_the_eager_result(caplog):
    compiling.compiled.clear()
    graphs = (stats := import_module("torch._dynamo.utils").counters["stats"])["unique_graphs"]
    eager, compiled = (predict("openilt", small_tile(), iterations=3, compile_forward=flag) for flag in (False, True))
    assert "runs eagerly" not in caplog.text and stats["unique_graphs"] > graphs
    assert abs(eager - compiled).mean() < 1e-3 < abs(eager - predict("openilt", small_tile(), iterations=1)).mean()
