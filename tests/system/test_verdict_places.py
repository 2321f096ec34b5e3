"""Masks of dead chips that are easily passed: by a waiver, by a region, between sites, or between pixels."""

from dataclasses import replace

import klayout.db as db
import numpy as np
import pytest

from halolith import Layout, Options
from halolith.pictures import drawing
from halolith.v1 import metrics_pb2 as pb
from halolith.verdicts.hotspots import KINDS
from tests.support import boxes_region, region_of, write_regions

KRF = Options(node="krf")
WIRES = [(0, 0, 5000, 400), (0, 700, 5000, 1100)]
"""Print well enough as drawn."""


@pytest.fixture
def judged(client, tmp_path):
    """The metrics of a mask that is the drawing with boxes added and taken away, all in nm."""

    def judge(drawn, added=(), taken=(), waived=(), region_um=None, by_nm=0, options=KRF):
        drawn, by = boxes_region(drawn) if isinstance(drawn, list) else drawn, db.Vector(10 * by_nm, 10 * by_nm)
        target = write_regions(tmp_path / "in.gds", drawn.moved(by), boxes_region(waived).moved(by))
        mask = write_regions(tmp_path / "m.gds", (drawn + boxes_region(added) - boxes_region(taken)).moved(by))
        layout = Layout(target, layer="1/0", region_um=region_um)
        return client.evaluate(layout, mask, replace(options, waive="2/0" if waived else None)).metrics

    return judge


def xs(metrics, kind):
    return [spot.x_nm for spot in metrics.hotspots if spot.kind == kind]


def test_a_waiver_excuses_one_short_and_not_a_second_between_the_same_wires(judged):
    shorts, first, second = (
        [(x, 300, x + 250, 800) for x in (1000, 3500)],
        (400, -200, 1900, 1300),
        (2900, -200, 4400, 1300),
    )
    assert judged(WIRES).passed and judged(WIRES, shorts).bridges == 2
    found = judged(WIRES, shorts, waived=[first])
    assert not found.passed and xs(found, pb.HOTSPOT_KIND_BRIDGE) == [pytest.approx(3625, abs=200)]
    assert judged(WIRES, shorts, waived=[first, second]).passed


def test_a_waiver_excuses_one_cut_of_a_ring_and_not_the_other(judged):
    ring = [(0, 0, 3000, 400), (0, 1600, 3000, 2000), (0, 0, 400, 2000), (2600, 0, 3000, 2000)]
    found = judged(ring, taken=[(1400, -100, 1600, 2100)], waived=[(800, -300, 2200, 700)])
    assert found.breaks == 1 and found.waived.faults


@pytest.mark.parametrize(
    "excuse", [{"waived": [(2000, 1700, 3000, 2700)]}, {"region_um": (-0.5, -0.5, 1.2, 3)}], ids=str
)
@pytest.mark.parametrize("kind", [pb.HOTSPOT_KIND_PRINTED_ASSIST, pb.HOTSPOT_KIND_MISSING])
def test_the_part_of_a_defect_that_is_not_excused_counts(judged, excuse, kind):
    bar = [(500, 2000, 4500, 2400)]
    changes = (WIRES, bar) if kind == pb.HOTSPOT_KIND_PRINTED_ASSIST else (WIRES + bar, (), bar)
    (x_nm,) = xs(judged(*changes, **excuse), kind)
    assert not 2000 < x_nm < 3000 if "waived" in excuse else x_nm < 1200
    assert judged(*changes, waived=[(400, 1900, 4600, 2500)]).passed


def test_the_part_of_a_near_short_that_is_not_waived_counts(judged, client):
    node = client.node(KRF)
    node.print_rules.min_space_nm, node.print_rules.max_epe_nm = 250, 100
    options, bulge = Options(node=node), [(1000, 400, 4000, 450), (2300, 400, 2700, 470)]
    assert judged(WIRES, options=options).passed
    assert judged(WIRES, bulge, waived=[(800, 0, 4200, 1100)], options=options).passed
    assert judged(WIRES, bulge, waived=[(2000, 0, 4200, 1100)], options=options).near_shorts


@pytest.mark.parametrize(
    ("drawn", "added"),
    [(WIRES[:1], [(4980, 380, 6480, 1880)]), ([*WIRES[:1], (2000, 2000, 2030, 2030)], [(1265, 1265, 2765, 2765)])],
    ids=["a pad on a corner", "a blob on a speck"],
)
def test_what_prints_where_no_site_can_see_it_is_a_stray(judged, drawn, added):
    found = judged(drawn, added)
    assert not found.passed and found.strays == 1 and "1 stray" in found.headline


