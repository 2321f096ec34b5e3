"""Masks of moved edges, held on the written file."""

import tomllib
from dataclasses import replace

import klayout.db as db
import pytest

from benchmarks.judges import abbe
from halolith import Layout, Options
from halolith.errors import InputError
from tests.layouts import weak_spots
from tests.support import region_of, rule_violations, write_layout

OPC = Options(node="7nm", model="edge-opc")
CONTACTS = [(x, y, x + 65, y + 65) for x, y in ((0, 0), (190, 0), (380, 3), (100, 450), (701, 520))]


def on_grid(region, grid_nm):
    return region.grid_check(round(10 * grid_nm), round(10 * grid_nm)).is_empty()


@pytest.mark.parametrize(("seed", "tone"), [(0, "clear"), (1, "clear"), (2, "absorber")])
def test_manhattan_in_gives_a_working_manhattan_mask_on_the_grid(client, tmp_path, seed, tone):
    layout = write_layout(tmp_path / "spots.gds", weak_spots(seed))
    result = client.optimize(layout, tmp_path / "mask.gds", replace(OPC, drawn=tone))
    mask = region_of(result.path)
    assert result.verdict.passed, result.verdict
    assert result.job.verification.epe.mean_abs_nm < 0.6
    assert mask.non_rectilinear().is_empty() and on_grid(mask, 1)
    assert (mask.count(), rule_violations(mask, 20)) == (region_of(layout).count(), 0)


def test_it_beats_a_commercial_tools_mask_by_the_abbe_sum(client, data, tmp_path):
    folder = data / "lmlitho/opc"
    options = Options(node=folder / "process.toml", model="edge-opc", periodic_nm=2048)
    result = client.optimize(folder / "24-layout.gds", tmp_path / "mask.gds", options)
    node, target = tomllib.loads((folder / "process.toml").read_text()), region_of(folder / "24-layout.gds")
    found = abbe.judge(node, target, region_of(result.path), 2048)
    assert [found[kind] for kind in ("opens", "shorts", "extras", "holes")] == [0, 0, 0, 0]
    assert found["epe_mean_nm"] <= 0.5 and found["epe_max_nm"] <= 2.5
    assert result.job.mask.shots <= 243
    assert rule_violations(region_of(result.path), 18) == 0


def test_a_higher_jog_saves_shots_and_costs_accuracy(client, tmp_path):
    layout = write_layout(tmp_path / "spots.gds", weak_spots(3))
    jobs = [client.optimize(layout, tmp_path / "m.gds", replace(OPC, settings={"jog_nm": nm})).job for nm in (0, 2, 8)]
    assert jobs[0].mask.shots > jobs[1].mask.shots > jobs[2].mask.shots
    assert jobs[0].verification.epe.mean_abs_nm < jobs[2].verification.epe.mean_abs_nm


def test_tiles_join_with_no_jog_at_a_seam(client, tmp_path):
    """With so short a halo the tiles disagree, and the seams at 1000 nm lie between two cuts of the fragments."""
    boxes = [(0, 150 * row, 1900, 150 * row + 72) for row in range(5)] + [
        (x, 800, x + 70, 1900) for x in (0, 931, 1081)
    ]
    layout = write_layout(tmp_path / "wires.gds", boxes)
    result = client.optimize(layout, tmp_path / "mask.gds", replace(OPC, tile_size=125, halo=24))
    mask = region_of(result.path)
    assert result.job.tiles_solved == 4 and result.verdict.passed
    seams = db.Edges([db.Edge(10_000, -500, 10_000, 7500), db.Edge(-500, 10_000, 20_000, 10_000)])
    assert (mask.edges() & seams).is_empty()
    assert (mask.count(), rule_violations(mask, 20)) == (len(boxes), 0)


def test_curves_and_slanted_edges_stay_smooth(client, tmp_path):
    layout = db.Layout()
    layout.dbu = 0.0001
    outer, inner = (db.Region(db.Polygon.ellipse(db.Box(side), 180)) for side in (9000, 7400))
    slanted = db.Path([db.Point(6000, -5000), db.Point(13000, 2000)], 900).polygon()
    layout.create_cell("TOP").shapes(layout.layer(1, 0)).insert(outer - inner + db.Region(slanted))
    layout.write(str(tmp_path / "curves.gds"))
    result = client.optimize(
        tmp_path / "curves.gds", tmp_path / "mask.gds", replace(OPC, mask_grid_nm=0.1, tile_size=120)
    )
    assert result.verdict.passed
    assert result.job.verification.epe.mean_abs_nm < 0.4
    assert region_of(result.path).corners(-20, 20, 1, True, True, True).count() == 4  # those of the slanted bar


def test_assist_bars_widen_the_window_and_never_print(client, tmp_path):
    layout = write_layout(tmp_path / "contacts.gds", [*CONTACTS, (1200, -100, 1270, 700)])
    plain, assisted = (
        client.optimize(layout, tmp_path / "mask.gds", replace(OPC, node="45nm", settings={"assists": wanted}))
        for wanted in (False, True)
    )
    assert assisted.verdict.passed
    assert region_of(assisted.path).not_interacting(region_of(layout)).count() > 4
    assert assisted.job.verification.window.latitude_pct > plain.job.verification.window.latitude_pct


def test_assist_bars_keep_the_rules_across_seams(client, tmp_path):
    layout = write_layout(tmp_path / "spots.gds", weak_spots(9, across=3))
    result = client.optimize(
        layout, tmp_path / "m.gds", replace(OPC, tile_size=128, halo=32, settings={"assists": True})
    )
    assert result.verdict.passed, result.verdict


def test_a_region_is_cut_off_with_no_slivers(client, tmp_path):
    layout = Layout(write_layout(tmp_path / "spots.gds", weak_spots(4)), region_um=(0.093, 0.088, 1.011, 0.9))
    result = client.optimize(layout, tmp_path / "mask.gds", OPC)
    assert result.verdict.passed, result.verdict
    assert region_of(result.path).bbox().inside(db.Box(930, 880, 10110, 9000))


def test_a_vsb_mask_ends_off_the_pixels_and_keeps_most_of_the_curved_masks_window(client, tmp_path):
    layout, options = write_layout(tmp_path / "contacts.gds", CONTACTS), Options(node="45nm", periodic_nm=1536)
    curved, square = (client.optimize(layout, tmp_path / "m.gds", replace(options, writer=w)) for w in ("mbmw", "vsb"))
    mask = region_of(square.path)
    assert square.verdict.passed and mask.non_rectilinear().is_empty()
    assert on_grid(mask, 1) and not on_grid(mask, 2)
    assert square.job.verification.window.latitude_pct > 0.75 * curved.job.verification.window.latitude_pct


@pytest.mark.parametrize("changes", [{}, {"model": "multiscale-ilt", "writer": "vsb", "settings": {"effort": "fast"}}])
def test_the_mask_grid_can_be_chosen(client, sample, tmp_path, changes):
    result = client.optimize(sample, tmp_path / "mask.gds", replace(OPC, mask_grid_nm=2.5, **changes))
    assert result.verdict.passed and result.job.mask.grid_nm == 2.5
    assert on_grid(region_of(result.path), 2.5)


@pytest.mark.parametrize(("changes", "cause"), [({"overlap": 32}, "blended"), ({"mask_grid_nm": 40}, "wafer scale")])
def test_what_cannot_be_done_is_refused_before_solving(client, sample, changes, cause):
    with pytest.raises(InputError, match=cause):
        client.plan(sample, replace(OPC, **changes))
