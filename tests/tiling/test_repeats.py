"""Work follows what is new in a layout, and not its area."""

from collections import Counter
from dataclasses import replace

import klayout.db as db
import numpy as np
import pytest

import halolith
from halolith import Layout, Options
from halolith.v1.metrics_pb2 import HOTSPOT_KIND_MISSING
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.jobs import estimate
from halolith_services.tiling.layouts.selection import Layers
from halolith_services.tiling.verify import grids, scorer
from tests.support import region_of, run, write_array, write_layout
from tests.tiling.test_hand_off import by_gdstk

IDENTITY = Options(node="7nm", model="dummy-identity", writer="vsb", pixel_nm=5, tile_size=128, halo=16, verify=False)
UNIT = [(0, 0, 200, 70), (0, 0, 70, 250), (150, 140, 220, 250)]


def results_in(folder):
    return sum(1 for kind in ("tiles", "pieces") for _ in folder.glob(f"{kind}/*/*"))


@pytest.mark.parametrize("suffix", ["gds", "oas"])
@pytest.mark.parametrize("as_array", [True, False], ids=["an array", "placed one by one"])
def test_an_array_is_solved_and_written_once_with_whatever_lies_over_it(client, tmp_path, suffix, as_array):
    layout = write_array(tmp_path / "in.gds", UNIT, 30, 24, (305, 330), as_array, [(4300, 4050, 4500, 4350)])
    result, flat = (
        client.optimize(layout, tmp_path / f"{flat}.{suffix}", replace(IDENTITY, flat=flat)) for flat in (False, True)
    )
    for path in (result.path, flat.path):
        assert (region_of(path) ^ region_of(layout)).is_empty()
        assert (by_gdstk(path) ^ region_of(layout)).is_empty()
    assert result.job.mask.placements > 5 * result.job.mask.cells > 0 == flat.job.mask.cells
    assert result.job.mask.polygons == flat.job.mask.polygons
    planned = client.plan(layout, IDENTITY).estimate
    assert result.job.tiles_solved <= planned.tiles_distinct < 25 < 300 < planned.tiles_occupied


def test_an_arrays_cost_does_not_grow_with_it_at_a_pitch_off_the_pixels(tmp_path):
    options, work = Options(node="7nm", model="rule-based-opc", tile_size=200), []
    for side in (36, 144):
        with halolith.Client(job_dir=tmp_path / str(side)) as client:
            layout = write_array(tmp_path / "in.gds", UNIT[:1], side, 2, (365, 330))
            job = client.optimize(layout, tmp_path / "mask.gds", options).job
        work.append(results_in(tmp_path / str(side)))
        assert job.verification.epe_sites > 8 * 2 * side
    assert work[1] < 1.5 * work[0]


@pytest.mark.parametrize(("model", "pitch_nm"), [("multiscale-ilt", 328), ("edge-opc", 320)])
def test_repeats_print_as_well_as_anything_and_are_counted_in_full(client, tmp_path, model, pitch_nm):
    layout = write_array(tmp_path / "in.gds", UNIT, 18, 1, (pitch_nm, 330))
    options = Options(node="7nm", model=model, tile_size=128, settings={"iterations": 24})
    result = client.optimize(layout, tmp_path / "mask.gds", options)
    assert result.verdict.passed and result.job.tiles_reused
    flattened = write_layout(
        tmp_path / "flat.gds", [(x + pitch_nm * i, y, r + pitch_nm * i, t) for i in range(18) for x, y, r, t in UNIT]
    )
    scored, found = client.evaluate(flattened, result.path, options).metrics, result.job.verification
    assert found.epe_sites == scored.epe_sites
    assert found.epe.mean_abs_nm == pytest.approx(scored.epe.mean_abs_nm, abs=0.01)


def test_a_defect_in_a_repeat_is_found_in_every_copy(client, tmp_path):
    layout = write_array(tmp_path / "in.gds", [(0, 0, 30, 30)], 100, 1, (512, 1), extra_nm=[(0, 900, 300, 1100)])
    found = client.optimize(layout, tmp_path / "mask.gds", Options(node="7nm", model="dummy-identity")).job.verification
    assert found.missing == 100
    (spot,) = (spot for spot in found.hotspots if spot.kind == HOTSPOT_KIND_MISSING)
    assert spot.count == 100 and len({at.x_nm for at in spot.copies}) >= 20


def test_empty_field_and_the_inside_of_a_pad_cost_nothing(tmp_path, made):
    boxes = [(0, 0, 500, 200), (400_000, 400_000, 415_000, 415_000)]
    with halolith.Client(job_dir=tmp_path / "jobs") as client:
        result = client.optimize(layout := write_layout(tmp_path / "in.gds", boxes), tmp_path / "m.gds", IDENTITY)
    assert (region_of(result.path) ^ region_of(layout)).is_empty()
    assert result.job.tiles_empty > 400_000 and result.job.tiles_solved <= 1 + 5 * 5
    assert max(Counter(task.product for task in made).values()) < 260 < result.job.mask.placements


