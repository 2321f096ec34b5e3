import json
from dataclasses import replace

import numpy as np
import pytest

import halolith
from halolith import Layout, Options
from halolith.v1 import metrics_pb2 as pb
from halolith.v1.process_pb2 import ProcessNode
from halolith_services.launch import Config, serving
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.verify.defects import find_defects
from tests.support import region_of, run, scattered_boxes, write_layout

NEAR = Options(node="7nm")
AS_DRAWN = replace(NEAR, model="dummy-identity")
WIDE = [(0, 0, 600, 120), (0, 320, 600, 440)]
"""Print well as drawn."""
SPECK = (1000, 0, 1040, 40)
"""Does not print as drawn."""


def frame(side, hole):
    low, high = (side - hole) / 2, (side + hole) / 2
    return [(0, 0, low, side), (high, 0, side, side), (0, 0, side, low), (0, high, side, side)]


def kinds_and_places(drawn, *prints):
    return [(one.kind, *one.extent[0] + 0.5) for one in find_defects(drawn, prints, 10)]


def test_pinholes_and_closed_holes_are_found_where_they_are(client, tmp_path):
    solid, small, large = (write_layout(tmp_path / f"{hole}.gds", frame(600, hole)) for hole in (1e-3, 30, 160))
    for target, mask, kind, counts in (
        (solid, large, pb.HOTSPOT_KIND_PINHOLE, (1, 0)),
        (small, small, pb.HOTSPOT_KIND_CLOSED_HOLE, (0, 1)),
    ):
        found = client.evaluate(target, mask, NEAR)
        assert (found.metrics.pinholes, found.metrics.closed_holes, found.verdict.defects) == (*counts, 1)
        (spot,) = (spot for spot in found.metrics.hotspots if spot.kind == kind)
        assert (spot.x_nm, spot.y_nm) == pytest.approx((300, 300), abs=6)


def test_a_defect_at_one_corner_alone_is_counted_and_names_that_corner(client, tmp_path):
    layout = write_layout(tmp_path / "wide.gds", WIDE)
    node = ProcessNode(wavelength_nm=193, numerical_aperture=1.35, optical_radius_nm=400)
    assert client.evaluate(layout, layout, Options(node=node)).verdict.defects == 0
    node.corners.add(dose=0.2)
    node.corners.add(dose=0.21)
    found = client.evaluate(layout, layout, Options(node=node)).metrics
    assert found.missing == 2
    assert [(one.corner.dose, one.count) for one in found.hotspots if one.kind == pb.HOTSPOT_KIND_MISSING] == [(0.2, 2)]
    assert found.epe_over_corners.capped_sites == found.epe_sites > found.epe.capped_sites == 0


def test_what_runs_out_of_a_tile_is_still_judged():
    wire, nothing = np.zeros((2, 100, 100), bool)
    wire[45:55] = True
    stump = wire & (np.arange(100) < 30)
    assert [kind for kind, *_ in kinds_and_places(wire, nothing)] == [pb.HOTSPOT_KIND_MISSING]
    assert [kind for kind, *_ in kinds_and_places(nothing, wire)] == [pb.HOTSPOT_KIND_PRINTED_ASSIST]
    assert kinds_and_places(wire, stump) == [(pb.HOTSPOT_KIND_BREAK, 45.5, pytest.approx(64, abs=1))]
    assert kinds_and_places(stump, wire) == [(pb.HOTSPOT_KIND_BRIDGE, 45.5, pytest.approx(64, abs=1))]
    assert kinds_and_places(wire, np.roll(wire, 2, axis=0)) == []


def test_a_cut_loop_is_a_break_and_a_line_end_that_falls_short_of_the_rim_is_none():
    loop, stub = np.zeros((2, 100, 100), bool)
    loop[20:80, 20:80], loop[30:70, 30:70], stub[45:55] = True, False, True
    cut = loop.copy()
    cut[20:30, 48:52] = False
    assert kinds_and_places(loop, cut) == [(pb.HOTSPOT_KIND_BREAK, pytest.approx(25, abs=1), pytest.approx(50, abs=2))]
    assert [kind for kind, *_ in kinds_and_places(cut, loop)] == [pb.HOTSPOT_KIND_BRIDGE]
    assert kinds_and_places(stub, stub & (np.arange(100) < 98)) == []


def test_the_figures_do_not_depend_on_the_limit_and_a_capped_one_says_so(client, tmp_path):
    layout = write_layout(tmp_path / "layout.gds", [*WIDE, SPECK])
    tight, loose = (client.evaluate(layout, layout, NEAR, limit) for limit in (2, 100))
    assert (tight.metrics.epe, tight.metrics.l2_nm2) == (loose.metrics.epe, loose.metrics.l2_nm2)
    assert tight.metrics.epe.capped_sites == 4
    assert {name: after for name, _, after in tight.rows()}["EPE mean / 95% / worst (nm)"].endswith("≥45.00")
    assert "worst ≥45.00 nm" in str(tight.verdict)


