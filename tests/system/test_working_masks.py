"""What a fab asks of a mask, held on the written file."""

import shutil
import tomllib
from dataclasses import replace

import klayout.db as db
import pytest

from benchmarks.judges import abbe
from halolith import Client, Options
from halolith.formats.node_files import node_toml
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_message
from halolith_services.process.node import MaskRules
from halolith_services.tiling.flow.job_plan import JobPlan
from tests.layouts import weak_spots
from tests.support import ROOT, SMALL, boxes_region, region_of, rule_violations, with_seams_of, write_layout

NEAR = Options(node="7nm")
PERIODIC = Options(node="45nm", periodic_nm=1536)


@pytest.fixture(scope="module")
def by_abbe():
    """Judges a written mask by the independent Abbe sum, in a period of 1536 nm."""
    node = tomllib.loads(node_toml(node_message(NODES["45nm"])))
    return lambda target, mask: abbe.judge(node, region_of(target), region_of(mask), 1536, 7, 40)


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        *((seed, NEAR) for seed in range(4)),
        (4, replace(NEAR, writer="vsb")),
        (5, replace(NEAR, writer="vsb", settings={"effort": "fast"})),
        (6, replace(NEAR, settings={"effort": "fast"})),
        (7, replace(NEAR, settings={"objective": "area"})),
    ],
)
def test_junctions_line_ends_contacts_and_holes_print_at_every_corner(client, tmp_path, seed, options):
    result = client.optimize(write_layout(tmp_path / "spots.gds", weak_spots(seed)), tmp_path / "mask.gds", options)
    assert result.verdict.passed, result.verdict
    assert result.job.verification.epe_violations == 0 or options.settings.get("objective") == "area"
    assert rule_violations(region_of(tmp_path / "mask.gds"), 20) == 0


@pytest.mark.parametrize("rules", [MaskRules(20, 20, 2500), MaskRules(14, 32), MaskRules()])
def test_other_mask_rules_do_not_cost_the_print(client, tmp_path, rules):
    options = Options(node=node_message(replace(SMALL, mask_rules=rules)))
    result = client.optimize(write_layout(tmp_path / "spots.gds", weak_spots(3)), tmp_path / "mask.gds", options)
    assert result.verdict.passed, result.verdict


def test_the_abbe_sum_finds_edges_in_place_and_a_wider_window_than_area_gives(client, by_abbe, tmp_path):
    layout, found = write_layout(tmp_path / "spots.gds", weak_spots(8)), {}
    for objective in ("edges", "area"):
        client.optimize(layout, tmp_path / "mask.gds", replace(PERIODIC, settings={"objective": objective}))
        found[objective] = by_abbe(layout, tmp_path / "mask.gds")
    edges = found["edges"]
    assert [edges[kind] for kind in ("opens", "shorts", "extras", "holes")] == [0, 0, 0, 0]
    assert edges["epe_mean_nm"] <= 0.5 < found["area"]["epe_mean_nm"]
    assert edges["latitude_over_focus_pct"] > found["area"]["latitude_over_focus_pct"]


def test_more_weight_on_the_pv_band_narrows_it_and_widens_the_window(client, by_abbe, sample, tmp_path):
    bands, latitudes = [], []
    for weight in (0.25, 1, 4):
        result = client.optimize(sample, tmp_path / "mask.gds", replace(PERIODIC, settings={"pvb_weight": weight}))
        bands.append(result.job.verification.pvb_nm2)
        latitudes.append(by_abbe(sample, tmp_path / "mask.gds")["latitude_over_focus_pct"])
    assert bands[0] > bands[1] > bands[2]
    assert latitudes[0] < latitudes[1] < latitudes[2]


def test_a_ring_prints_round(client, tmp_path):
    layout = db.Layout()
    layout.dbu = 0.0001
    outer, inner = (db.Region(db.Polygon.ellipse(db.Box(side), 360)) for side in (9000, 7400))
    layout.create_cell("TOP").shapes(layout.layer(1, 0)).insert(outer - inner)
    layout.write(str(tmp_path / "ring.gds"))
    found = client.optimize(tmp_path / "ring.gds", tmp_path / "mask.gds", NEAR).job.verification
    assert found.epe_sites > 360
    assert found.epe.max_abs_nm < 1


def test_straight_wires_get_straight_mask_edges(client, tmp_path):
    wires = [(0, 150 * row + 3, 2000, 150 * row + 75) for row in range(3)]
    client.optimize(write_layout(tmp_path / "wires.gds", wires), tmp_path / "mask.gds", NEAR)
    middles = (region_of(tmp_path / "mask.gds") & boxes_region([(300, -20, 1700, 400)])).merged()
    assert middles.count() == 3
    for wire in middles.each():  # what the box round a wire has in excess is how far its two edges wander
        assert (wire.bbox().area() - wire.area()) / wire.bbox().width() / 10 < 1.5