@pytest.mark.parametrize("strip_nm", [9000, 450])
def test_plan_counts_the_tiles_that_a_ground_plane_needs_however_it_is_drawn(tmp_path, strip_nm, monkeypatch):
    monkeypatch.setattr(estimate, "_SAMPLED_TILES", 60)
    layout = write_layout(tmp_path / "in.gds", [(x, 0, x + strip_nm, 9000) for x in range(0, 9000, strip_nm)])
    with halolith.Client() as client:
        planned, job = client.plan(layout, IDENTITY).estimate, client.optimize(layout, None, IDENTITY).job
    assert planned.tiles_distinct == pytest.approx(job.tiles_solved, rel=0.2) and job.tiles_solved < 20


def test_tiles_are_short_along_an_array_unless_much_lies_beside_it(client, tmp_path):
    def repeating_px(extra_nm):
        layout = write_array(tmp_path / "in.gds", UNIT, 200, 200, (320, 320), extra_nm=extra_nm)
        return {span.repeat_px for span in client.plan(layout, Options(node="7nm")).plan.columns} - {0}

    (alone,), (beside,) = repeating_px(()), repeating_px([(0, 70_000, 300, 200_000)])
    assert alone <= 160 and beside > 900


def test_plan_tells_how_much_is_distinct(address, tmp_path):
    printed = run("plan", write_array(tmp_path / "in.gds", UNIT, 300, 300, (730, 655)), "--server", address).stdout
    assert "are distinct: 0." in printed and "of one CPU core" in printed


@pytest.mark.parametrize("seed", range(8))
def test_windows_with_equal_signatures_hold_equal_shapes(seed):
    random, layout = np.random.default_rng(seed), db.Layout(False)
    layer, cells = layout.layer(1, 0), [layout.create_cell(f"C{level}") for level in range(3)]
    for level, cell in enumerate(cells):
        for x, y, width, height in random.integers(1, 4 + 20 * level, (2, 4)).tolist():
            cell.shapes(layer).insert(db.Box(x, y, x + width, y + height))
        for _ in range(2 * (level > 0)):
            turn, x, y = random.integers(0, 8, 3).tolist()
            a, b = (int(random.choice([-1, 1]) * 4 * random.integers(1, 3) * level**2) for _ in range(2))
            steps = (db.Vector(a, 0), db.Vector(int(seed == 7) * 4, b))[:: random.choice([-1, 1])]
            cell.insert(
                db.CellInstArray(
                    cells[level - 1].cell_index(), db.Trans(turn, x, y), *steps, *random.integers(1, 9, 2).tolist()
                )
            )
    shapes, seen, alike = Layers(layout, layout.top_cell(), {}, Limits()).drawing("", "layout"), {}, 0
    box = cells[-1].bbox()
    for x, y in np.ndindex(min(box.width(), 120) // 4, min(box.height(), 120) // 4):
        window = db.DBox(0, 0, 13, 10).moved(box.left + 4 * x, box.bottom + 4 * y)
        held = shapes.clipped(window).merged().moved(-round(window.left), -round(window.bottom))
        earlier = seen.setdefault(shapes.signature(window), held)
        assert (earlier ^ held).is_empty()
        alike += earlier is not held and not held.is_empty()
    assert alike


def test_the_inside_of_a_plane_is_imaged_once_however_its_blocks_lie(tmp_path, made, monkeypatch):
    imaged, inspect = [], scorer.inspected
    monkeypatch.setattr(grids, "_TILE_PX", 200)
    monkeypatch.setattr(scorer, "inspected", lambda view, prints: imaged.append(view.tile) or inspect(view, prints))
    layout = write_layout(tmp_path / "in.gds", [(x, 0, x + 500, 12_000) for x in range(0, 12_000, 500)])
    with halolith.Client() as client:
        options = Options(node="7nm", model="dummy-identity", writer="vsb", tile_size=128, halo=16)
        client.optimize(Layout(layout, region_um=(2, 5, 10, 5.7)), None, options)
    assert len(imaged) < sum(task.product.stage == "verifying" for task in made)


def test_a_hexagonal_array_is_cut_so_that_few_tiles_are_distinct(client, tmp_path):
    layout = db.Layout()
    top, cell = layout.create_cell("TOP"), layout.create_cell("PILLAR")
    cell.shapes(layout.layer(1, 0)).insert(db.Box(200))
    top.insert(db.CellInstArray(cell, db.Trans(), db.Vector(480, 0), db.Vector(240, 416), 130, 130))
    layout.write(str(path := tmp_path / "hexagonal.gds"))
    result = client.optimize(path, tmp_path / "mask.oas", Options(node="7nm", model="dummy-identity", verify=False))
    assert result.job.tiles_reused > 15 * result.job.tiles_solved
    assert (region_of(result.path) ^ region_of(path)).sized(-50).is_empty()
