import csv
import json
import tomllib
from dataclasses import replace

import klayout.db as db
import numpy as np
import pytest
from PIL import Image

from benchmarks.judges import abbe
from halolith import Options
from halolith.errors import InputError
from halolith.formats.gauges import write_gauges
from halolith.formats.node_files import node_toml
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.metrology.window.dose_window import dose_window
from halolith_services.process.messages import node_message
from halolith_services.process.node import Resist
from tests.gauging import abbe_widths_nm
from tests.support import SMALL, boxes_region, region_of, run, write_layout

BLURRED = node_message(replace(SMALL, resist=Resist(blur_nm=5)))
PERIODIC = Options(node=BLURRED, periodic_nm=640)
LINES = [(x, 0, x + 80, 640) for x in range(40, 640, 160)]
LINE, GAP = (
    Gauge(name=name, x1_nm=x - 70, y1_nm=320, x2_nm=x + 70, y2_nm=320) for name, x in (("=line", 240), ("gap", 320))
)


def at(gauge, **fields):
    changed = Gauge(**fields)
    changed.MergeFrom(gauge)
    return changed


def test_depth_of_focus_is_the_widest_rectangle_between_two_parabolas():
    foci = np.linspace(-100, 100, 9)
    sag = 0.1 * ((foci - 10) / 60) ** 2
    window = dose_window(foci, 0.9 + sag, 1.1 - sag, 5)
    assert window.depth_of_focus_nm == pytest.approx(2 * 60 * np.sqrt(0.75), abs=2.5)
    assert (window.best_defocus_nm, window.best_dose, window.depth_is_capped) == pytest.approx((10, 1, False), abs=1)
    assert dose_window(foci, 0.9 + sag, 1.1 - sag, 25).depth_of_focus_nm == 0


@pytest.mark.parametrize("drawn", ["clear", "absorber"])
def test_bossung_curves_windows_nils_and_meef_match_the_abbe_sum(client, tmp_path, drawn):
    path = write_layout(tmp_path / "lines.gds", LINES)
    found = client.window(path, replace(PERIODIC, drawn=drawn), gauges=[LINE, GAP, LINE]).response
    node = tomllib.loads(node_toml(found.node))

    def widths(gauges, grown=0):
        return abbe_widths_nm(
            abbe,
            node,
            boxes_region([(x - grown, 0, x + 80 + grown, 320) for x in (40, 200)]),
            gauges,
            320,
            source_steps=61,
        )

    assert [place.gauge.name for place in found.places] == ["=line", "gap"]
    for place in found.places:
        gauge, width_nm = place.gauge, place.gauge.drawn_nm
        grid = [at(gauge, dose=dose, defocus_nm=focus) for focus in found.foci_nm for dose in found.doses]
        assert place.width_nm == pytest.approx(widths(grid), abs=0.4)
        limits = [
            at(gauge, dose=dose, defocus_nm=30) for dose in (place.window.least_dose[8], place.window.most_dose[8])
        ]
        assert sorted(widths(limits)) == pytest.approx([0.9 * width_nm, 1.1 * width_nm], abs=0.4)
        assert place.meef == pytest.approx(abs(widths([gauge], 1) - widths([gauge], -1))[0] / 4, rel=0.02)
        # NILS is twice the share by which the dose must change, over the share by which the width then does.
        less, more = widths([at(gauge, dose=dose) for dose in (0.99, 1.01)])
        assert place.nils == pytest.approx(2 * 0.02 * width_nm / abs(more - less), rel=0.02)
    assert found.common.least_dose == np.max([place.window.least_dose for place in found.places], axis=0).tolist()


def test_a_targets_window_is_evaluates_and_the_abbe_sums(client, sample, tmp_path):
    options = Options(node=BLURRED, periodic_nm=1280)
    result = client.optimize(sample, tmp_path / "mask.gds", options)
    found, scored = client.window(result, options, target=sample).response, result.job.verification.window
    assert found.foci_nm[6::2] == pytest.approx([0, 30, 60, 90])
    doses = max(found.common.least_dose[6:9:2]), min(found.common.most_dose[6:9:2])
    assert doses == pytest.approx((scored.least_dose, scored.most_dose), abs=1e-3)
    weakest = found.places[0].gauge
    assert (weakest.x1_nm, weakest.y1_nm) == (scored.limits_least.x_nm, scored.limits_least.y_nm)
    edges = region_of(sample).edges()
    for gauge in (place.gauge for place in found.places if not place.gauge.name.startswith("edge")):
        assert gauge.drawn_nm == pytest.approx(np.hypot(gauge.x2_nm - gauge.x1_nm, gauge.y2_nm - gauge.y1_nm))
        assert any(edge.contains(db.Point(round(10 * gauge.x2_nm), round(10 * gauge.y2_nm))) for edge in edges.each())

    node = tomllib.loads(node_toml(found.node))
    judged = abbe.judge(node, region_of(sample), region_of(tmp_path / "mask.gds"), 1280, 7, 30)
    assert scored.latitude_pct == pytest.approx(judged["latitude_over_focus_pct"], abs=1.5)


def test_the_command_writes_plots_csv_and_json(address, tmp_path):
    write_gauges(tmp_path / "cuts.csv", [LINE, at(GAP, drawn_nm=75)])
    command = ["window", write_layout(tmp_path / "lines.gds", LINES), "--drawn", "absorber", "--periodic-nm", 640]
    command += ["--server", address]
    files = ["--gauges", "cuts.csv", "-o", "plots.png", "--csv", "all.csv"]
    found = json.loads(run(*command, *files, "--json", cwd=tmp_path).stdout)
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == ["'=line"] * 65 + ["gap"] * 65 + ["common"] * 13
    assert [float(row["width_nm"]) for row in rows[65:130]] == pytest.approx(found["places"][1]["width_nm"], abs=1e-3)
    assert Image.open(tmp_path / "plots.png").width > 1000
    assert "--gauges FILE.csv or --target" in run(*command, status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"gauges": [Gauge(name="short", x1_nm=235, y1_nm=320, x2_nm=245, y2_nm=320)]}, "'short' crosses no two"),
        ({"gauges": [LINE], "tolerance_nm": 500}, "at most 34 nm"),
        ({"gauges": [LINE], "focus_nm": -1}, "above 0"),
        ({}, "cut lines or a target"),
    ],
)
def test_a_bad_request_is_refused_with_the_cause(client, tmp_path, arguments, cause):
    with pytest.raises(InputError, match=cause):
        client.window(write_layout(tmp_path / "lines.gds", LINES), PERIODIC, **arguments)
