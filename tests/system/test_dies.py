"""Sparse dies: distinct parts, the smooth edges between them, and the verdict on both."""

import threading
from dataclasses import replace

import klayout.db as db
import numpy as np
import pytest

import halolith
from halolith import Layout, Options
from halolith.v1 import metrics_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_message
from halolith_services.process.node import Source
from halolith_services.tiling.sparse import division
from tests.dies import by_abbe, guide
from tests.support import SAMPLE, boxes_region, region_of, rule_violations, write_regions

NODE = NODES["7nm"]
FLAT = Options(node="7nm")
RADIUS_NM, STRAIGHT_NM = 6000, 26_000
NARROW = guide(RADIUS_NM, 76, STRAIGHT_NM)
SLANTED = guide(RADIUS_NM, 76, 3000).transformed(db.ICplxTrans(1, 23, False, -200_000, 150_000))
PAD = boxes_region([(-12_000, 18_000, -6000, 24_000)])
DIE = NARROW + SLANTED + PAD


@pytest.fixture(scope="module")
def die(tmp_path_factory):
    return write_regions(tmp_path_factory.mktemp("die") / "die.gds", DIE)


@pytest.fixture(scope="module")
def corrected(client, die):
    return client.optimize(die, die.with_name("mask.gds"), FLAT)


def test_smooth_edges_get_a_profile_with_few_vertices_and_join_their_parts_within_the_rules(client, die, corrected):
    guess, mask = client.plan(die, FLAT).estimate, region_of(corrected.path)
    assert corrected.job.divided and guess.parts == 8 and guess.smooth_edges_nm > 0.8 * DIE.perimeter() / 10
    assert corrected.verdict.passed and not rule_violations(mask, NODE.mask_rules.min_width_nm)
    straight = mask & db.Region(db.DBox(-20_000, -8000, -2000, -4000).to_itype(0.1))
    assert [one.num_points() for one in straight.merged().each()] == [4]
    assert (db.Region(PAD.bbox().enlarged(-2000)) - mask).is_empty()


def test_assist_features_run_on_through_the_joins_at_any_angle(client, tmp_path):
    line = guide(4000, 114, 6000, 60)
    lines = (
        line.transformed(db.ICplxTrans(1, deg, False, 300_000 * x, 300_000 * y))
        for deg, x, y in ((2, 0, 0), (45, 1, 0), (117, 1, 1))
    )
    result = client.optimize(
        write_regions(tmp_path / "lines.gds", sum(lines, db.Region())), tmp_path / "mask.gds", Options(node="arf-dry")
    )
    mask = region_of(result.path)
    assert result.job.mask.cells and result.verdict.passed and not rule_violations(mask, 25)
    assert mask.with_perimeter(2 * 170_000, None, False).count() == 3 * 3  # each line, and a whole bar to either side


@pytest.mark.parametrize("at_nm", [RADIUS_NM * 1j**-0.4, -STRAIGHT_NM + 1600 - RADIUS_NM * 1j], ids=["bend", "join"])
def test_an_abbe_sum_agrees_with_the_verdict_on_smooth_edges(corrected, at_nm):
    errors_nm, strays = by_abbe(NODE, DIE, region_of(corrected.path), at_nm)
    found = corrected.job.verification
    assert not strays and errors_nm[0].mean() < 0.7 and errors_nm.max() < found.epe_over_corners.max_abs_nm + 0.5


def test_every_edge_is_judged_once_and_as_finely_as_in_a_region(client, die, corrected):
    found, again = corrected.job.verification, client.evaluate(die, corrected, FLAT).metrics
    assert (again.epe_sites, again.epe.mean_abs_nm) == (
        found.epe_sites,
        pytest.approx(found.epe.mean_abs_nm, abs=0.001),
    )
    assert found.epe_sites == pytest.approx(12 * DIE.perimeter() / 10 / NODE.resolution_nm, rel=0.05)
    fine = client.evaluate(Layout(die, region_um=(2, -6, 6, -2)), corrected, FLAT).metrics
    assert fine.epe.max_abs_nm <= found.epe.max_abs_nm and fine.epe.mean_abs_nm < 0.4
    assert fine.window.latitude_pct >= found.window.latitude_pct


