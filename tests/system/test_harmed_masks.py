"""The verdict beside an independent Abbe sum, on good masks and on ones that were harmed."""

import klayout.db as db
import numpy as np
import pytest

from benchmarks.judges import abbe
from tests.harms import RESOLUTION_NM, Oracle, beside_abbe, check_harm, faults_near, good_masks, harmed, options_of
from tests.support import boxes_region, write_regions


@pytest.fixture(scope="module")
def good(client, tmp_path_factory):
    return good_masks(client, tmp_path_factory.mktemp("good"))


def test_a_harmed_mask_fails_where_the_abbe_sum_finds_it_broken_and_only_then(client, good, tmp_path):
    found = [check_harm(client, abbe, good, tmp_path, seed) for seed in range(24)]  # each harm with each excuse
    assert found.count("broken") >= 6 and found.count("kept") >= 6


@pytest.mark.parametrize("tone", ["clear", "absorber"])
def test_an_unharmed_mask_passes(client, good, tmp_path, tone):
    drawn, mask = good(0, tone)
    files = write_regions(tmp_path / "in.gds", drawn), write_regions(tmp_path / "mask.gds", mask)
    found = client.evaluate(*files, options_of("usual", tone))
    assert found.verdict.passed
    assert not Oracle(abbe, found.response.node, drawn, mask).broken(found.metrics.print_rules, -1)


def test_harm_on_a_seam_of_the_check_is_found_and_a_seam_alone_is_none(client, good, tmp_path):
    """Copies of a mask lie along the seam at x = 0, each with its harm on it. The first is also on that at y = 0."""
    (drawn, mask), random, cases = good(0, "clear"), np.random.default_rng(1), []
    for index, harm in enumerate(("cut", "lost serif", "shift", None)):
        changed, box = harmed(drawn, mask, harm, random) if harm else (mask, drawn.bbox())
        cases.append((changed, box, db.Vector(0, 30_000 * index) - db.Vector(box.center())))
    far = boxes_region([(7000, 0, 7300, 300)])  # so that the layout is over a tile wide, and is cut
    target = write_regions(tmp_path / "in.gds", sum((drawn.moved(by) for *_, by in cases), far))
    written = write_regions(tmp_path / "mask.gds", sum((changed.moved(by) for changed, _, by in cases), far))
    found, outcomes = client.evaluate(target, written, options_of("tight", periodic_nm=None)), []
    for changed, box, by in cases:
        oracle = Oracle(abbe, found.response.node, drawn, changed)
        outcomes.append(oracle.broken(found.metrics.print_rules, 0.5))
        assert bool(faults_near(found.metrics, box.moved(by), 1.5 * RESOLUTION_NM)) == outcomes[-1]
    assert sum(outcomes) >= 2 and not outcomes[-1]


@pytest.mark.parametrize(("seed", "model"), list(enumerate(2 * ["multiscale-ilt"] + 2 * ["edge-opc"])))
def test_jogs_staircases_chamfers_curves_and_holes_measure_as_by_the_abbe_sum(client, tmp_path, seed, model):
    ours, theirs = beside_abbe(client, abbe, tmp_path, seed, "45nm", model)
    assert not ours.rule_violations
    assert ours.metrics.epe_over_corners.max_abs_nm == pytest.approx(theirs["corner_epe_max_nm"], abs=0.5, rel=0.15)
    assert ours.metrics.window.latitude_pct == pytest.approx(theirs["latitude_over_focus_pct"], abs=3)
