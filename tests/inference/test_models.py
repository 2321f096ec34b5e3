import re
from dataclasses import replace
from typing import ClassVar

import klayout.db as db
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import halolith
from halolith import Layout, Options
from halolith.errors import InputError
from halolith_services.inference.models.neural.unet import UNet
from halolith_services.inference.models.rule_based.bias import apply_rules
from halolith_services.inference.models.rule_based.settings import RuleSettings, RulesPx
from halolith_services.inference.probe import measure_receptive_field
from halolith_services.inference.registry import create_model
from halolith_services.process.catalogue import NODES
from tests.support import ROOT, region_of, rule_violations, scattered_boxes, small_tile, write_layout

ARF = NODES["45nm"]
HOPKINS = {"forward_model": "hopkins"}


@pytest.mark.parametrize(
    ("model", "settings", "share"),
    [
        ("multiscale-ilt", {}, 0.5),
        ("levelset-ilt", HOPKINS, 0.5),
        ("openilt", {}, 0.5),
        ("neural-ilt", {}, 0.6),
        ("neural-ilt", {"refine_iterations": 15}, 0.5),
        ("rule-based-opc", {}, 0.9),
    ],
)
def test_each_model_cuts_the_error_of_a_small_layout(client, sample, tmp_path, model, settings, share):
    options = Options(model=model, settings=settings, periodic_nm=1536)
    client.optimize(sample, tmp_path / "mask.gds", options)
    scores = client.evaluate(sample, tmp_path / "mask.gds", options)
    assert scores.metrics.l2_nm2 <= share * scores.uncorrected.l2_nm2
    assert rule_violations(region_of(tmp_path / "mask.gds"), 20) == 0


@pytest.mark.parametrize("model", ["multiscale-ilt", "neural-ilt"])
def test_euv_layouts_are_corrected_too(client, tmp_path, model):
    lines = write_layout(
        tmp_path / "lines.gds", [(0, 0, 200, 18), (0, 36, 80, 54), (110, 36, 200, 54), (0, 90, 150, 108)]
    )
    options = Options(node="3nm-euv", model=model)
    client.optimize(lines, tmp_path / "mask.gds", options)
    scores = client.evaluate(lines, tmp_path / "mask.gds", options)
    assert scores.metrics.l2_nm2 <= 0.6 * scores.uncorrected.l2_nm2


@pytest.mark.parametrize(("model", "settings"), [("levelset-ilt", HOPKINS), ("multiscale-ilt", {})])
def test_the_process_window_narrows_the_pv_band(client, sample, tmp_path, model, settings):
    def band(process_window):
        options = Options(model=model, settings=settings | {"process_window": process_window}, periodic_nm=1536)
        client.optimize(sample, tmp_path / "mask.gds", options)
        return client.evaluate(sample, tmp_path / "mask.gds", options).metrics.pvb_nm2

    assert band(True) < band(False)


@pytest.mark.parametrize("forward_model", ["gaussian", "hopkins"])
def test_corners_and_their_weights_can_be_set(forward_model):
    model = create_model("levelset-ilt")
    masks = [
        model.predict(
            small_tile(), model.Settings(iterations=30, forward_model=forward_model, process_window=True, corners=c)
        )
        for c in ([[1, 0]], [[1, 0], [0.8, 30]], [[1, 0], [0.8, 30, 5]])
    ]
    assert not np.array_equal(masks[0], masks[1])
    assert not np.array_equal(masks[1], masks[2])


@pytest.mark.parametrize("model", ["neural-ilt", "rule-based-opc"])
def test_a_fixed_field_model_gives_the_same_mask_tiled_and_untiled(client, tmp_path, model):
    layout = write_layout(tmp_path / "wires.gds", scattered_boxes(40, 2400))
    for name, size in (("whole", 512), ("tiled", 203)):
        result = client.optimize(layout, tmp_path / f"{name}.gds", Options(model=model, tile_size=size, mrc_nm=0))
    assert result.job.tiles_total == 4
    whole, tiled = (region_of(tmp_path / f"{name}.gds") for name in ("whole", "tiled"))
    # A curve keeps a vertex on each seam, and so may be simplified otherwise up to the tracer's next lattice line.
    assert (whole ^ tiled).sized(-4).is_empty()
    beside = db.Region([db.Box(15_400, -9999, 17_960, 40_000), db.Box(-9999, 15_400, 40_000, 17_960)])
    assert ((whole ^ tiled) - beside).area() <= 1e-5 * whole.area()


