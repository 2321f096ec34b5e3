from dataclasses import replace

import pytest
import safetensors.torch
import torch

from halolith import Options
from halolith.errors import InputError
from halolith_services.inference.models.neural.training import Course, state_path, train
from tests.support import SMALL, run

COURSE = Course(steps=6, window_px=48, teachers=2)


def weights(path):
    return torch.cat([value.flatten() for _, value in sorted(safetensors.torch.load_file(path).items())])


def stop_at_five(step):
    if step == 5:
        raise KeyboardInterrupt


def test_training_is_seeded_and_resumes_to_the_same_weights(tmp_path):
    whole, parts, other = (tmp_path / name for name in ("whole", "parts", "other"))
    train(SMALL, 8, COURSE, whole)
    train(SMALL, 8, replace(COURSE, seed=1), other)
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, 8, COURSE, parts, save_every=2, on_step=stop_at_five)
    assert not parts.exists()
    with pytest.raises(InputError, match="differs in course"):
        train(SMALL, 8, replace(COURSE, seed=1), parts)
    steps = []
    train(SMALL, 8, COURSE, parts, on_step=steps.append)
    assert steps == [5, 6]
    assert torch.equal(weights(parts), weights(whole))
    assert not torch.equal(weights(other), weights(whole))
    assert not state_path(parts).exists()


def test_weights_trained_on_ones_own_layout_improve_it_and_fit_no_other_node(client, sample, tmp_path):
    path, mask = tmp_path / "own.safetensors", tmp_path / "mask.gds"
    run("train", "--node", "7nm", "--layout", sample, "--steps", 120, "--window-px", 64, "-o", path)
    options = Options(node="7nm", model="neural-ilt", settings={"weights": path})
    client.optimize(sample, mask, options)
    scores = client.evaluate(sample, mask, options)
    assert scores.metrics.l2_nm2 < scores.uncorrected.l2_nm2
    with pytest.raises(InputError, match="differs in optical_radius_nm"):
        client.submit(sample, replace(options, node="45nm"))


def test_a_pickle_is_not_taken_for_weights(client, sample, tmp_path):
    torch.save({"head.bias": torch.zeros(1)}, tmp_path / "weights.pt")
    with pytest.raises(InputError, match="as safetensors"):
        client.submit(sample, Options(model="neural-ilt", settings={"weights": tmp_path / "weights.pt"}))
