"""`halolith.Simulator`, held to the independent sum and to finite differences."""

import pickle
import subprocess
import sys
import tomllib

import klayout.db as db
import numpy as np
import pytest
import torch

from benchmarks.judges import abbe
from benchmarks.judges.score import UNIT
from halolith import InputError, Options, Simulator
from halolith.formats.node_files import node_toml
from tests.support import ROOT

BOXES_NM = [(35, 60, 105, 430), (176, 96, 248, 400), (300, 43, 470, 121), (330, 251, 410, 333)]


@pytest.fixture(scope="module")
def simulator():
    return Simulator("arf-immersion")


def drawn(height, width):
    fine = np.zeros((8 * height, 8 * width), np.float32)
    for left, bottom, right, top in BOXES_NM:
        fine[bottom:top, left:right] = 1
    return fine.reshape(height, 8, width, 8).mean((1, 3))


def judged(simulator, shape, defocus_nm, source=None):
    node = tomllib.loads(node_toml(simulator.node))
    node["source"] |= {"shape": "array", "intensity": source.tolist()} if source is not None else {}
    shapes = db.Region([db.Polygon(db.Box(*(UNIT * nm for nm in box))) for box in BOXES_NM])
    scanner = abbe.Scanner(node, shapes, (8 * shape[1], 8 * shape[0]))
    if source is None:
        scanner.points = abbe.source_points(node["source"], 61)  # at its usual 31, its own error is over 0.005
    y, x = 8 * np.indices(shape) + 4
    return scanner.at(scanner.image(defocus_nm), x, y)


@pytest.mark.parametrize("shape", [(64, 64), (56, 63)])
@pytest.mark.parametrize("node", ["45nm", Options(node="arf-immersion", drawn="absorber")])
def test_it_is_within_0_005_of_the_independent_sum(node, shape):
    simulator = Simulator(node)
    assert abs(simulator.aerial(drawn(*shape), 1.1, 30) - 1.1 * judged(simulator, shape, 30)).max() < 0.005


def test_so_it_is_under_a_source_that_is_given(simulator):
    source = np.random.default_rng(0).random((9, 9)) ** 3  # it has no symmetry, and some light beyond the pupil
    found = simulator.aerial(drawn(56, 64), defocus_nm=-30, source=source)
    assert isinstance(found, np.ndarray) and abs(found - judged(simulator, (56, 64), -30, source)).max() < 0.002


def test_a_thick_mask_images_alike_under_its_own_source_given_as_an_array():
    simulator, mask = Simulator("euv", 2), drawn(64, 64)
    assert abs(simulator.aerial(mask, source=simulator.source()) - simulator.aerial(mask)).max() < 0.01


def test_it_gives_back_the_kind_and_the_shape_that_it_takes(simulator):
    masks = np.stack([drawn(64, 64), drawn(64, 64).T] * 3).reshape(3, 2, 64, 64)
    array, tensor = simulator.aerial(masks), simulator.aerial(torch.tensor(masks))
    assert (
        isinstance(array, np.ndarray)
        and isinstance(tensor, torch.Tensor)
        and array.shape == tensor.shape == masks.shape
    )
    assert np.allclose(array, tensor, atol=2e-4) and np.allclose(array[2, 1], simulator.aerial(masks[2, 1]))
    assert np.allclose(simulator.aerial(np.ones((64, 64), bool)), 1, atol=1e-3)
    assert simulator.aerial(torch.zeros(2, 64, 64, device="meta")).device.type == "meta"


@pytest.mark.parametrize("drawn_as", ["clear", "absorber"])
def test_the_resist_is_high_where_a_shape_prints(drawn_as):
    simulator, mask = Simulator(Options(node="arf-immersion", drawn=drawn_as)), np.zeros((64, 64))
    mask[:, 20:40] = 1
    for printed in (simulator.resist(mask), simulator.resist(torch.tensor(mask))):
        assert printed[0, 30] > 0.99 and printed[0, 62] < 0.01


