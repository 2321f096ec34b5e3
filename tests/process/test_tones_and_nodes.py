import json
import tomllib
from dataclasses import replace

import pytest

from benchmarks.judges import abbe
from halolith import Options
from halolith.errors import InputError
from halolith.formats.node_files import node_toml, read_node_file
from halolith.formats.nodes import read_iccad_kernels
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_from, node_message
from halolith_services.process.node import Resist, Source
from tests.layouts import weak_spots
from tests.optics.test_process_keys import EVERYTHING
from tests.support import SMALL, boxes_region, region_of, run, write_layout

ARF = "wavelength_nm = 193\nnumerical_aperture = 1.35\n"


@pytest.mark.parametrize(
    "node",
    [*NODES.values(), replace(SMALL, **EVERYTHING), replace(SMALL, source=Source("array", intensity=((0, 1), (2, 0))))],
)
def test_a_node_survives_its_file(tmp_path, node):
    (path := tmp_path / "node.toml").write_text(node_toml(node_message(node), "a remark"))
    assert node_from(read_node_file(path)) == node


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ARF + "blur_nm = 5", "no key blur_nm: did you mean resist.blur_nm"),
        (ARF + "resist = { blur = 5 }", "no key resist.blur: did you mean resist.blur_nm"),
        (ARF + "threshold = 0.3", "did you mean resist_threshold"),
        (ARF + "source = { polarisation = 'xy' }", "did you mean source.polarization"),
        (ARF + "[source]\nflare = 0.1", "did you mean flare, which must stand above"),
        (ARF + "corners = [{ focus = 5 }]", "no key corners.focus: did you mean corners.defocus_nm"),
        ("wavelength_nm = 193\nNA = 1.35", "did you mean numerical_aperture"),
        (ARF + "qqq = 1", "the keys here are name, wavelength_nm"),
        (ARF + "mask = { drawn = 'dark' }", "mask.drawn must be one of clear, absorber"),
        (ARF + "mask = 'absorber'", "mask must be a table"),
        (ARF + "flare = '2%'", "flare must be a number, not 2%"),
        (ARF + "flare = 2", "flare must lie between 0 and 0.5"),
        (ARF + "reduction = [4, 8, 2]", r"one number, or \[x, y\]"),
        (ARF + "zernike_waves = { 38 = 0.1 }", "terms 1 to 37"),
        (ARF + "zernike_waves = { coma = 0.1 }", "like { 9 = 0.02 }"),
        (ARF + "resist = { index = 1.2 }", "above the NA"),
        (ARF + "mask = { absorber_transmission = 0.3 }", "the empty field would print"),
        ("wavelength_nm = 0.193\nnumerical_aperture = 1.35", "looks like µm: write 193"),
    ],
)
def test_a_mistake_gets_its_keys_name_and_the_nearest_right_one(tmp_path, text, cause):
    (path := tmp_path / "node.toml").write_text(text)
    with pytest.raises(InputError, match=cause) as raised:
        node_from(read_node_file(path))
    assert "halolith.v1" not in str(raised.value)


def test_a_printed_node_can_be_run_and_every_run_states_its_tone(address, sample, tmp_path):
    where = ["--server", address]
    (path := tmp_path / "own.toml").write_text(run("nodes", "7nm", "--toml", *where).stdout)
    assert node_from(read_node_file(path)) == SMALL
    where += ["--node", path, "--drawn", "absorber"]
    done = run(
        "optimize", sample, "-o", tmp_path / "m.gds", "--model", "dummy-identity", "--no-verify", *where, "--json"
    )
    assert (json.loads(done.stdout)["drawn"], "drawn shapes absorber" in done.stderr) == ("absorber", True)
    assert "drawn shapes absorber" in run("evaluate", sample, sample, *where).stdout
    assert "drawn shapes absorber" in run("simulate", sample, "-o", tmp_path / "a.png", "--axes", *where).stdout


@pytest.mark.parametrize(
    ("name", "drawn"),
    [
        *(("arf-immersion", drawn) for drawn in ("clear", "absorber")),
        *((name, "absorber") for name in ("i-line", "euv-high-na")),
        *((name, "clear") for name in ("krf", "arf-dry")),
    ],
)
def test_each_node_makes_a_working_mask_by_the_abbe_sum(client, tmp_path, name, drawn):
    size_nm, pixel_nm = 1.15 * NODES[name].resolution_nm, NODES[name].pixel_size_nm
    boxes = [box for box in weak_spots(len(name), 2, size_nm) if max(box[:2]) < 4.6 * size_nm]
    period_nm = 16 * pixel_nm * round(5.5 * size_nm / 16 / pixel_nm)
    options = Options(node=name, drawn=drawn, periodic_nm=period_nm)
    result = client.optimize(path := write_layout(tmp_path / "spots.gds", boxes), tmp_path / "mask.gds", options)
    node = tomllib.loads(node_toml(result.plan.node))
    judged = abbe.judge(node, region_of(path), region_of(tmp_path / "mask.gds"), period_nm)
    assert [judged[kind] for kind in ("opens", "shorts", "extras", "holes")] == [0, 0, 0, 0]
    assert judged["epe_mean_nm"] < 0.005 * size_nm
    assert result.verdict.passed


@pytest.mark.parametrize(("model", "settings"), [("levelset-ilt", {"forward_model": "hopkins"}), ("openilt", {})])
def test_the_other_gradient_models_know_the_tone(client, sample, tmp_path, model, settings):
    options = Options(node="7nm", drawn="absorber", model=model, settings=settings, periodic_nm=1280, verify=False)
    scores = client.evaluate(sample, client.optimize(sample, tmp_path / "mask.gds", options), options)
    assert scores.metrics.l2_nm2 < 0.5 * scores.uncorrected.l2_nm2


def test_weights_for_one_tone_are_not_used_for_the_other(client, sample):
    with pytest.raises(InputError, match="halolith train"):
        client.submit(sample, Options(model="neural-ilt", drawn="absorber"))


def test_the_resist_aims_at_the_drawing_less_the_etch_bias(client, tmp_path):
    path = write_layout(tmp_path / "wire.gds", [(0, 0, 1000, 100)])
    options = Options(node=node_message(replace(SMALL, etch_bias_nm=7.5)))
    result = client.optimize(path, tmp_path / "mask.gds", options)
    client.simulate(result, options, contours=tmp_path / "resist.gds")
    middle = region_of(tmp_path / "resist.gds") & boxes_region([(400, -50, 600, 150)])
    assert middle.bbox().height() / 10 == pytest.approx(85, abs=1.5)
    assert result.job.verification.epe.max_abs_nm < 1


def test_exported_kernels_give_the_nodes_image(address, client, sample, tmp_path):
    node = replace(
        SMALL, optical_radius_nm=1024, source=replace(SMALL.source, polarization="x"), resist=Resist(blur_nm=8)
    )
    (path := tmp_path / "node.toml").write_text(node_toml(node_message(replace(node, zernike_waves=((7, 0.05),)))))
    command = ["kernels", "--node", path, "-o", tmp_path / "kernels", "--server", address]
    assert "24 kernels of 51 x 51 for a 2048 nm window" in run(*command).stdout
    assert "exists" in run(*command, status=2).stderr
    assert len(read_iccad_kernels(tmp_path / "kernels").kernel_tables) == 2
    own, theirs = (
        client.simulate(sample, replace(options, periodic_nm=2048)).aerial
        for options in (Options(node=path), Options(kernels=tmp_path / "kernels"))
    )
    assert abs(own - theirs).max() < 0.01