def test_harm_far_from_any_part_is_found(client, die, corrected, tmp_path):
    cuts = boxes_region([(-15_100, -6100, -14_900, -5900), (-9200, 20_800, -8800, 21_200)])
    more = boxes_region([(-3000, 10_000, -2700, 10_300), (6500, 12_000, 6504, 12_400)])
    harmed = write_regions(tmp_path / "harmed.gds", region_of(corrected.path) - cuts + more)
    found = {
        (one.kind, round(one.x_nm, -3), round(one.y_nm, -3))
        for one in client.evaluate(die, harmed, FLAT).metrics.hotspots
    }
    assert {
        (metrics_pb2.HOTSPOT_KIND_BREAK, -15_000, -6000),
        (metrics_pb2.HOTSPOT_KIND_PINHOLE, -9000, 21_000),
        (metrics_pb2.HOTSPOT_KIND_PRINTED_ASSIST, -3000, 10_000),
        (metrics_pb2.HOTSPOT_KIND_MASK_WIDTH, 7000, 12_000),
    } <= found


def test_shards_in_any_order_make_the_same_die(die, tmp_path):
    options, jobs = replace(FLAT, model="edge-opc"), []
    for folder, index, count in (("one", 0, 1), ("three", 2, 3), ("three", 0, 3), ("three", 1, 3)):
        with halolith.Client(job_dir=tmp_path / folder) as client:
            jobs.append(client.wait(client.submit(die, options, shard=pb.Shard(index=index, count=count)).job_id))
    assert jobs[0].verification.passed and not jobs[1].HasField("mask") and all(job.tiles_solved for job in jobs)
    assert (jobs[-1].mask.sha256, jobs[-1].verification) == (jobs[0].mask.sha256, jobs[0].verification)


def test_optics_that_tell_directions_apart_leave_only_edges_along_the_axes_smooth(client, die):
    node = node_message(replace(NODE, source=Source("quasar", 0.5, 0.8)))
    assert 0.8 < client.plan(die, Options(node=node)).estimate.smooth_edges_nm / (4 * STRAIGHT_NM + 24_000) < 1


def test_a_job_that_chooses_its_tiles_is_not_divided(client, die):
    assert not client.plan(die, replace(FLAT, tile_size=1024)).estimate.parts


def scattered(path, cell, extra=()):
    """Nine copies of a cell in no pattern, in all eight positions."""
    layout, random = db.Layout(), np.random.default_rng(0)
    layout.dbu, layer = 1e-4, layout.layer(1, 0)
    top, inner = layout.create_cell("TOP"), layout.create_cell("COPY")
    inner.shapes(layer).insert(cell)
    places = []
    for index in range(9):
        x, y = (200_000 * np.array(divmod(index, 3)) + random.integers(0, 50_000, 2)).tolist()
        places.append(db.Trans(index % 4, index % 8 > 3, x, y))
        top.insert(db.CellInstArray(inner, places[-1]))
    top.shapes(layer).insert(boxes_region(extra).transformed(places[-1]))
    layout.write(str(path))
    return path, places


def test_scattered_and_turned_copies_are_solved_once_and_stay_cells(client, tmp_path):
    path, places = scattered(tmp_path / "copies.gds", boxes_region(SAMPLE))
    result = client.optimize(path, tmp_path / "mask.gds", FLAT)
    assert (result.job.tiles_solved, result.job.mask.cells, result.job.mask.placements) == (1, 1, 9)
    mirrored = (places[5] * boxes_region(SAMPLE).bbox()).to_dtype(1e-4).enlarged(0.6)
    flat = write_regions(tmp_path / "flat.gds", region_of(result.path))
    region = mirrored.left, mirrored.bottom, mirrored.right, mirrored.top
    alone, found = client.evaluate(Layout(path, region_um=region), flat, FLAT).metrics, result.job.verification
    assert found.passed and alone.passed and found.epe_sites == pytest.approx(9 * alone.epe_sites, rel=0.01)
    assert alone.epe.mean_abs_nm == pytest.approx(found.epe.mean_abs_nm, abs=0.02)


