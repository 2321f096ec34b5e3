"""Small layouts on which a verdict is easily wrong, one way or the other."""

import json
import re
from dataclasses import replace

import klayout.db as db
import klayout.rdb as rdb
import numpy as np
import pytest

from halolith import Layout, Options
from halolith.errors import InputError
from halolith.v1 import metrics_pb2 as pb
from halolith.v1.process_pb2 import ProcessNode
from halolith.verdicts.hotspots import places
from tests.support import boxes_region, differ_by_at_most, region_of, rule_violations, run, write_layout, write_regions

NEAR = Options(node="7nm")
PAD_WITH_LEAD = [(0, 0, 3000, 3000), (3000, 1450, 7000, 1550)]


def spots(metrics, kind):
    return [spot for spot in metrics.hotspots if spot.kind == kind]


def polygon(points_nm):
    return db.Region(db.DPolygon([db.DPoint(*at) for at in points_nm]).to_itype(0.1))


def biased_by(etch_bias_nm):
    node = ProcessNode(wavelength_nm=193, numerical_aperture=1.35, optical_radius_nm=400, etch_bias_nm=etch_bias_nm)
    return Options(node=node)


def test_a_lead_that_does_not_print_fails_at_the_lead_and_says_what_to_try(address, tmp_path):
    layout = write_layout(tmp_path / "in.gds", PAD_WITH_LEAD)
    done = run("evaluate", layout, layout, "--node", "i-line", "--strict", "--json", "--server", address, status=3)
    found = json.loads(done.stdout)
    assert (found["passed"], found["defects"], found["misplaced_edges"]) == (False, 0, 1)
    assert found["hotspots"][0]["x_nm"] > 3000 and abs(found["hotspots"][0]["y_nm"] - 1500) <= 50
    assert found["headline"] in done.stderr and "--waive" in done.stderr


def test_a_slit_that_shuts_at_one_corner_fails(client, tmp_path):
    layout = write_layout(tmp_path / "in.gds", [(0, 0, 1000, 3000), (1000, 0, 5000, 1470), (1000, 1530, 5000, 3000)])
    found = client.optimize(layout, tmp_path / "m.gds", Options(node="i-line")).verdict.metrics
    assert not found.passed and found.hotspots
    assert all(spot.x_nm >= 1000 and abs(spot.y_nm - 1500) <= 30 for spot in found.hotspots)


def test_an_empty_mask_fails_in_a_job_and_in_evaluate(client, tmp_path):
    layout, options = write_layout(tmp_path / "in.gds", [(0, 0, 4, 4)]), Options(node="i-line")
    result = client.optimize(layout, tmp_path / "m.gds", options)
    for verdict in (result.verdict, client.evaluate(layout, result, options).verdict):
        assert (verdict.passed, verdict.metrics.empty_mask, verdict.metrics.missing) == (False, True, 1)
    client.report(tmp_path / "report.html", layout, result, options)
    assert "FAILED: the mask is empty" in (tmp_path / "report.html").read_text()


def test_a_shape_and_a_hole_under_a_pixel_are_missed_beside_good_ones(client, tmp_path):
    plate = boxes_region([(0, 0, 600, 600)])
    drawn = plate - boxes_region([(301, 301, 302, 302)]) + boxes_region([(901, 301, 902, 302)])
    found = client.evaluate(write_regions(tmp_path / "in.gds", drawn), write_regions(tmp_path / "m.gds", plate), NEAR)
    assert (found.metrics.missing, found.metrics.closed_holes, found.metrics.empty_mask) == (1, 1, False)


@pytest.mark.parametrize(
    ("bias_nm", "boxes", "defects"),
    [
        (10, [(0, 0, 600, 600), (800, 0, 818, 600)], {"missing": 1}),
        (10, [(800, 0, 818, 600)], {"missing": 1, "empty_mask": True}),
        (10, [(0, 0, 600, 600), (600, 291, 1018, 309)], {}),
        (-10, [(400, 0, 800, 600), (818, 0, 1200, 600)], {"bridges": 1}),
    ],
    ids=["a line", "all there is", "a lead", "a gap"],
)
def test_what_the_etch_bias_takes_away_fails(client, tmp_path, bias_nm, boxes, defects):
    result = client.optimize(write_layout(tmp_path / "in.gds", boxes), tmp_path / "m.gds", biased_by(bias_nm))
    found = result.verdict.metrics
    (lost,) = spots(found, pb.HOTSPOT_KIND_LOST_TO_ETCH)
    assert (lost.x_nm, lost.y_nm) == pytest.approx((809, 300), abs=15)
    assert {name: getattr(found, name) for name in defects} == defects
    assert not found.passed and result.verdict.defects == bool(defects)


