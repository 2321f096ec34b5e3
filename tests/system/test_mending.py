"""Masks that are changed in one place: base masks, areas that are left as drawn, limits by marker, and refinement."""

from dataclasses import replace
from functools import cache

import klayout.db as db
import numpy as np
import pytest

from halolith import InputError, Layout, Options
from halolith_services.geometry.splicing import bridged
from halolith_services.tiling.verify import scorer
from tests.support import SAMPLE, boxes_region, region_of, rule_violations, run, write_regions

MORE = [(1000, 0, 1075, 700), (1170, 0, 2000, 80), (1900, 200, 1975, 700)]
DRAWN, AREA, REMOVED = map(boxes_region, (SAMPLE + MORE, [(530, -150, 1320, 520)], [SAMPLE[4]]))
SMALL = Options(node="7nm", tile_size=128)  # so that a seam runs through the area
KINDS = {"curves": SMALL, "moved": replace(SMALL, model="edge-opc")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mending")
    write_regions(folder / "drawn.gds", DRAWN, AREA, db.Region(db.Polygon.ellipse(AREA.bbox(), 23)), DRAWN.sized(30))
    write_regions(folder / "edited.gds", DRAWN - REMOVED)
    return folder


@pytest.fixture(scope="module")
def base(client, folder):
    return cache(lambda kind: client.optimize(Layout(folder / "drawn.gds", "1/0"), folder / f"{kind}.gds", KINDS[kind]))


def changed_areas(result):
    return boxes_region((one.left_nm, one.bottom_nm, one.right_nm, one.top_nm) for one in result.job.changed_areas)


@pytest.mark.parametrize(("kind", "layer"), [("curves", 2), ("curves", 3), ("moved", 3)])
def test_a_mask_is_mended_within_an_area_and_nowhere_else(client, folder, base, tmp_path, kind, layer):
    harmed = region_of(base(kind).path) - boxes_region([(720, 150, 820, 270)])
    options = replace(KINDS[kind], base_mask=write_regions(tmp_path / "harmed.gds", harmed), within=f"{layer}/0")
    result = client.optimize(Layout(folder / "drawn.gds", "1/0"), tmp_path / "mask.oas", options)
    changes = region_of(result.path) ^ region_of(options.base_mask)
    assert result.verdict.passed and not rule_violations(region_of(result.path), 16)
    assert (changes - region_of(folder / "drawn.gds", (layer, 0))).is_empty()
    assert not changes.is_empty() and (changes - changed_areas(result)).is_empty()


@pytest.mark.parametrize("kind", KINDS)
def test_after_an_edit_only_what_it_reaches_changes_even_on_other_tiles(client, folder, base, tmp_path, kind):
    options = replace(KINDS[kind], base_mask=base(kind).path, base_layout=folder / "drawn.gds", tile_size=160)
    result = client.optimize(Layout(folder / "edited.gds", "1/0"), tmp_path / "mask.gds", options)
    changes = region_of(result.path) ^ region_of(base(kind).path)
    assert result.verdict.passed and (changes - changed_areas(result)).is_empty()
    assert changed_areas(result).bbox().right < 15_000
    assert result.job.verification.epe.mean_abs_nm < 1.3 * base(kind).job.verification.epe.mean_abs_nm


def test_another_tools_mask_is_mended_where_it_fails_but_not_where_that_is_waived(client, folder, base, tmp_path):
    harms = boxes_region([(550, -60, 660, 120), (1860, 400, 2020, 520)])
    harmed = write_regions(tmp_path / "harmed.gds", region_of(base("moved").path) - harms)
    drawn = write_regions(tmp_path / "drawn.gds", DRAWN, boxes_region([(1500, -100, 2100, 800)]))
    options = replace(KINDS["moved"], base_mask=harmed, waive="2/0", refine=False)
    assert client.evaluate(drawn, harmed, options).metrics.breaks == 1
    result = client.optimize(drawn, tmp_path / "mask.gds", options)
    assert result.verdict.passed and result.job.verification.waived.faults
    assert (region_of(result.path) ^ region_of(harmed)).bbox().right < 13_000


def test_a_reticle_is_undone_by_its_note_and_the_same_drawing_changes_nothing(client, folder, tmp_path):
    drawn, quick = Layout(folder / "edited.gds"), replace(SMALL, model="rule-based-opc", verify=False, mask_layer="7/1")
    plain = client.optimize(drawn, tmp_path / "plain.gds", quick)
    reticle = client.optimize(drawn, tmp_path / "reticle.oas", replace(quick, reticle=True, mirror=True))
    words = ("--node", "7nm", "--no-verify", "--base-mask", reticle.path, "--base-layout", drawn.source)
    done = run("optimize", drawn.source, "-o", tmp_path / "again.gds", *words)
    assert (region_of(tmp_path / "again.gds", (7, 1)) ^ region_of(plain.path)).is_empty()
    assert "the base mask is unchanged" in done.stdout and "written with --reticle and --mirror" in done.stderr


def test_a_base_mask_of_another_node_tone_or_scale_is_refused(client, folder, base, tmp_path):
    drawn, mask = Layout(folder / "drawn.gds", "1/0"), base("moved").path
    large = write_regions(tmp_path / "large.gds", DRAWN.transformed(db.ICplxTrans(4)))
    for changes, cause in (
        ({"base_mask": mask, "node": "arf-immersion"}, "made for 7nm with drawn shapes clear, and this job is for arf"),
        ({"base_mask": mask, "drawn": "absorber"}, "with drawn shapes absorber: give the same node and tone"),
        ({"base_mask": large}, "seems to be at 4 times the wafer's scale"),
        ({"within": "2/0"}, "needs the mask to start from"),
        ({"supplied": "4/0"}, "need the area"),
        ({"as_drawn": "9/0"}, "no shapes on layer 9/0"),
        ({"epe_limit_in": {"2/0": 0}}, "the EPE limit in 2/0 must be above 0"),
    ):
        with pytest.raises(InputError, match=cause):
            client.plan(drawn, replace(SMALL, tile_size=None, **changes))


def test_the_first_runs_job_folder_saves_checking_what_has_not_changed(client, tmp_path, monkeypatch):
    far = DRAWN + DRAWN.moved(150_000, 0)
    old, new = write_regions(tmp_path / "old.gds", far), write_regions(tmp_path / "new.gds", far - REMOVED)
    first, seen, inspected = client.optimize(old, tmp_path / "old.oas", KINDS["moved"]), [], scorer.inspected
    monkeypatch.setattr(scorer, "inspected", lambda view, prints: seen.append(view.core_nm) or inspected(view, prints))
    result = client.optimize(new, tmp_path / "new.oas", replace(KINDS["moved"], base_mask=first.path, base_layout=old))
    assert seen and max(box.left for box in seen) < 2000
    assert result.job.verification.epe.counts == client.evaluate(new, result.path, SMALL).metrics.epe.counts


@pytest.mark.parametrize(("kind", "supplied"), [("curves", None), ("moved", "4/0")])
def test_an_area_is_left_as_drawn_and_its_neighbours_are_corrected_against_it(client, folder, tmp_path, kind, supplied):
    options = replace(KINDS[kind], as_drawn="2/0", supplied=supplied)
    result = client.optimize(drawn := Layout(folder / "drawn.gds", "1/0"), tmp_path / "mask.gds", options)
    mask, wanted = region_of(result.path), DRAWN.sized(30) if supplied else DRAWN
    assert ((mask ^ wanted) & AREA).is_empty()
    assert not result.verdict.rule_violations and not rule_violations(mask, 16)
    outside = client.evaluate(drawn, result, replace(SMALL, waive="grow(2/0, 100)"))
    assert outside.verdict.passed and outside.metrics.epe.max_abs_nm < 5 < result.job.verification.epe.max_abs_nm


def test_a_curved_mark_across_a_seam_is_kept_to_the_last_step(client, tmp_path):
    ring = db.Region(db.Polygon.ellipse(db.Box(5000, 0, 15_030, 9070), 41))
    ring -= ring.sized(-1200)
    drawn = write_regions(tmp_path / "ring.gds", ring, db.Region(ring.bbox().enlarged(500)))
    result = client.optimize(drawn, tmp_path / "mask.gds", replace(KINDS["moved"], as_drawn="2/0", tile_size=120))
    assert result.job.tiles_total > 1 and (region_of(result.path) ^ region_of(drawn, (1, 0))).is_empty()


def test_a_marker_holds_its_edges_tighter_and_the_solver_knows_it(client, folder, base, tmp_path):
    drawn, limit_nm = Layout(folder / "drawn.gds", "1/0"), 2.2
    marked = replace(KINDS["moved"], epe_limit_in={"2/0 & 1/0": limit_nm})
    before = client.evaluate(drawn, base("moved"), marked)
    errors = [one for one in before.metrics.hotspots if one.limit_nm == limit_nm]
    assert len(errors) == before.metrics.misplaced_edges > 0 and "or 2.2 nm in 2/0 & 1/0" in before.verdict.headline
    assert all(abs(one.size_nm) > limit_nm and 530 <= one.x_nm <= 1320 for one in errors)
    assert client.optimize(drawn, tmp_path / "mask.gds", marked).verdict.passed


@pytest.mark.parametrize("kind", KINDS)
def test_refinement_widens_the_window_of_a_layer_with_one_weak_place(client, tmp_path, kind):
    wires = [(0, 0, 1200, 140), (0, 400, 500, 540), (500, 448, 600, 492), (600, 400, 1200, 540)]  # one has a neck
    drawn = write_regions(tmp_path / "neck.gds", boxes_region(wires))
    plain, refined = (
        client.optimize(drawn, tmp_path / f"{refine}.gds", replace(KINDS[kind], tile_size=None, refine=refine))
        for refine in (False, True)
    )
    assert refined.job.places_refined > 0 == plain.job.places_refined and refined.verdict.passed
    assert refined.job.verification.window.latitude_pct > plain.job.verification.window.latitude_pct + 0.3
    assert (region_of(plain.path) ^ region_of(refined.path)).bbox().width() < 7000


@pytest.mark.parametrize("seed", range(10))
def test_the_cuts_to_a_polygons_holes_leave_it_exactly_as_it_is(seed):
    random = np.random.default_rng(seed)
    shape = db.Region(db.Polygon.ellipse(db.Box(20_000, 17_000), 31))
    for x, y in random.integers(-7000, 7000, (12, 2)).tolist():
        shape -= db.Region(db.Polygon.ellipse(db.Box(1500, 2100).moved(x, y), 11))
    cut = bridged(shape)
    assert shape.holes().count() > 2 and not any(one.holes() for one in cut.each()) and (cut ^ shape).is_empty()
