"""A result is made again exactly when something that its stage reads has changed."""

from dataclasses import replace

import pytest

import halolith
from halolith import Layout, Options
from halolith_services.inference.solver import edge_recipes
from halolith_services.process.messages import node_message
from halolith_services.runtime import keys
from tests.support import SMALL, boxes_region, write_regions

BOXES = [(100, 100, 900, 180), (100, 300, 480, 380), (560, 300, 640, 900), (200, 600, 400, 680)]
TRACED = Options(node="7nm", tile_size=64, halo=16, settings={"effort": "fast", "iterations": 2})
RULES = Options(node="7nm", model="rule-based-opc", tile_size=64, halo=16)
MOVED = Options(node="7nm", model="edge-opc", tile_size=64, halo=16, settings={"iterations": 10})
ALL = ["solving", "seams", "junctions", "tracing", "writing", "verifying"]
UNMENDED = ["solving", "tracing", "writing", "verifying"]


@pytest.fixture
def rerun(tmp_path, made):
    """Runs a job in one job folder, and gives the tasks that it made."""
    with halolith.Client(job_dir=tmp_path / "jobs") as client:

        def run(options, boxes=BOXES, waived=(0, 0, 50, 50)):
            made.clear()
            path = write_regions(tmp_path / "in.gds", boxes_region(boxes), boxes_region([waived]))
            client.optimize(Layout(path, "1/0"), tmp_path / "mask.gds", options)
            return list(made)

        yield run


def stages_of(tasks):
    return list(dict.fromkeys(task.product.stage for task in tasks))


def with_node(options, **changes):
    return replace(options, node=node_message(replace(SMALL, **changes)))


def test_each_option_makes_again_the_first_stage_that_reads_it_and_all_after(rerun):
    assert stages_of(rerun(RULES)) == UNMENDED
    first_stages = [
        (None, RULES),
        (None, replace(RULES, verify=False)),
        (None, replace(RULES, flat=True)),
        ("verifying", replace(RULES, epe_limit_nm=3)),
        ("verifying", replace(RULES, waive="2/0")),
        ("verifying", with_node(RULES, given_print_rules=(("min_width_nm", 30),))),
        ("writing", replace(RULES, mask_layer="5/0")),
        ("writing", replace(RULES, mirror=True)),
        ("writing", replace(RULES, reticle=True)),
        ("tracing", replace(RULES, assist_layer="6/0")),
        ("tracing", replace(RULES, mask_grid_nm=0.5)),
        ("solving", replace(RULES, settings={"serif_nm": 16})),
        ("solving", replace(RULES, mrc_nm=24)),
        ("solving", replace(RULES, writer="vsb")),
        ("solving", replace(RULES, halo=24)),
        ("solving", with_node(RULES, resist_threshold=0.25)),
    ]
    for first, options in first_stages:
        assert stages_of(rerun(options)) == (UNMENDED[UNMENDED.index(first) :] if first else []), options
    assert stages_of(rerun(replace(RULES, waive="2/0"), waived=(0, 0, 150, 150))) == ["verifying"]
    assert rerun(RULES, waived=(0, 0, 150, 150)) == []


def test_a_recipes_constant_and_the_source_are_in_every_key(rerun, monkeypatch):
    assert stages_of(rerun(TRACED)) == ALL and rerun(TRACED) == []
    assert stages_of(rerun(replace(TRACED, mask_grid_nm=0.5))) == ALL[1:]
    monkeypatch.setattr(edge_recipes, "SHAPING", replace(edge_recipes.SHAPING, straightening=0.123))
    assert stages_of(rerun(TRACED)) == ALL
    assert stages_of(rerun(MOVED)) == ["moving", "stitching", "refining", "writing", "verifying"]
    assert stages_of(rerun(replace(MOVED, assist_layer="6/0"))) == ["stitching", "refining", "writing", "verifying"]
    monkeypatch.setattr(keys, "SOURCE_DIGEST", "other code")
    assert stages_of(rerun(MOVED)) == ["moving", "stitching", "refining", "writing", "verifying"]


def test_the_source_digest_follows_every_file(tmp_path):
    (tmp_path / "deep").mkdir()
    digests = set()
    for name, text in (("a.py", "A = 1"), ("deep/b.py", "B = 1"), ("deep/b.py", "B = 2")):
        (tmp_path / name).write_text(text)
        digests.add(keys.digest_of_source(tmp_path))
    assert len(digests) == 3


def test_an_edit_makes_again_only_what_reads_its_tile(rerun):
    options, places = replace(TRACED, halo=56, mrc_nm=0, verify=False), {}
    boxes = [(512 * x + 200, 200, 512 * x + 290 + 7 * x, 290) for x in range(4)]
    boxes += [(200, 712, 300, 800)]
    rerun(options, boxes)
    for task in rerun(options, [*boxes, (1900, 200, 2000, 280)]):
        places.setdefault(task.product.stage, set()).add(task.tile.column)
    assert places == {
        "solving": {2, 3},
        "seams": {2, 3},
        "junctions": {2, 3},
        "tracing": {1, 2, 3},
        "writing": {1, 2, 3},
    }


def test_with_a_short_halo_a_seam_follows_the_drawing_beyond_its_tiles_windows(rerun, client, tmp_path):
    options, wire = replace(TRACED, halo=8, verify=False), [(100, 380, 900, 460), (100, 900, 900, 980)]
    rerun(options, wire)
    again = rerun(options, [*wire, (300, 740, 700, 820)])
    assert all(task.tile.row == 1 for task in again if task.product.stage == "solving")
    assert (0, 1) in [(task.tile.row, task.tile.column) for task in again if task.product.stage == "seams"]
    fresh = client.optimize(Layout(tmp_path / "in.gds", "1/0"), tmp_path / "fresh.gds", options)
    assert fresh.path.read_bytes() == (tmp_path / "mask.gds").read_bytes()


def test_jobs_that_run_side_by_side_make_a_shared_result_once(tmp_path, made):
    layout = write_regions(tmp_path / "in.gds", boxes_region(BOXES))
    with halolith.Client() as client:
        for job in [client.submit(layout, replace(RULES, verify=False)) for _ in range(3)]:
            client.wait(job.job_id)
    assert len(made) == len({(task.product.stage, task.tile) for task in made})