@pytest.mark.parametrize("with_source", [False, True])
def test_its_gradients_agree_with_finite_differences(simulator, with_source):
    random = torch.Generator().manual_seed(0)
    mask, source, weights = (
        torch.rand(*shape, generator=random).double() for shape in ((2, 64, 64), (5, 5), (2, 64, 64))
    )
    inputs = [one.requires_grad_() for one in (mask, torch.tensor(1.05).double(), *[source] * with_source)]

    def loss(mask, dose, source=None):
        return (simulator.resist(mask, dose, 0, source, steepness=8) * weights).sum()

    for at, gradient in enumerate(torch.autograd.grad(loss(*inputs), inputs)):
        step = 1e-5 * torch.randn(gradient.shape, generator=random).double()
        up, down = (loss(*inputs[:at], inputs[at] + by, *inputs[at + 1 :]).item() for by in (step, -step))
        assert (gradient * step).sum().item() == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize(("call", "cause"), [
    (lambda _: Simulator("3nm-euv", 16), "such as its own 1 nm"),
    (lambda _: Simulator("nowhere"), "there is no node"),
    (lambda one: one.aerial(np.zeros(64)), r"shaped \[..., y, x\]"),
    (lambda one: one.aerial("mask.gds"), "real numbers"),
    (lambda one: one.aerial(np.zeros((64, 64)), dose=0), "positive"),
    (lambda one: one.aerial(np.zeros((64, 64)), dose=[1, -1]), "positive"),
    (lambda one: one.aerial(np.zeros((64, 64)), dose=None), "real numbers"),
    (lambda one: one.aerial(np.zeros((3, 64, 64)), dose=np.ones(64)), "one for each mask"),
    (lambda one: one.aerial(np.full((64, 64), 255, np.uint8)), "divide grey levels"),
    (lambda one: one.resist(np.zeros((64, 64)), steepness="a"), "positive number"),
    (lambda one: one.aerial(np.zeros((64, 64)), source=np.ones((3, 4))), "square"),
    (lambda one: one.aerial(np.zeros((64, 64)), source=np.zeros((5, 5))), "no light"),
    (lambda one: one.aerial(np.zeros((2048, 2048)), source=np.ones((31, 31))), "would not fit in memory"),
])  # fmt: skip
def test_bad_input_is_refused_with_its_cause(simulator, call, cause):
    with pytest.raises(InputError, match=cause):
        call(simulator)


@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_each_mask_may_have_its_own_dose(simulator, kind):
    masks = kind(np.random.default_rng(0).random((2, 64, 64), np.float32))
    plain = simulator.aerial(masks)
    for doses in ([0.5, 2], kind([0.5, 2])):
        assert np.allclose(simulator.aerial(masks, doses), [0.5 * np.asarray(plain[0]), 2 * np.asarray(plain[1])])
    assert simulator.aerial(masks[0], [0.9, 1, 1.1]).shape == (3, 64, 64)


def test_a_copy_for_another_process_gives_the_same_image():
    simulator, mask = Simulator(Options(node="7nm", pixel_nm=10, drawn="absorber")), np.eye(64)
    copy = pickle.loads(pickle.dumps(simulator))
    assert copy.pixel_nm == 10 and (copy.aerial(mask) == simulator.aerial(mask)).all()


def test_with_arrays_it_loads_no_torch():
    script = (
        "import halolith, numpy, sys; halolith.Simulator('45nm').resist(numpy.eye(64)); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_the_manuals_ilt_has_twenty_lines_and_corrects_its_layout(capsys):
    code = (ROOT / "docs/limit.md").read_text("utf-8").partition("```python\n")[2].partition("```")[0]
    exec(code, {})
    before, after = map(int, capsys.readouterr().out.split()[:2])
    assert len(code.splitlines()) <= 20 and after < before / 10