def test_what_a_node_cannot_check_never_reads_zero(address, tmp_path):
    layout = write_layout(tmp_path / "wide.gds", WIDE)
    (node := tmp_path / "bare.toml").write_text("wavelength_nm = 193\nnumerical_aperture = 1.35\n")
    command = ["evaluate", layout, layout, "--node", node, "--server", address]
    shown = run(*command)
    assert "node bare" in shown.stdout
    assert "scoring 1/1" in shown.stderr
    assert all("not checked" in line for line in shown.stdout.splitlines() if line.startswith(("PV", "Width", "PASS")))
    fields = json.loads(run(*command, "--json").stdout)
    assert [fields[name] for name in ("node", "pvb_nm2", "width_violations", "bridges")] == ["bare", None, None, 0]


def test_errors_that_come_from_a_regions_cut_edge_are_told_apart(client, tmp_path):
    """Inside the region a fault is still a fault, though it lies as near the edge."""
    specks = [(1920, 300, 1960, 340), (20, 900, 60, 940)]
    layout = Layout(write_layout(tmp_path / "a.gds", [*specks, (1500, 0, 2600, 120)]), region_um=(0, -0.3, 2, 1))
    result = client.optimize(layout, tmp_path / "mask.gds", AS_DRAWN)
    found = result.job.verification
    assert (found.missing, found.cut_edge.defects) == (1, 1)
    assert found.cut_edge.hotspots[0].x_nm == pytest.approx(1940, abs=5)
    assert "cut edge: 1 defect" in str(result.verdict)
    assert not client.evaluate(layout, layout.source, NEAR).metrics.HasField("cut_edge")


@pytest.mark.parametrize("suffix", ["gds", "oas"])
def test_a_job_finds_what_evaluate_finds_in_its_file(client, tmp_path, suffix):
    layout, steps = write_layout(tmp_path / "wires.gds", scattered_boxes(60, 4500)), []
    result = client.optimize(layout, tmp_path / f"mask.{suffix}", replace(AS_DRAWN, tile_size=128), steps.append)
    found, scored = result.job.verification, client.evaluate(layout, result, NEAR).metrics
    assert "verifying" in {job.progress.step for job in steps}
    assert found.epe_sites > 500
    for name in ("hotspots", "worst_sites"):
        found.ClearField(name)
        scored.ClearField(name)
    assert found == scored


def test_a_defect_ends_the_screen_and_strict_makes_it_status_3(address, tmp_path):
    bad, good = write_layout(tmp_path / "bad.gds", [*WIDE, SPECK]), write_layout(tmp_path / "good.gds", WIDE)
    where = ["--node", "7nm", "--server", address]
    flags = ["-o", tmp_path / "mask.gds", "--model", "dummy-identity", *where]

    done = run("optimize", bad, *flags, "--json")
    fields = json.loads(done.stdout)
    assert (fields["verification"]["passed"], fields["verification"]["missing"]) == (False, 1)
    assert "warning: FAILED: 1 defect in the print (1 missing shape)" in done.stderr
    assert "Missing shape at 1.0" in done.stderr.splitlines()[-1]
    run("jobs", "watch", fields["job_id"], "--server", address, "--strict", status=3)

    (tmp_path / "mask.gds").unlink()
    run("optimize", bad, *flags, "--strict", status=3)
    run("evaluate", bad, tmp_path / "mask.gds", *where, "--strict", status=3)
    assert "PASSED: no defect at any corner" in run("optimize", good, *flags, "--strict").stdout

    assert json.loads(run("optimize", bad, *flags, "--no-verify", "--json").stdout)["verification"] is None
    assert "one or the other" in run("optimize", bad, *flags, "--no-verify", "--strict", status=2).stderr


def test_a_job_that_fits_a_servers_limits_keeps_its_mask_though_the_check_does_not(sample, tmp_path):
    config = Config(Limits(window_px=300), grace_s=0, models=("dummy-identity",))
    with serving("all", "127.0.0.1:0", config) as address, halolith.Client(address) as client:
        result = client.optimize(sample, tmp_path / "mask.gds", AS_DRAWN)
        assert (result.verdict, result.job.mask.polygons) == (None, 5)
        assert "over the limit" in result.job.unverified_reason
        assert (
            "NOT VERIFIED" in run("jobs", "watch", result.job.job_id, "--server", address, "--strict", status=3).stderr
        )


@pytest.mark.parametrize("etch_bias_nm", [0, 5])
def test_lines_that_run_through_their_period_have_no_ends_to_judge(client, tmp_path, etch_bias_nm):
    layout = write_layout(tmp_path / "lines.gds", [(x, 0, x + 80, 640) for x in range(40, 640, 160)])
    node = ProcessNode(wavelength_nm=193, numerical_aperture=1.35, optical_radius_nm=400, etch_bias_nm=etch_bias_nm)
    found = client.optimize(layout, tmp_path / "mask.gds", Options(node=node, periodic_nm=640)).job.verification
    assert found.epe_sites == 8 * round(640 / (193 / 1.35 / 12))
    assert found.epe.max_abs_nm < 0.5
    assert region_of(tmp_path / "mask.gds").bbox().height() == 6400


def test_empty_field_is_not_scored(client, tmp_path):
    layout, steps = write_layout(tmp_path / "sparse.gds", [WIDE[0], (2e6, 2e6, 2e6 + 40, 2e6 + 40)]), []
    assert client.evaluate(layout, layout, NEAR, on_progress=steps.append).metrics.missing == 1
    assert steps[-1].total <= 8
