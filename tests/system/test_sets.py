"""Decks, the checks between masks, and printed contours."""

import json
import tomllib

import klayout.db as db
import klayout.rdb as rdb
import numpy as np
import pytest

from benchmarks.judges import overlay
from benchmarks.judges.score import read_shapes
from halolith import Deck, InputError, Layout, Options
from halolith.v1.process_pb2 import ProcessCorner
from tests.support import ROOT, boxes_region, region_of, run, write_regions

# The second contact sticks out of its wire, and the third lies on a seam. The last wire passes close by a contact.
CONTACTS = [(100, 10, 180, 90), (500, 50, 580, 130), (984, 10, 1064, 90), (1500, 300, 1580, 380)]
WIRES = [(0, -15, 1300, 115), (1440, 240, 1640, 440), (0, 190, 800, 290)]
DECK = (ROOT / "tests/stored/deck-v1.toml").read_text()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("set")
    write_regions(folder / "chip.gds", boxes_region(CONTACTS), boxes_region(WIRES))
    (folder / "set.toml").write_text(DECK)
    return folder


@pytest.fixture(scope="module")
def made(folder):
    done = run("tapeout", "chip.gds", "--deck", "set.toml", "-o", "out", "--json", "--strict", cwd=folder, status=3)
    return json.loads(done.stdout) | {"stderr": done.stderr}


def test_a_deck_gives_its_masks_one_report_and_markers(folder, made):
    names = {one.name for one in (folder / "out").iterdir()}
    assert names == {"contact.oas", "metal.gds", "report.html", "markers.lyrdb", ".halolith"}
    assert not region_of(folder / "out/contact.oas", (35, 0)).is_empty()
    assert all(one["verification"]["passed"] for one in made["masks"].values()) and not made["passed"]
    assert "FAILED: check 1, check 2" in made["stderr"] and "nothing of metal is left as drawn" in made["stderr"]
    (markers := rdb.ReportDatabase()).load(str(folder / "out/markers.lyrdb"))
    assert markers.num_items() == sum(one["failed"] for one in made["checks"])
    page = (folder / "out/report.html").read_text()
    assert "contact 90% under metal" in page and page.count("<img") >= 6


def test_cover_is_what_the_independent_judge_finds(folder, made):
    node = tomllib.loads(run("nodes", "7nm", "--toml").stdout)
    inner, outer = (read_shapes(f"{folder}/out/{name}") for name in ("contact.oas", "metal.gds"))
    judged, check = overlay.judge(node, inner, node, outer, 12), made["checks"][0]
    assert check["count"] == len(judged) == len(CONTACTS)
    assert check["failed"] == sum(one["covered_pct"] < 90 for one in judged) == 1
    assert check["worst_pct"] == pytest.approx(judged[0]["covered_pct"], abs=2)
    assert [check["places"][0][key] for key in ("x_nm", "y_nm")] == pytest.approx([540, 90], abs=3)


def test_space_is_to_the_shapes_that_the_drawing_does_not_touch(client, folder, made, tmp_path):
    def largest(name):
        prints = db.Region()
        for corner in (ProcessCorner(dose=1), *client.node(Options(node="7nm")).corners):
            client.write_contours(folder / "out" / name, tmp_path / "print.oas", Options(node="7nm"), corner)
            prints += region_of(tmp_path / "print.oas")
        return prints.merged()

    contact = largest("contact.oas").interacting(boxes_region(CONTACTS[1:2]))
    pairs = contact.separation_check(largest("metal.gds").interacting(boxes_region(WIRES[2:])), 1000)
    check = made["checks"][1]
    assert (check["count"], check["failed"]) == (len(CONTACTS), 1)
    assert check["worst_nm"] == pytest.approx(min(one.distance() for one in pairs.each()) / 10 - 12, abs=0.6)


def test_running_it_again_resumes_and_one_mask_is_checked_against_the_others_file(folder, made):
    words = ("tapeout", "chip.gds", "--deck", "set.toml", "--json", "--only", "contact", "-o")
    again = json.loads(run(*words, "out", cwd=folder).stdout)
    assert list(again["masks"]) == ["contact"] and again["masks"]["contact"]["tiles_solved"] == 0
    assert again["checks"] == made["checks"]
    alone = json.loads(run(*words, "other", "--job-dir", "out/.halolith", cwd=folder).stdout)
    assert [one["passed"] for one in alone["checks"]] == [None, None] and alone["passed"]


