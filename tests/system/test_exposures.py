"""A layer in several exposures, from the command line to the verdict."""

import json
import tomllib
from dataclasses import replace

import klayout.db as db
import klayout.rdb as rdb
import numpy as np
import pytest

from benchmarks.exposures import union_by_abbe
from halolith import InputError, Layout, Options
from halolith.v1 import tiling_pb2 as pb
from tests.support import ROOT, boxes_region, region_of, run, write_layout

# An odd cycle of wires at a pitch of 76 nm, which 7nm does not resolve. Two colours need a stitch.
CYCLE = [(0, 0, 900, 40), (0, 76, 40, 400), (860, 76, 900, 400), (80, 360, 430, 400), (470, 360, 820, 400)]
TRIANGLE = [(0, 0, 50, 50), (90, 0, 140, 50), (45, 90, 95, 140)]
TWO = Options(node="7nm", exposures=2)


def write_colours(path, *colours):
    """Boxes on 11/0, 11/1 and so on."""
    layout = db.Layout()
    layout.dbu, cell = 0.0001, layout.create_cell("TOP")
    for datatype, boxes in enumerate(colours):
        cell.shapes(layout.layer(11, datatype)).insert(boxes_region(boxes))
    layout.write(str(path))
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("exposures") / "cycle.gds", CYCLE).parent


@pytest.fixture(scope="module")
def made(folder):
    flags = "--node", "7nm", "--exposures", 2, "--report", "report.html", "--job-dir", "jobs", "--json", "--strict"
    return json.loads(run("optimize", "cycle.gds", "-o", "mask.gds", *flags, cwd=folder).stdout)


def test_a_pitch_that_one_exposure_cannot_print_passes_in_two_with_a_stitch(client, folder, made):
    colours, verdict = made["decomposition"], made["verification"]
    assert (colours["conflicts"], colours["stitches"], colours["proven_best"]) == (0, 1, True)
    assert verdict["passed"] and (verdict["exposures"], verdict["overlay_nm"]) == (2, 2.9) and not made["divided"]
    note = client.info(folder / "mask.gds").origin
    assert (note.format, note.exposures, list(note.layers)) == (3, 2, ["11/1", "11/2"])
    assert "1 stitch (proven best)" in (folder / "report.html").read_text()


def test_an_independent_sum_finds_the_same_print(folder, made):
    node = tomllib.loads(run("nodes", "7nm", "--toml").stdout)
    judged = union_by_abbe(node, folder / "cycle.gds", folder / "mask.gds", [(11, 1), (11, 2)], 2.9)
    assert judged["defects"] == 0
    assert judged["latitude_pct"] == pytest.approx(made["verification"]["window"]["latitude_pct"], abs=1.5)


def test_evaluate_agrees_with_the_job_with_or_without_the_masks_note(client, folder, made, tmp_path):
    (layout := db.Layout()).read(str(folder / "mask.gds"))
    layout.write(str(bare := tmp_path / "bare.gds"))
    for mask, options in ((folder / "mask.gds", Options(node="7nm")), (bare, TWO)):
        metrics = client.evaluate(folder / "cycle.gds", mask, options).metrics
        assert metrics.passed and metrics.exposures == 2
        assert metrics.epe_over_corners.max_abs_nm == pytest.approx(
            made["verification"]["epe_over_corners"]["max_abs_nm"]
        )
    assert not client.evaluate(folder / "cycle.gds", Layout(bare, "11/*"), Options(node="7nm")).metrics.passed


def test_simulate_and_window_image_each_exposure_by_itself(client, folder, made):
    box = (-0.1, -0.1, 1, 0.5)
    both, *each = (
        client.simulate(Layout(folder / "mask.gds", layer, region_um=box), Options(node="7nm")).aerial
        for layer in (None, "11/1", "11/2")
    )
    assert all(
        one.meef > 0.5
        for one in client.window(
            folder / "mask.gds", Options(node="7nm"), target=folder / "cycle.gds", focus_nm=30
        ).response.places
    )
    assert np.allclose(both, np.maximum(*each), atol=1e-6) and not np.allclose(both, each[0], atol=0.1)