def test_the_probe_finds_the_field_of_known_modules():
    assert (
        measure_receptive_field(
            nn.Sequential(nn.Conv2d(1, 2, 5, padding=2), nn.Conv2d(2, 1, 3, padding=3, dilation=3)), 32
        )
        == 5
    )
    assert measure_receptive_field(nn.Sequential(nn.AvgPool2d(4), nn.Upsample(scale_factor=4)), 32) == 3
    with pytest.raises(ValueError, match="global"):
        measure_receptive_field(nn.InstanceNorm2d(1), 32)


def test_the_networks_declared_field_covers_its_measured_one():
    assert 48 < measure_receptive_field(UNet(), 160, (1,), trials=1) < create_model("neural-ilt").receptive_field_px


@pytest.mark.parametrize("node", ["45nm", "3nm-euv"])
def test_the_rules_look_no_further_than_they_declare(node):
    model, tile = create_model("rule-based-opc"), small_tile(size=160, node=NODES[node])
    field = model.footprint(tile.node, tile.pixel_nm, RuleSettings()).receptive_field_px
    assert node != "45nm" or field == model.RECEPTIVE_FIELD_PX
    inner, seen = np.s_[70:90, 70:90], np.s_[70 - field : 90 + field, 70 - field : 90 + field]
    for seed in range(20):
        one, other = (small_tile(seed + offset, 160, tile.node).target for offset in (0, 100))
        other[seen] = one[seen]
        masks = [model.predict(replace(tile, target=target), RuleSettings())[inner] for target in (one, other)]
        assert np.array_equal(*masks)


def corrected(target, **settings):
    quiet = {"isolated_bias_nm": 0, "dense_bias_nm": 0, "hammerhead_bias_nm": 0, "serif_bias_nm": 0}
    return apply_rules(torch.tensor(target), RulesPx.of(RuleSettings(**quiet | settings), ARF, 8)).numpy()


def test_each_rule_acts_where_it_should():
    line = np.zeros((80, 120), np.float32)
    line[36:44, 20:100] = 1
    assert np.array_equal(corrected(line), line)
    assert corrected(line, isolated_bias_nm=6, dense_bias_nm=6)[:, 60].sum() == pytest.approx(8 + 12 / 8)
    for rule in ("hammerhead_bias_nm", "serif_bias_nm"):
        widths = corrected(line, **{rule: 8}).sum(0)
        assert (widths[21], widths[60], widths[98]) == (10, 8, 10)
    line[20:60, 20:100] = 1
    assert np.array_equal(corrected(line, hammerhead_bias_nm=8), line)


@pytest.mark.parametrize("gap_px", [3, 4, 5, 6, 8])
def test_the_rules_keep_the_minimum_space(gap_px):
    pair = np.zeros((80, 80), np.float32)
    pair[20:30], pair[30 + gap_px : 40 + gap_px] = 1, 1
    column = corrected(pair, isolated_bias_nm=16, dense_bias_nm=16)[:, 0]
    assert 8 * (1 - column[25 : 35 + gap_px]).sum() >= 20
    assert column[:25].sum() == 7


class RememberingShapes(TorchDispatchMode):
    """On the meta device torch works out each result's shape in Python. This does so once for each kind of call."""

    known: ClassVar = {}

    def __torch_dispatch__(self, operation, types, arguments, keywords=None):
        def kind(one):
            if isinstance(one, list | tuple):
                return tuple(map(kind, one))
            if isinstance(one, torch.Tensor):
                return one.device, one.dtype, one.shape, one.stride()
            return float if isinstance(one, float) else one

        key = (operation, kind(arguments), kind(list((keywords or {}).items())))
        if (earlier := self.known.get(key)) is not None:
            return (
                arguments[0]
                if earlier == "in place"
                else torch.empty_strided(*earlier[:2], dtype=earlier[2], device="meta")
            )
        result = operation(*arguments, **keywords or {})
        if (
            isinstance(result, torch.Tensor)
            and result.is_meta
            and not operation.is_view
            and "out" not in (keywords or {})
        ):
            self.known[key] = (
                "in place" if arguments and result is arguments[0] else (result.shape, result.stride(), result.dtype)
            )
        return result