def test_print_rules_hold_the_finished_shapes_and_change_no_tile(client, tmp_path):
    """Lines and gaps of 90 nm, which the resist has at 70 and 110."""
    layout, options = write_layout(tmp_path / "in.gds", [(x, 0, x + 90, 500) for x in (0, 180, 360)]), biased_by(10)
    found = []
    for width_nm, space_nm in ((80, 80), (100, 0), (0, 100)):
        options.node.print_rules.min_width_nm, options.node.print_rules.min_space_nm = width_nm, space_nm
        found.append(client.optimize(layout, tmp_path / "m.gds", options))
    kept, pinched, close = (one.verdict.metrics for one in found)
    assert kept.passed and [one.job.tiles_solved for one in found] == [1, 0, 0]
    assert pinched.pinches >= 3 and close.near_shorts >= 2 and not pinched.near_shorts + close.pinches
    assert all(abs(spot.size_nm - 90) < 3 for spot in (*pinched.hotspots, *close.hotspots))
    assert "near_shorts" in pinched.not_checked


def test_the_epe_limit_is_the_nodes_unless_a_flag_gives_one(address, sample, tmp_path):
    (node := tmp_path / "node.toml").write_text(
        "wavelength_nm = 193\nnumerical_aperture = 1.35\n[print_rules]\nmax_epe_nm = 0.1\n"
    )
    command = ["optimize", sample, "-o", tmp_path / "m.gds", "--node", node, "--strict", "--server", address]
    assert "beyond 0.1 nm" in run(*command, status=3).stderr
    assert "every edge within 9 nm" in run(*command, "--epe-limit-nm", 9).stdout
    assert "at most 143 nm" in run(*command, "--epe-limit-nm", 900, status=2).stderr


def test_shapes_that_touch_at_a_corner_are_counted_as_drawn_and_get_a_neck_from_edge_opc(client, tmp_path):
    layout = write_layout(tmp_path / "in.gds", [(0, 0, 1000, 1000), (1000, 1000, 2000, 2000), (2000, 0, 3000, 1000)])
    options = Options(node="krf", model="edge-opc")
    assert client.evaluate(layout, layout, options).verdict.rule_violations == 2
    result = client.optimize(layout, tmp_path / "m.gds", options)
    assert result.verdict.rule_violations == rule_violations(region_of(result.path), 40) == 0


@pytest.mark.parametrize(("apart_nm", "count"), [(14, 1), (15, 0)])
def test_manhattan_corners_keep_the_space_between_them(client, tmp_path, apart_nm, count):
    layout = write_layout(tmp_path / "in.gds", [(0, 0, 200, 200), (200 + apart_nm, 200 + apart_nm, 400, 400)])
    assert client.evaluate(layout, layout, NEAR).metrics.space_violations == count
    assert bool(rule_violations(region_of(layout), 20)) == bool(count)


@pytest.mark.parametrize("region_um", [None, (1, -1, 3, 1), (5, -1, 7, 1)])
def test_a_slot_that_crosses_a_region_or_tiles_counts_once(client, tmp_path, region_um):
    bar = write_layout(tmp_path / "bar.gds", [(0, 0, 10_000, 300)])
    slotted = write_layout(tmp_path / "slotted.gds", [(0, 0, 10_000, 148), (0, 153, 10_000, 300)])
    found = client.evaluate(Layout(bar, region_um=region_um), slotted, NEAR).metrics
    (slot,) = spots(found, pb.HOTSPOT_KIND_MASK_SPACE)
    assert (found.space_violations, slot.size_nm) == (1, pytest.approx(5))
    assert region_um is None or 1000 * region_um[0] <= slot.x_nm <= 1000 * region_um[2]


