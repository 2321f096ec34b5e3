"""Source optimisation, from the command line to a mask that the independent judge measures."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.judges import abbe
from benchmarks.judges.score import read_shapes
from halolith import InputError, Options
from halolith.formats.node_files import node_toml
from tests.support import run, scattered_boxes, write_layout

LINES = [(92 * at, 0, 92 * at + 46, 500) for at in range(5)]
FAST = Options(node="7nm", settings={"effort": "fast"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("sources") / "lines.gds", LINES).parent


@pytest.fixture(scope="module")
def found(folder):
    done = run(
        "smo",
        "lines.gds",
        "--node",
        "7nm",
        "-o",
        "lit.toml",
        "--trials",
        8,
        "--report",
        "lit.html",
        "--json",
        cwd=folder,
    )
    assert "trying sources 8/8" in done.stderr and "no clip is left to hold out" in done.stderr
    return json.loads(done.stdout)


def test_the_source_can_be_built_and_nothing_else_in_the_node_changes(client, folder, found):
    node, before = (
        tomllib.loads((folder / "lit.toml").read_text()),
        tomllib.loads(node_toml(client.node(Options(node="7nm")))),
    )
    cells = np.array(node["source"]["intensity"])
    sigma = np.hypot(*(2 * np.indices(cells.shape) + 1) / len(cells) - 1)
    assert node["source"]["shape"] == "array" and node | {"source": 0, "name": 0} == before | {"source": 0, "name": 0}
    assert cells[sigma <= 1].mean() / cells.max() >= 0.2 and sigma[cells > 0].max() <= 0.98
    assert (cells == cells[::-1]).all() and (cells == cells[:, ::-1]).all()
    assert (folder / "lit.html").read_text().count("<img") == 2


def test_its_mask_has_the_wider_window_that_was_reported_by_the_independent_judge_too(client, folder, found):
    own, standard, best = (found[name]["latitude_pct"] for name in ("own", "standard", "found"))
    result = client.optimize(folder / "lines.gds", folder / "mask.gds", Options(node=folder / "lit.toml"))
    node, shapes = (
        tomllib.loads((folder / "lit.toml").read_text()),
        (str(folder / one) for one in ("lines.gds", "mask.gds")),
    )
    judged = abbe.judge(node, *map(read_shapes, shapes), 2400, 7, 30)["latitude_over_focus_pct"]
    assert result.verdict.passed and result.verdict.metrics.window.latitude_pct == pytest.approx(best, abs=0.2)
    assert best >= standard and judged >= 1.2 * own and judged == pytest.approx(best, abs=2.5)


def test_a_large_layout_is_fitted_on_its_tightest_pitch_and_judged_on_other_clips(client, tmp_path):
    tight = [(6000 + left, 3000, 6000 + right, 3900) for left, _, right, _ in LINES]
    layout, jobs = write_layout(tmp_path / "in.gds", [*scattered_boxes(60, 5000), *tight]), len(client.jobs())
    found = client.smo(layout, FAST, shape="quasar", min_fill=0.3, max_sigma=0.9, trials=4).response
    source, (first, *others) = found.node.source, found.clips
    assert (
        first.fitted
        and first.reason == "tightest pitch along x, 92 nm"
        and first.box.left_nm < 6400 < first.box.right_nm + 400
    )
    assert {one.fitted for one in others} == {True, False} and found.found.held_out.latitude_pct > 0
    assert (
        source.sigma_outer <= 0.9 and (source.sigma_outer**2 - source.sigma_inner**2) * source.opening_deg / 90 >= 0.3
    )
    assert "quasar" in node_toml(found.node) and len(client.jobs()) == jobs
    whole = client.optimize(layout, tmp_path / "mask.gds", replace(FAST, node=found.node)).verdict.metrics.window
    assert found.whole_layout and found.found.latitude_pct == pytest.approx(whole.latitude_pct, abs=0.2)


def test_one_long_wire_has_clips_to_fit_and_clips_to_hold_out(client, tmp_path):
    layout = write_layout(tmp_path / "in.gds", [(0, 0, 30_000, 60)])
    found = client.smo(layout, FAST, shape="circular", trials=4).response
    assert {one.fitted for one in found.clips} == {True, False} and found.found.held_out.latitude_pct > 0


@pytest.mark.parametrize(("pitch_nm", "asked", "cause"), [
    (60, {}, "pitches of 60 nm.*none under 72.2 nm: use --exposures 2"),
    (80, {"max_sigma": 0.7}, "allow a σ over 0.79"),
    (92, {"max_sigma": 0.4}, "fills at most 0.16.*allow σ = 0.45"),
    (92, {"min_fill": 0.9, "shape": "dipole"}, r"a dipole within σ = 0.98 fills at most 0.853 .* than that$"),
    (92, {"max_sigma": 0.45, "shape": "quasar"}, "fills at most 0.18 .*allow σ = 0.48"),
    (92, {"min_fill": 20}, "such as 0.2"),
    (92, {"shape": "star"}, "must be one of"),
    (92, {"trials": 1}, "from 4 to 400"),
    (92, {"regions_um": [(5, 5, 6, 6)]}, "holds no shapes"),
])  # fmt: skip
def test_what_cannot_work_is_refused_at_once_with_what_would(client, made, tmp_path, pitch_nm, asked, cause):
    layout = write_layout(tmp_path / "in.gds", [(pitch_nm * at, 0, pitch_nm * (at + 0.5), 500) for at in range(9)])
    with pytest.raises(InputError, match=cause):
        client.smo(layout, FAST, **asked)
    assert not made


@pytest.mark.parametrize(
    ("node", "pitch_nm", "is_doubted"), [("euv", 26, True), ("euv", 36, False), ("3nm-euv", 26, False)]
)
def test_a_pitch_too_fine_for_the_thick_masks_model_gets_a_warning(tmp_path, node, pitch_nm, is_doubted):
    write_layout(tmp_path / "in.gds", [(pitch_nm * at, 0, pitch_nm * (at + 0.5), 200) for at in range(9)])
    assert ("model loses accuracy" in run("plan", "in.gds", "--node", node, cwd=tmp_path).stderr) == is_doubted