def test_a_copy_is_reused_only_as_far_as_its_surroundings_and_the_optics_allow(client, tmp_path):
    beside, _ = scattered(tmp_path / "beside.gds", boxes_region(SAMPLE), [(0, -900, 80, -800)])
    alike, _ = scattered(tmp_path / "alike.gds", boxes_region(SAMPLE))
    dipole = node_message(replace(NODE, source=Source("dipole", 0.5, 0.8)))
    coma = node_message(replace(NODE, zernike_waves=((7, 0.02), (8, 0.01))))
    plans = (client.plan(path, Options(node=node)) for path, node in ((beside, "7nm"), (alike, dipole), (alike, coma)))
    assert [one.estimate.parts_distinct for one in plans] == [2, 2, 8]


def test_a_fault_in_a_part_is_placed_in_every_copy(client, tmp_path):
    path, places = scattered(tmp_path / "copies.gds", boxes_region([(0, 0, 900, 200), (1300, 500, 1320, 520)]))
    found = client.optimize(path, tmp_path / "mask.gds", replace(FLAT, model="dummy-identity")).job.verification
    spots = [one for one in found.hotspots if one.kind == metrics_pb2.HOTSPOT_KIND_MISSING]
    marked = [db.DPoint(at.x_nm, at.y_nm) for one in spots for at in (one, *one.copies)]
    assert len(marked) == found.missing == 9
    assert all(min(at.distance((one * db.Point(13_100, 5100)).to_dtype(0.1)) for at in marked) < 15 for one in places)


@pytest.mark.parametrize("name", ["mask.gds", "mask.oas"])
@pytest.mark.parametrize("form", [{}, {"flat": True}, {"reticle": True, "mirror": True}], ids=str)
def test_turned_cells_are_written_where_their_copies_lie(client, tmp_path, name, form):
    path, _ = scattered(tmp_path / "copies.gds", boxes_region(SAMPLE))
    result = client.optimize(path, tmp_path / name, replace(FLAT, model="dummy-identity", verify=False, **form))
    drawn = region_of(path).transformed(db.ICplxTrans(4, 180, True, 0, 0)) if "mirror" in form else region_of(path)
    assert (drawn ^ region_of(result.path)).sized(-200).is_empty()
    assert result.job.mask.placements == (0 if "flat" in form else 9)


def test_planning_shows_its_progress_and_stops_when_its_call_is_cancelled(client, die, monkeypatch):
    steps, begun, stopped = [], threading.Event(), threading.Event()
    client.plan(die, FLAT, on_progress=lambda progress: steps.append(progress.step))
    assert steps[0] == "reading" and "surveying" in steps

    def endless(shapes, check_cancelled):
        begun.set()
        try:
            while not stopped.wait(0.01):
                check_cancelled()
        finally:
            stopped.set()

    monkeypatch.setattr(division, "merged_in_groups", endless)
    call = client.stub.PlanJob.future(pb.PlanJobRequest(spec=FLAT.spec(client.upload(die), pb.FILE_FORMAT_GDSII)))
    assert begun.wait(60) and call.cancel() and stopped.wait(60)


def test_a_die_of_rings_alone_has_no_part_and_is_made_to_size_after_etch(client, tmp_path):
    ring = db.Region(db.Polygon.ellipse(db.Box(320_000), 400))
    node = node_message(replace(NODE, etch_bias_nm=8))
    result = client.optimize(
        write_regions(tmp_path / "ring.gds", ring - ring.sized(-3000)), tmp_path / "mask.oas", Options(node=node)
    )
    assert result.verdict.passed and result.job.verification.epe.mean_abs_nm < 0.3 and not result.job.mask.cells
    assert region_of(result.path).area() < 0.99 * (ring - ring.sized(-3000)).area()