def test_small_jogs_cost_a_wire_neither_its_edges_nor_its_window(client, tmp_path):
    wires = [(0, y, 1200, y + 65) for y in (0, 150, 300)]
    layout = write_layout(tmp_path / "in.gds", [*wires, (300, 147.5, 435, 217.5), (800, 150, 935, 222.5)])
    found = client.optimize(layout, tmp_path / "m.gds", Options(node="arf-immersion")).verdict.metrics
    assert found.passed and found.epe_over_corners.max_abs_nm < 3 and found.window.latitude_pct > 27


def test_a_jog_leaves_the_window_through_focus_as_it_was(client, tmp_path):
    options, found = Options(node="krf", drawn="absorber"), []
    for left in (0, -5):
        layout = write_layout(tmp_path / "in.gds", [(0, 0, 150, 1500), (left, -270, 325, 0)])
        result = client.optimize(layout, tmp_path / "m.gds", options)
        metrics, common = result.verdict.metrics, client.window(result, options, target=layout).response.common
        found.append((metrics.epe_over_corners.max_abs_nm, metrics.window.latitude_pct, common.depth_of_focus_nm))
    assert found[1] == pytest.approx(found[0], rel=0.05)
    worst_nm, latitude_pct, depth_nm = found[1]
    assert worst_nm < 7.6 and latitude_pct > 33 and depth_nm > 410


def test_a_tiny_edge_beside_a_corner_is_part_of_that_corner(client, tmp_path):
    taper = polygon([(4000, -250), (0, -35), (0, 35), (4000, 250), (4005, 250), (4005, -250)])
    options = Options(node="arf-dry", drawn="absorber")
    found = client.optimize(write_regions(tmp_path / "in.gds", taper), tmp_path / "m.gds", options).verdict.metrics
    assert found.passed and found.epe.max_abs_nm < 1


def test_edge_opc_makes_no_barbs_on_a_traced_picture(client, tmp_path):
    """Its edges are too sharp for their grey, so the traced outline wiggles from pixel to pixel."""
    y, x = np.mgrid[:160, :160] + 0.5
    left, right = 57 + 9 * np.sin(y / 13), 103 + 7 * np.sin(y / 11 + 2)
    picture = (4 * np.minimum(x - left, right - x) + 0.5).clip(0, 1).astype(np.float32)
    result = client.optimize(picture, tmp_path / "m.gds", Options(node="arf-dry", model="edge-opc", pixel_nm=10))
    assert result.verdict.passed and rule_violations(region_of(result.path), 25) == 0, result.verdict


@pytest.mark.parametrize("changes", [{"model": "edge-opc"}, {}, {"writer": "vsb"}], ids=str)
def test_nothing_is_repaired_or_reported_where_a_region_cuts_curves(client, tmp_path, changes):
    """The region's left side grazes an arc, and leaves a sliver of it that no mask shop could write."""
    discs = [db.Region(db.Polygon.ellipse(db.Box(20 * radius), 720)) for radius in range(10_000, 12_000, 350)]
    arcs = sum((outer - inner for inner, outer in zip(discs[::2], discs[1::2], strict=True)), db.Region())
    drawn = write_regions(tmp_path / "in.gds", arcs & boxes_region([(9000, -1500, 13_000, 1500)]))
    layout, options = Layout(drawn, region_um=(10.32, -1, 12.5, 1)), Options(node="krf", **changes)
    result = client.optimize(layout, tmp_path / "m.gds", options)
    mask, cut = region_of(result.path), db.Box(103_200, -10_000, 125_000, 10_000)
    assert rule_violations(mask, 40) > 0 == rule_violations(mask, 40, cut)
    assert result.job.places_mended == result.job.mask.violations_left == 0
    assert result.verdict.passed and client.evaluate(layout, result, options).verdict.passed, result.verdict


def test_the_window_of_a_regions_mask_is_that_of_its_check(client, tmp_path):
    wires = write_layout(tmp_path / "in.gds", [(0, y, 3000, y + 90) for y in range(0, 600, 200)])
    layout, options = Layout(wires, region_um=(1, -0.3, 2, 0.8)), replace(NEAR, model="edge-opc")
    result = client.optimize(layout, tmp_path / "m.gds", options)
    found, checked = client.window(result, options, target=layout).response.common, result.verdict.metrics.window
    doses = max(found.least_dose[6:9:2]), min(found.most_dose[6:9:2])
    assert doses == pytest.approx((checked.least_dose, checked.most_dose), abs=3e-3) and checked.latitude_pct > 20