def test_the_run_says_where_the_optics_cannot_resolve_a_layout(client, tmp_path, caplog):
    fine = [(1000 + 60 * column, 0, 1030 + 60 * column, 500) for column in range(6)]
    result = client.optimize(write_layout(tmp_path / "fine.gds", [(0, 0, 100, 500), *fine]), tmp_path / "m.gds", NEAR)
    assert result.verdict.defects
    assert all(950 < spot.x_nm < 1400 for spot in result.job.verification.hotspots)
    assert "FAILED" in caplog.text


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("block") / "block.gds", weak_spots(9, across=3))


def test_with_the_automatic_halo_edges_beside_seams_are_as_good_as_untiled(client, block, tmp_path):
    whole = client.optimize(block, tmp_path / "whole.gds", NEAR)
    tiled = client.optimize(block, tmp_path / "tiled.gds", replace(NEAR, tile_size=128))
    assert (whole.job.tiles_total, tiled.job.tiles_total, tiled.plan.warnings) == (1, 4, [])
    ours, untiled = (client.evaluate(block, with_seams_of(tiled, one), NEAR).response for one in (tiled, whole))
    assert sum(ours.epe_at_seams.counts) > 100
    assert ours.epe_at_seams.mean_abs_nm == pytest.approx(untiled.epe_at_seams.mean_abs_nm, abs=0.05)
    assert ours.metrics.l2_nm2 == pytest.approx(untiled.metrics.l2_nm2, rel=0.01)
    assert tiled.verdict.passed


def test_seams_between_tiles_that_disagree_are_solved_again(client, block, tmp_path, monkeypatch):
    options = replace(NEAR, tile_size=128, halo=8, settings={"effort": "fast"})
    mended, again = (client.optimize(block, tmp_path / "mended.gds", options) for _ in range(2))
    monkeypatch.setattr(JobPlan, "mendable", False)
    with Client() as fresh:
        joined = fresh.optimize(block, tmp_path / "joined.gds", options)
    assert mended.job.places_mended > 0 == joined.job.places_mended
    after, before = (client.evaluate(block, one, NEAR).response.epe_at_seams for one in (mended, joined))
    assert after.mean_abs_nm < 0.8 * before.mean_abs_nm
    assert (mended.job.mask.violations_left, again.job.mask.sha256) == (0, mended.job.mask.sha256)


def test_a_manhattan_masks_seams_are_solved_again_and_stay_good_when_its_edges_move(client, block, tmp_path):
    options = replace(NEAR, tile_size=128, halo=8, writer="vsb", settings={"effort": "fast"})
    mended = client.optimize(block, tmp_path / "mended.gds", options)
    scores = client.evaluate(block, mended, NEAR).response
    assert mended.job.places_mended > 0 and mended.verdict.passed
    assert scores.epe_at_seams.mean_abs_nm < scores.epe_elsewhere.mean_abs_nm


def test_a_run_of_the_first_release_resumes_with_its_own_objective_and_halo(client, tmp_path, monkeypatch):
    from halolith_services.inference.solver import loop

    folder, steps, step = shutil.copytree(ROOT / "tests/stored/run-v1", tmp_path / "run"), [], loop._step
    monkeypatch.setattr(loop, "_step", lambda *arguments: (steps.append(1), step(*arguments)))
    settings = {"iterations": 8, "resume_from": folder}
    resumed = client.optimize(folder / "bar.glp", tmp_path / "resumed.gds", replace(NEAR, settings=settings))
    assert (resumed.plan.halo_px, len(steps)) == (64, 4)
    afresh = replace(NEAR, halo=64, settings={"iterations": 8, "objective": "area"})
    client.optimize(folder / "bar.glp", tmp_path / "afresh.gds", afresh)
    one, other = (region_of(tmp_path / f"{name}.gds") for name in ("resumed", "afresh"))
    assert (one ^ other).area() < 0.01 * other.area()


def test_a_run_of_an_earlier_release_keeps_the_tiles_that_its_checkpoints_are_named_for(client, tmp_path):
    layout = write_layout(tmp_path / "long.gds", [(0, 0, 11_000, 80)])
    settings = {"iterations": 8, "resume_from": ROOT / "tests/stored/run-v1"}
    resumed, afresh = (client.plan(layout, replace(NEAR, halo=64, settings=one)) for one in (settings, {}))
    assert resumed.plan.tile_size_px == 1280 - 2 * 64 < afresh.plan.tile_size_px


def test_a_slanted_shapes_checkpoint_of_the_last_release_resumes_and_so_do_those_saved_after_it(
    client, tmp_path, monkeypatch
):
    from halolith_services.inference.solver import loop

    folder, steps, step = shutil.copytree(ROOT / "tests/stored/run-v1-slanted", tmp_path / "run"), [], loop._step
    monkeypatch.setattr(loop, "_step", lambda *arguments: (steps.append(1), step(*arguments)))
    for iterations in (8, 12):
        settings = {
            "iterations": iterations,
            "harden_iterations": 0,
            "save_freq": 4,
            "resume_from": folder,
            "checkpoint_dir": folder,
        }
        client.optimize(
            folder / "slant.gds",
            None,
            replace(NEAR, model="levelset-ilt", halo=8, pixel_nm=16, settings=settings, verify=False),
        )
        assert len(steps) == iterations - 4