@pytest.mark.parametrize(("drawn", "colours", "kind"), [
    ([(0, 0, 800, 100)], ([(0, 0, 418, 100)], [(382, 0, 800, 100)]), "breaks"),
    ([(0, 0, 500, 100), (0, 135, 500, 235)], ([(0, 0, 500, 100)], [(0, 135, 500, 235)]), "bridges"),
])  # fmt: skip
def test_overlay_opens_a_short_stitch_and_shorts_near_colours(client, tmp_path, drawn, colours, kind):
    target, mask = write_layout(tmp_path / "in.gds", drawn), write_colours(tmp_path / "mask.gds", [], *colours)
    found = [client.evaluate(target, mask, replace(TWO, overlay_nm=nm)).metrics for nm in (0, 45)]
    assert [getattr(one, kind) for one in found] == [0, 1]
    assert found[1].epe_over_corners.max_abs_nm > found[0].epe_over_corners.max_abs_nm
    assert found[1].window.latitude_pct == found[0].window.latitude_pct


@pytest.mark.parametrize("drawn", ["clear", "absorber"])
def test_a_colour_is_solved_to_keep_clear_of_the_others(client, tmp_path, drawn):
    """A pad of the other colour lies in a bend. Solved alone, the bend's print rounds out towards it."""
    layout = write_colours(tmp_path / "in.gds", [], [(0, 0, 400, 50), (0, 0, 50, 400)], [(72, 72, 160, 160)])
    options, shapes = Options(node="7nm", drawn=drawn), []
    for layer, own in (("11/1", options), (None, replace(options, exposures=2))):
        client.optimize(Layout(layout, layer), mask := tmp_path / "mask.gds", replace(own, verify=False))
        client.write_contours(Layout(mask, "11/1"), tmp_path / "print.gds", options)
        shapes.append(region_of(tmp_path / "print.gds") & boxes_region([(50, 50, 100, 100)]))
    alone, together = (one.area() for one in shapes)
    assert together < alone


def test_shards_and_a_deck_make_the_same_masks(client, folder, made, tmp_path):
    jobs = [client.submit(folder / "cycle.gds", TWO, shard=pb.Shard(index=at, count=2)) for at in range(2)]
    assert {client.wait(one.job_id).mask.sha256 for one in jobs} - {""} == {made["sha256"]}
    masks = '[masks.wires]\ntarget = "11/0"\nexposures = 2\n[masks.pad]\ntarget = "grow(11/0, 100)"\n'
    check = '[[checks]]\ncover = "wires"\nby = "pad"\nmin_pct = 99\noverlay_nm = 0\n'
    (deck := tmp_path / "set.toml").write_text(
        f'format = "gds"\n[defaults]\nnode = "7nm"\noverlay_nm = 2.9\n{masks}{check}'
    )
    found = client.tapeout(folder / "cycle.gds", deck, tmp_path / "set")
    assert found.masks["wires"].job.mask.sha256 == made["sha256"]
    assert found.checks[0].passed and found.checks[0].count == len(CYCLE)
    assert "proven best" in (tmp_path / "set/report.html").read_text()


def test_a_colour_may_be_empty_and_each_has_its_own_assists(client, tmp_path):
    options = replace(TWO, exposures=3, assist_layer="12/0", drawn="absorber", settings={"effort": "fast"})
    result = client.optimize(write_layout(tmp_path / "in.gds", [(0, 0, 90, 400)]), tmp_path / "mask.oas", options)
    assert result.verdict.passed and [one.shapes for one in result.job.decomposition.colours] == [1, 0, 0]
    assert list(client.info(result).origin.layers) == ["11/1", "11/2", "11/3", "12/1", "12/2", "12/3"]
    assert client.evaluate(tmp_path / "in.gds", result, options).metrics.exposures == 3


def test_decompose_marks_a_conflict_with_the_shapes_that_force_it(tmp_path):
    write_layout(tmp_path / "in.gds", TRIANGLE)
    flags = "in.gds", "-o", "out.oas", "--min-space-nm", 55, "--markers", "out.lyrdb", "--strict"
    done = run("decompose", *flags, "--exposures", 2, cwd=tmp_path, status=3)
    assert (
        "1 conflict under 55 nm" in done.stdout
        and "forced by 3 shapes" in done.stderr
        and "try 3 exposures" in done.stderr
    )
    (markers := rdb.ReportDatabase()).load(str(tmp_path / "out.lyrdb"))
    (item,) = markers.each_item()
    assert sum(value.is_polygon() for value in item.each_value()) == 3
    fields = json.loads(run("decompose", *flags, "--exposures", 3, "--json", cwd=tmp_path).stdout)
    assert fields["conflicts"] == 0 and fields["proven_best"]
    assert [region_of(tmp_path / "out.oas", (11, at)).count() for at in (1, 2, 3)] == [1, 1, 1]