def test_a_region_that_cuts_a_shape_with_holes_leaves_its_mask_as_it_was(client, tmp_path):
    drawn = boxes_region([(0, 0, 900, 500)]) - boxes_region([(x, 180, x + 130, 320) for x in (150, 450)])
    layout, options = write_regions(tmp_path / "in.gds", drawn), replace(NEAR, model="rule-based-opc")
    whole = region_of(client.optimize(layout, tmp_path / "whole.gds", options).path)
    part = client.optimize(Layout(layout, region_um=(-0.1, -0.1, 0.8, 0.6)), tmp_path / "part.gds", options)
    assert differ_by_at_most(region_of(part.path), whole & boxes_region([(-100, -100, 800, 600)]), 0.8)


def test_a_waived_place_is_listed_apart_and_the_rest_still_counts(client, address, tmp_path):
    good, tip = boxes_region([(0, 0, 600, 150)]), polygon([(1000, 0), (1000, 120), (1900, 60)])
    specks = boxes_region([(0, 800, 30, 830), (1000, 800, 1040, 830)])
    cover, options = boxes_region([(900, -100, 2000, 1000)]), replace(NEAR, model="edge-opc", waive="2/0")
    layout = write_regions(tmp_path / "some.gds", good + tip + specks, cover)
    found = client.optimize(layout, tmp_path / "m.gds", replace(options, model="dummy-identity")).verdict
    assert (found.passed, found.metrics.missing, found.rule_violations) == (False, 1, 0)
    assert all(spot.x_nm < 900 for spot in found.metrics.hotspots)
    kinds = {spot.kind for spot in found.metrics.waived.hotspots}
    assert kinds >= {pb.HOTSPOT_KIND_MISSING, pb.HOTSPOT_KIND_EPE, pb.HOTSPOT_KIND_MASK_WIDTH}

    layout = write_regions(tmp_path / "all.gds", good + tip, cover)
    command = [
        "optimize",
        layout,
        "-o",
        tmp_path / "m.gds",
        "--node",
        "7nm",
        "--model",
        "edge-opc",
        "--server",
        address,
    ]
    run(*command, "--layer", "1/0", "--strict", status=3)
    reports = ["--markers", tmp_path / "m.lyrdb", "--report", tmp_path / "m.html"]
    assert re.search("waived: (Open|Pinch .*) at 1[.]", run(*command, "--waive", "2/0", "--strict", *reports).stdout)
    (markers := rdb.ReportDatabase()).load(str(tmp_path / "m.lyrdb"))
    assert markers.num_items() == markers.category_by_path("Waived").num_items() > 0
    assert client.window(tmp_path / "m.gds", options, target=layout).response.common.latitude_pct > 10


@pytest.mark.parametrize(("waive", "cause"), [("9/0", "no shapes on layer 9/0"), ("11/0", "the whole drawing")])
def test_a_waiver_that_cannot_be_meant_is_refused_before_solving(client, sample, waive, cause):
    with pytest.raises(InputError, match=cause):
        client.plan(sample, replace(NEAR, waive=waive))


def test_a_fault_that_repeats_is_listed_once_however_it_lies_and_hides_no_other(client, tmp_path):
    """The copies are flat, off the pixels, turned and mirrored. Two other specks differ from them by 1 nm."""
    unit, drawn = boxes_region([(0, 0, 300, 150), (20, 300, 50, 320)]), db.Region()
    for index in range(24):
        drawn += unit.transformed(db.Trans(index % 4, index % 8 > 3, 13_013 * (index % 6), 13_007 * (index // 6)))
    for index, speck in enumerate([(20, 300, 51, 320), (21, 300, 51, 320)]):
        drawn += boxes_region([(0, 0, 300, 150), speck]).moved(13_000 * index, -13_000)
    layout = write_regions(tmp_path / "in.gds", drawn)
    found = client.evaluate(layout, layout, NEAR)
    listed = spots(found.metrics, pb.HOTSPOT_KIND_MISSING)
    assert found.metrics.missing == 26 and sorted(spot.count for spot in listed) == [1, 1, 24]
    assert len({(at.x_nm, at.y_nm) for spot in listed for at in places(spot)}) == 26
    assert "24 times in all" in str(found.verdict)
