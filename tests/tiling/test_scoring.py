import numpy as np
import pytest

from benchmarks.judges import score
from halolith import Layout, Options
from halolith.v1 import metrics_pb2
from halolith.v1.process_pb2 import ProcessCorner
from halolith_services.geometry.sites import Sites
from halolith_services.tiling.verify.epe import Rays, Yardstick
from halolith_services.tiling.verify.prints import CornerPrint, printed_share
from tests.support import region_of, scattered_boxes, write_layout

NEAR = Options(node="7nm")


@pytest.mark.parametrize("node", ["7nm", "45nm"])
def test_tiled_simulation_matches_untiled_whatever_the_tile_size(client, tmp_path, node):
    path = write_layout(tmp_path / "wires.gds", scattered_boxes(120, 4000))
    corners = [ProcessCorner(), ProcessCorner(dose=1.1, defocus_nm=40)]
    sizes = (1024, 200, 333) if node == "45nm" else (1024, 65, 128)
    whole, *tiled = (client.simulate(path, Options(node=node, tile_size=size), corners).images for size in sizes)
    assert whole.max() > 0.3
    assert all(abs(images - whole).max() < 1e-3 for images in tiled)


def test_a_short_halo_never_sees_the_opposite_edge(client, tmp_path):
    path = write_layout(tmp_path / "edge.gds", [(0, 0, 400, 2000), (1992, 0, 2000, 8)])
    aerial = client.simulate(path, Options(node="7nm", halo=0)).aerial
    assert aerial[100:, -20:].max() < 1e-4 < aerial[100:, :20].min()


def test_printed_contours_enclose_what_is_over_threshold(client, sample, tmp_path):
    simulation = client.simulate(sample, NEAR, contours=tmp_path / "print.oas")
    over = (simulation.aerial >= simulation.frame.resist_threshold).sum() * 64
    assert region_of(tmp_path / "print.oas", (11, 0)).area() / 100 == pytest.approx(over, rel=0.02)


def test_area_and_edge_error_match_a_closed_form():
    y, x = np.mgrid[:60, :60] + 0.5
    cone = (1 - np.hypot(y - 30, x - 30) / 40.6).astype(np.float32)
    assert printed_share(cone, 0.5).sum() == pytest.approx(np.pi * 20.3**2, rel=1e-3)
    # The last two look along the printed edge, and not across it. Only the one on a short run may look round.
    places, normals = np.array([[48 + 30j, 30 + 8j, 31 + 30j, 48 + 30j, 48 + 30j], [1, -1j, 1, 1j, 1j]])
    sites = Sites(places, normals, np.ones(5), np.arange(5) == 4, np.zeros(5, int))
    errors = Rays(sites).errors_nm(CornerPrint(cone, 0j, 1, 0.5), Yardstick(3, 6, 1))
    assert errors == pytest.approx([2.3, -1.7, 6, 6, 2.3], abs=0.01)


def test_every_kind_of_defect_is_found_where_it_is(client, tmp_path):
    drawn = [(0, 0, 600, 120), (0, 320, 600, 440), (1200, 0, 1320, 1200), (2000, 0, 2120, 120)]
    joined, cut = [*drawn[:2], (240, 120, 360, 320)], [(1200, 0, 1320, 450), (1200, 750, 1320, 1200)]
    stray, thin, speck = (2000, 900, 2150, 1050), (0, 1000, 300, 1012), (700, 1000, 715, 1015)
    close = [(0, 1400, 30, 1430), (40, 1400, 70, 1430)]
    target = write_layout(tmp_path / "target.gds", drawn)
    mask = write_layout(tmp_path / "mask.gds", [*joined, *cut, stray, thin, speck, *close])
    metrics = client.evaluate(target, mask, NEAR).metrics
    assert (metrics.bridges, metrics.breaks, metrics.missing, metrics.printed_assists) == (1, 1, 1, 1)
    assert (metrics.width_violations, metrics.space_violations, metrics.area_violations, metrics.shots) == (3, 1, 1, 10)
    places = {spot.kind: (spot.x_nm, spot.y_nm) for spot in metrics.hotspots}
    assert places[metrics_pb2.HOTSPOT_KIND_PRINTED_ASSIST] == pytest.approx((2075, 975), abs=10)
    assert places[metrics_pb2.HOTSPOT_KIND_BRIDGE] == pytest.approx((300, 220), abs=90)
    assert places[metrics_pb2.HOTSPOT_KIND_BREAK] == pytest.approx((1260, 600), abs=70)
    assert sum(metrics.epe.counts) == metrics.epe_sites


def test_a_looser_limit_finds_fewer_violations(client, sample):
    tight, loose = (client.evaluate(sample, sample, NEAR, limit).metrics for limit in (5, 40))
    assert tight.epe_violations > loose.epe_violations
    assert tight.epe_sites == loose.epe_sites


def test_the_scores_of_two_regions_add_up_to_that_of_both(client, tmp_path):
    path = write_layout(tmp_path / "wires.gds", scattered_boxes(40, 2000))
    left, right, both = (
        client.evaluate(Layout(path, region_um=(x0, 0.2, x1, 1.7)), path, NEAR).metrics
        for x0, x1 in ((0.1, 0.903), (0.903, 1.8), (0.1, 1.8))
    )
    assert left.l2_nm2 + right.l2_nm2 == pytest.approx(both.l2_nm2, rel=2e-3)
    assert left.epe_sites + right.epe_sites == both.epe_sites


@pytest.mark.parametrize(("clip", "writer"), [(1, "mbmw"), (4, "vsb"), (10, "mbmw")])
def test_a_contest_clip_is_corrected_and_scored_as_the_judge_scores_it(client, data, tmp_path, clip, writer):
    path = data / f"iccad13/M1_test{clip}.glp"
    options = Options(kernels=data / "iccad13/kernels", periodic_nm=2048, writer=writer)
    client.optimize(path, tmp_path / "mask.gds", options)
    ours = client.evaluate(path, tmp_path / "mask.gds", options)
    target, mask = score.read_shapes(str(path)), score.read_shapes(str(tmp_path / "mask.gds"), "1/0")
    for metrics, judged in (
        (ours.uncorrected, score.score(target, target)),
        (ours.metrics, score.score(target, mask, mrc_nm=20)),
    ):
        assert metrics.l2_nm2 == pytest.approx(judged["l2_nm2"], rel=0.005)
        assert metrics.pvb_nm2 == pytest.approx(judged["pvb_nm2"], rel=0.005)
        assert abs(metrics.epe_violations - judged["epe_violations"]) <= 2
        assert metrics.epe_sites == judged["epe_sites"]
    assert ours.metrics.l2_nm2 < 0.33 * ours.uncorrected.l2_nm2
    assert judged["width_violations"] == judged["space_violations"] == 0 <= judged["min_area_nm2"] - 400
    assert writer == "mbmw" or mask.non_rectilinear().is_empty()


def test_measuring_finds_that_error_falls_as_the_halo_grows(client, tmp_path):
    path = write_layout(tmp_path / "wires.gds", scattered_boxes(60, 1800))
    answer = client.plan(path, Options(node="7nm", settings={"effort": "fast"}), measure_tolerance_nm=0.5)
    errors = {trial.halo_px: trial.error_nm for trial in answer.trials}
    assert errors[16] > 2 * errors[112]
    assert all(error <= 0.5 for halo, error in errors.items() if halo >= answer.sufficient_halo_px > 0)