@pytest.mark.parametrize("writer", ["mbmw", "vsb"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("multiscale-ilt", {"iterations": 4}),
        ("levelset-ilt", {"iterations": 2, "process_window": True}),
        ("levelset-ilt", {"iterations": 2, **HOPKINS}),
        ("openilt", {"iterations": 2}),
        ("neural-ilt", {"refine_iterations": 2}),
        ("rule-based-opc", {}),
        ("edge-opc", {"iterations": 10}),
    ],
)
def test_a_model_stays_on_its_device_and_copies_to_the_host_once(name, settings, writer, monkeypatch):
    """The meta device refuses to mix with the CPU. It holds no data, so any other way of reading a value fails."""
    copies, to_host = [], torch.Tensor.cpu

    def counted(tensor):
        copies.extend([tensor.shape] * tensor.is_meta)
        return torch.zeros(tensor.shape, dtype=tensor.dtype) if tensor.is_meta else to_host(tensor)

    monkeypatch.setattr(torch.Tensor, "cpu", counted)
    monkeypatch.setattr("halolith_services.inference.solver.manhattan.STEPS", 2)
    model = create_model(name)
    model.setup("meta")
    with RememberingShapes():
        model.predict(small_tile(node=ARF, periodic=False, writer=writer), model.Settings(**settings))
    assert len(copies) == 1 + (name == "neural-ilt")  # the network's mask, and then the solver's


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_cuda_without_a_gpu_is_a_clear_error():
    with pytest.raises(InputError, match="finds no GPU"):
        halolith.Client(device="cuda")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"itertions": 3}, "no setting 'itertions'.*iterations"),
        ({"iterations": "many"}, "iterations=many"),
        ({"iterations": 10**9}, "limit"),
    ],
)
def test_bad_settings_are_refused_before_solving(client, sample, settings, cause):
    with pytest.raises(InputError, match=cause):
        client.submit(sample, Options(settings=settings))


@pytest.mark.parametrize("options", [{"node": "5nm-euv"}, {"pixel_nm": 4}])
def test_weights_for_another_process_are_never_used(client, sample, options):
    with pytest.raises(InputError, match="halolith train"):
        client.submit(Layout(sample), Options(model="neural-ilt", **options))


def test_shipped_weights_are_small():
    sizes = {path.stem: path.stat().st_size for path in ROOT.glob("services/**/*.safetensors")}
    assert sizes.keys() == {"45nm", "3nm-euv"}
    assert max(sizes.values()) < 3e6


def test_the_documented_plug_in_registers_through_its_entry_point(sample, tmp_path, monkeypatch):
    page = (ROOT / "docs/models.md").read_text()
    (tmp_path / "my_opc.py").write_text(re.search(r"```python\n(# my_opc.py.*?)```", page, re.DOTALL)[1])
    (info := tmp_path / "my_opc-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-opc\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[halolith.models]\ngrow = my_opc:Grow\nbroken = nowhere:Model\n")
    monkeypatch.syspath_prepend(tmp_path)
    with halolith.Client() as client:
        assert "grow" in [model.name for model in client.catalogue().models]
        client.optimize(sample, tmp_path / "mask.gds", Options(model="grow", settings={"bias_px": 1}))
    assert region_of(tmp_path / "mask.gds").bbox() == region_of(sample).bbox().enlarged(80, 80)


@pytest.mark.parametrize("name", ["multiscale-ilt", "edge-opc"])
def test_more_steps_send_nothing_more_to_a_device(name):
    """A copy from the host waits for the device to be idle. The kernels that are resampled there stay there."""

    class Sending(RememberingShapes):
        count = 0

        def __torch_dispatch__(self, operation, types, arguments, keywords=None):
            result = super().__torch_dispatch__(operation, types, arguments, keywords)
            if operation.__name__.startswith(("_to_copy", "copy_")):
                self.count += result.is_meta and not arguments[-1].is_meta
            return result

    (model := create_model(name)).setup("meta")
    counts = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.Tensor, "cpu", lambda tensor: torch.zeros(tensor.shape, dtype=tensor.dtype))
        for iterations in (10, 10, 20):  # the first also sends the kernels
            with Sending() as sending:
                model.predict(small_tile(node=ARF, periodic=False), model.Settings(iterations=iterations))
            counts.append(sending.count)
    assert counts[1] == counts[2] > 0