def test_a_server_and_shards_make_the_same_set(folder, made, address):
    words = ("chip.gds", "--deck", "set.toml", "-o")
    served = json.loads(run("tapeout", *words, "served", "--server", address, "--json", cwd=folder).stdout)
    shards = ("shard", *words, "shared", "--job-dir", "jobs", "--count", 2, "--index")
    first, last = (run(*shards, index, cwd=folder) for index in (1, 0))
    assert served["checks"] == made["checks"]
    assert "the last to end writes the set" in first.stdout and "FAILED: check 1, check 2" in last.stderr
    for name in ("contact.oas", "metal.gds"):
        assert len({(folder / place / name).read_bytes() for place in ("out", "served", "shared")}) == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "line 1, version: a later release wrote this deck"),
        ("tile_size = 128", "tile_sise = 128", "line 10, defaults.tile_sise: .* did you mean tile_size"),
        ("tile_size = 128", 'tile_size = "big"', "line 10, defaults.tile_size: tile_size has the wrong type"),
        ("tile_size = 128", 'verify = "no"', "line 10, defaults.verify: write true or false"),
        ('node = "7nm"', 'node = "8nm"', "line 8, defaults.node: .*8nm"),
        ('node = "7nm"', 'node = "mine.toml"', "line 8, defaults.node: cannot read .*mine.toml"),
        ("tile_size = 128", "settings.speed = 3", "line 10, defaults.settings: .*speed"),
        ('wire = "2/0"', 'wire = "2/0 +"', "line 4, layers.wire: .* needs a layer"),
        ('"wire + 9/0"', '"wires"', "line 17, masks.metal.target: .* layer wires; .* are seal, wire"),
        ('"wire + 9/0"', '"wire & 9/0"', "line 17, masks.metal.target: .* no shapes on layer 9/0"),
        ('target = "1/0"', "", "line 12, masks.contact: say what should print"),
        ('format = "gds"', 'format = "dxf"', "line 19, masks.metal.format"),
        ('format = "gds"', 'mask_layer = "top"', "line 19, masks.metal.mask_layer: write the layer like"),
        ("[masks.metal]", '[masks."../metal"]', "line 16, .*: a mask names its file"),
        ('by = "metal"', 'by = "metal1"', r"line 23, checks\[1\].by: there is no mask 'metal1'"),
        ("min_pct = 90", "min_pct = 900", r"line 25, checks\[1\].min_pct: .* from 0 to 100"),
        ("min_nm = 50", "", r"line 27, checks\[2\]: a check of space needs min_nm"),
        ("min_nm = 50", "min_nm = 50\nmin_nm", "not valid TOML: .*line 31"),
    ],
)
def test_a_bad_deck_is_refused_by_line_and_key_before_anything_is_solved(client, folder, tmp_path, old, new, cause):
    (deck := tmp_path / "set.toml").write_text(DECK.replace(old, new))
    jobs = len(client.jobs())
    with pytest.raises(InputError, match=cause):
        client.tapeout(folder / "chip.gds", deck, tmp_path / "out")
    assert len(client.jobs()) == jobs


def test_a_deck_as_windows_saves_it_has_its_paths_beside_it(tmp_path):
    text = DECK.replace('"7nm"', '"nodes/mine.toml"').replace("\n", "\r\n")
    (tmp_path / "set.toml").write_bytes(text.encode("utf-16"))
    assert Deck(tmp_path / "set.toml").masks["metal"].options.node == str(tmp_path / "nodes" / "mine.toml")


def test_the_example_for_sky130_makes_a_set_of_a_part_of_a_real_block(client, data, tmp_path):
    layout = Layout(data / "layouts/caravel_clocking.gds.gz", region_um=(20, 20, 24, 24))
    found = client.tapeout(layout, deck := Deck(ROOT / "examples/sky130.toml"), tmp_path, ["mcon", "li1"], report=False)
    assert len(deck.masks) == 8 and found.passed and found.checks[0].count > 3


def test_contours_of_a_layout_too_large_for_one_image_are_those_of_its_parts(client, tmp_path):
    near, options = boxes_region(WIRES), Options(node="7nm", tile_size=128)
    corner = ProcessCorner(dose=1.1, defocus_nm=30)
    large = write_regions(tmp_path / "large.gds", near + near.moved(2_048_000, 2_048_000))
    with pytest.raises(InputError, match="write only the contours"):
        client.simulate(large, options)
    client.write_contours(large, tmp_path / "print.oas", options, corner)
    printed = region_of(tmp_path / "print.oas")
    image = client.simulate(write_regions(tmp_path / "near.gds", near), Options(node="7nm", pixel_nm=2), [corner])
    assert printed.count() == 2 * len(WIRES)
    assert printed.area() / 200 == pytest.approx(4 * np.sum(image.aerial >= image.frame.resist_threshold), rel=0.005)