@pytest.mark.parametrize("own_loop", [False, True])
@pytest.mark.parametrize("apart_nm", [2, 6, -1])
def test_corners_that_nearly_touch_count_alike_wherever_they_lie_among_the_pixels(judged, apart_nm, own_loop):
    """Apart, they are shorted by the mask. Overlapping, they are parted by it."""
    drawn = [(-800, -800, 0, 0), (apart_nm, apart_nm, 800, 800)]
    drawn += [(-1300, -800, -800, 1300), (-1300, 800, 800, 1300)] * own_loop
    box = [(-100, -100, 100, 100)]
    found = [judged(drawn, *([box] if apart_nm > 0 else [(), box]), by_nm=nm) for nm in range(6)]
    assert {(one.bridges, one.breaks) for one in found} == {(1, 0) if apart_nm > 0 else (0, 1)}
    assert len({tuple(getattr(one, kind.field) for kind in KINDS.values()) for one in found}) == 1


def test_a_speck_that_lies_within_a_pixel_of_a_wire_is_not_overlooked(judged):
    for by_nm in range(3):
        found = judged([*WIRES[:1], (2000, 403, 2003, 406)], by_nm=by_nm)
        assert found.bridges + found.missing == 1


@pytest.mark.parametrize(
    ("node", "width_nm", "turn_deg"), [("arf-dry", 450, 27), ("i-line", 1500, 0), ("7nm", 200, 45)]
)
@pytest.mark.parametrize("model", ["edge-opc", "multiscale-ilt"])
def test_hairlines_are_closed_before_solving_and_their_places_given(client, tmp_path, node, width_nm, turn_deg, model):
    """A wire of three parts, with a wedge at one joint and a gap at the other, and a sliver beside it."""
    w, turn = 10 * width_nm, db.ICplxTrans(1, turn_deg, False, 0, 0)
    wire = db.Region(db.Box(0, 0, 6 * w, w))
    wedge = db.Region(db.Polygon([db.Point(2 * w, 0), db.Point(2 * w, w), db.Point(2 * w + 15, w)]))
    cracked = wire - wedge - db.Region(db.Box(4 * w, 0, 4 * w + 10, w)) + db.Region(db.Box(0, 2 * w, w, 2 * w + 10))
    options, results = Options(node=node, model=model), []
    for name, shapes in (("whole", wire), ("cracked", cracked)):
        layout = write_regions(tmp_path / f"{name}.gds", shapes.transformed(turn))
        results.append(client.optimize(layout, tmp_path / f"{name} mask.gds", options))
    whole, found = (one.verdict.metrics for one in results)
    assert found.passed and found.epe.max_abs_nm < whole.epe.max_abs_nm + 1 and not whole.hairlines.count
    assert region_of(results[1].path).holes().count() == region_of(results[0].path).holes().count()
    places = sorted(abs(complex(at.x_nm, at.y_nm)) / width_nm for at in found.hairlines.places)
    assert places == pytest.approx([abs(0.5 + 2j), abs(2 + 0.5j), abs(4 + 0.5j)], abs=0.15)
    assert any("3 hairline" in one for one in results[1].job.notices)
    assert client.evaluate(layout, results[1], options).verdict.passed


def test_no_better_correction_is_advised_where_none_can_work(client, tmp_path):
    def advice(boxes, **changes):
        layout = write_regions(tmp_path / "in.gds", boxes_region(boxes))
        verdict = client.optimize(layout, tmp_path / "m.gds", Options(node="arf-immersion", **changes)).verdict
        assert not verdict.passed
        return str(verdict)

    too_fine = advice([(x, 0, x + 30, 600) for x in range(0, 600, 60)])
    assert "nm that this node resolves" in too_fine and "effort=best" not in too_fine
    wire = [(0, 0, 600, 80)]
    assert "with the default model and --set effort=best" in advice(wire, model="dummy-identity")
    assert "with --set effort=best" in advice(wire, epe_limit_nm=0.1)
    assert "effort=best" not in advice(wire, epe_limit_nm=0.1, settings={"effort": "best"})


def test_the_histogram_of_a_mask_that_fails_at_a_corner_shows_those_errors(judged, monkeypatch):
    found = judged(WIRES, options=replace(KRF, epe_limit_nm=judged(WIRES).epe.max_abs_nm + 0.5))
    assert not found.passed and not found.epe_violations
    monkeypatch.setattr(drawing, "png", lambda figure: figure)
    steps = [one.get_data() for one in drawing.epe_histogram(found, found).axes[0].patches]
    assert any(values[np.maximum(edges[1:], -edges[:-1]) > found.epe_limit_nm + 2].any() for values, edges, _ in steps)