def test_a_job_warns_of_its_conflicts_and_marks_them_too(tmp_path):
    write_layout(tmp_path / "in.gds", TRIANGLE)
    flags = "--node", "7nm", "--exposures", 2, "--model", "dummy-identity", "--markers", "out.lyrdb"
    assert "forced by 3 shapes" in run("optimize", "in.gds", "-o", "out.gds", *flags, cwd=tmp_path).stderr
    assert (tmp_path / "out.lyrdb").read_text().count("polygon: (") == 3


@pytest.mark.parametrize("layer", [None, "11/0", "11/*"])
def test_what_is_drawn_on_a_colours_layer_keeps_that_colour(client, tmp_path, layer):
    path = write_colours(tmp_path / "in.gds", TRIANGLE[:1], [], TRIANGLE[1:2], TRIANGLE[2:])
    found = client.decompose(Layout(path, layer), out := tmp_path / "out.gds", Options(exposures=3, min_space_nm=55))
    assert found.summary.shapes_given == 2 and not found.conflicts
    assert all((region_of(out, (11, at)) ^ boxes_region([box])).is_empty() for at, box in enumerate(TRIANGLE, 1))
    assert (
        client.decompose(Layout(path, "11/0"), out, Options(node="7nm", exposures=3, recolour=True)).summary.shapes == 1
    )


def test_layers_that_may_be_no_colours_or_are_left_out_get_a_warning(tmp_path):
    write_colours(tmp_path / "in.gds", [], TRIANGLE[:1], [], TRIANGLE[1:2], [], TRIANGLE[2:])
    flags = "in.gds", "--layer", "11/5", "-o", "out.gds", "--node", "7nm", "--exposures", 2
    for done in (run("decompose", *flags, cwd=tmp_path), run("plan", *flags[:3], *flags[5:], cwd=tmp_path)):
        assert "on 11/1 are added to 11/5" in done.stderr and "11/3 is left out" in done.stderr


def test_a_drawing_that_has_only_colours_is_taken_whole_or_the_error_says_how(client, folder, made, tmp_path):
    client.decompose(folder / "cycle.gds", colours := tmp_path / "colours.gds", TWO)
    assert client.window(folder / "mask.gds", Options(node="7nm"), target=colours, focus_nm=30).response.places
    with pytest.raises(InputError, match=r"or 11/\* for all"):
        client.decompose(colours, tmp_path / "out.gds", replace(TWO, recolour=True))
    with pytest.raises(InputError, match="give --exposures 2"):
        client.evaluate(folder / "cycle.gds", colours, Options(node="7nm"))


@pytest.mark.parametrize(("options", "cause"), [
    (Options(exposures=5), "from 1 to 4"),
    (Options(overlay_nm=3), "would need several exposures"),
    (replace(TWO, overlay_nm=500), "overlay must be from 0"),
    (replace(TWO, invert=(-1, -1, 2, 2)), "cannot be inverted"),
    (replace(TWO, periodic_nm=1024), "cannot be periodic"),
    (replace(TWO, assist_layer="11/5"), "give those another"),
    (replace(TWO, node="arf-dry"), "of 50 nm.*in 2 exposures resolves none under 56.1 nm: use --exposures 3"),
])  # fmt: skip
def test_what_cannot_work_is_refused_at_once(client, tmp_path, options, cause):
    grating = write_layout(tmp_path / "in.gds", [(50 * at, 0, 50 * at + 25, 500) for at in range(9)])
    with pytest.raises(InputError, match=cause):
        client.submit(grating, options)


def test_decompose_needs_a_number_and_a_space(client, sample, tmp_path):
    for options, cause in ((Options(min_space_nm=50), "how many"), (Options(exposures=2), "least space.*or a node")):
        with pytest.raises(InputError, match=cause):
            client.decompose(sample, tmp_path / "out.gds", options)
    assert not list(tmp_path.iterdir())


def test_a_stored_mask_with_a_note_of_version_3_opens(client):
    found = client.evaluate(
        Layout(ROOT / "tests/stored/exposures-v3.oas", "11/*"), ROOT / "tests/stored/exposures-v3.oas"
    )
    assert found.metrics.exposures == 2 and list(found.response.exposure_layers) == ["11/1", "11/2"]
