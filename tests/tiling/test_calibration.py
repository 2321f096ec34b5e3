import copy
import json
import tomllib
from dataclasses import replace

import klayout.db as db
import numpy as np
import pytest

from benchmarks.judges import abbe
from halolith import Options
from halolith.errors import InputError
from halolith.formats.gauges import read_gauges, write_gauges
from halolith.formats.images import write_image
from halolith.formats.node_files import node_toml
from halolith.v1.analysis_pb2 import Gauge
from halolith_services.process.messages import node_message
from halolith_services.process.node import MaskBlank, Resist
from tests.gauging import abbe_widths_nm, with_noise
from tests.layouts import weak_spots
from tests.support import SMALL, boxes_region, region_of, run, write_layout

START = replace(SMALL, optical_radius_nm=715)
TRUTH = replace(START, resist_threshold=0.26, resist=Resist(blur_nm=12), focus_offset_nm=18.0)


def as_file(node):
    return tomllib.loads(node_toml(node_message(node)))


@pytest.fixture(scope="module")
def exposed(address, tmp_path_factory):
    """A folder with the test mask, and the widths in one strip of it under the true process."""
    folder = tmp_path_factory.mktemp("gauges")
    (folder / "start.toml").write_text(node_toml(node_message(START)))
    run("gauges", "--node", "start.toml", "-o", "test.gds", "--server", address, cwd=folder)
    gauges = read_gauges(folder / "test.csv")
    names = list(dict.fromkeys(one.name for one in gauges))
    assert {name.partition("_")[0] for name in names} == {"line", "across", "end", "contact"}
    gauges = [copy.copy(one) for one in gauges * 3 if one.x1_nm < 4000]
    for index, gauge in enumerate(gauges):
        gauge.dose = (1, 0.92, 1.08)[3 * index // len(gauges)]
    strip = region_of(folder / "test.gds") & boxes_region([(0, 0, 6000, 10_000)])
    widths = abbe_widths_nm(abbe, as_file(TRUTH), strip, gauges, (6000, 12_000))
    return folder, gauges, widths


def measured(gauges, widths_nm):
    filled = [Gauge(measured_nm=None if np.isnan(width) else width) for width in widths_nm]
    for one, gauge in zip(filled, gauges, strict=True):
        one.MergeFrom(gauge)
    return filled


def test_noisy_gauges_give_the_process_back_within_the_stated_uncertainty(address, exposed):
    folder, gauges, widths = exposed
    noisy, wild = with_noise(widths, seed=0)
    write_gauges(folder / "filled.csv", measured(gauges, noisy))
    flags = ["--node", "start.toml", "-o", "fitted.toml", "--fit", "threshold,blur", "--fit", "focus_offset_nm"]
    flags += ["--report", "fit.html", "--json", "--server", address]
    found = json.loads(run("calibrate", "--gauges", "filled.csv", "test.gds", *flags, cwd=folder).stdout)

    for value, truth, loosest in zip(found["values"], (0.26, 12, 18), (0.006, 2, 6), strict=True):
        assert abs(value["value"] - truth) <= value["uncertainty"] < loosest, value
    listed = {(one["name"], one["gauge"]["defocus_nm"], one["gauge"]["dose"]) for one in found["outliers"]}
    assert listed == {
        (one.name, one.defocus_nm, one.dose) for one, bad in zip(gauges, wild & ~np.isnan(widths), strict=True) if bad
    }
    assert found["after"]["rms_nm"] < found["held_out"]["rms_nm"] < 1.4 < found["before"]["rms_nm"]
    assert found["warnings"] == []
    fitted = tomllib.loads((folder / "fitted.toml").read_text())
    assert fitted.keys() == as_file(TRUTH).keys()
    assert fitted["resist"] == {"blur_nm": found["values"][1]["value"]}
    assert all(words in (folder / "fit.html").read_text() for words in ("held-out", "Outliers", "data:image/png"))
    assert "exists, and may hold" in run("gauges", "-o", "test.gds", "--server", address, status=2, cwd=folder).stderr


def test_it_says_what_the_data_cannot_tell_apart(client, exposed):
    folder, gauges, widths = exposed
    options, rows = Options(node=folder / "start.toml"), measured(gauges, widths)

    def warnings(chosen, *fit):
        return " ".join(client.calibrate(options, gauges=chosen, mask=folder / "test.gds", fit=fit).response.warnings)

    assert "cannot tell resist_threshold from flare" in warnings(rows[:6], "threshold", "blur", "flare")
    in_focus = [one for one in rows if not one.defocus_nm][:6]
    assert "both sides of focus" in warnings(in_focus, "threshold", "focus_offset")


def test_prints_give_back_threshold_blur_transmission_and_etch_bias(client, tmp_path):
    truth = replace(
        SMALL,
        optical_radius_nm=1140,
        kernel_count=256,
        resist_threshold=0.33,
        resist=Resist(blur_nm=9),
        mask=MaskBlank("absorber", 0.06),
    )
    for seed in range(3):
        (folder := tmp_path / f"clip {seed}").mkdir()
        mask = write_layout(tmp_path / "mask.gds", np.add(weak_spots(seed, 2, 190), 200).tolist())
        client.simulate(mask, Options(node=node_message(truth), pixel_nm=4), contours=tmp_path / "resist.gds")
        for name, region in (("mask", region_of(mask)), ("print", region_of(tmp_path / "resist.gds").sized(30))):
            if seed:
                areas = region.rasterize(db.Point(), db.Vector(20, 20), 1000, 1000)
                write_image(folder / f"{name}.png", (np.array(areas) / 400).astype(np.float32))
            else:
                layout = db.Layout()
                layout.dbu = 0.0001
                layout.create_cell("TOP").shapes(layout.layer(1, 0)).insert(region)
                layout.write(str(folder / f"{name}.gds"))
    options = Options(node="7nm", drawn="absorber", pixel_nm=2)
    found = client.calibrate(options, prints=tmp_path, fit=["threshold", "blur", "absorber_transmission", "etch_bias"])
    for value, true in zip(found.response.values, (0.33, 9, 0.06, 3), strict=True):
        assert abs(value.value - true) <= value.uncertainty < abs(true - value.start) / 2, found.value_rows()
    assert found.response.held_out.mean_abs_nm < 0.3
    assert [one.name for one in found.response.residuals] == ["clip 0", "clip 1", "clip 2"]


@pytest.mark.parametrize("drawn", ["clear", "absorber"])
def test_an_anchor_gives_the_threshold_that_prints_its_grating_to_size(client, drawn):
    node = client.calibrate(Options(node="7nm", drawn=drawn), anchor_nm=(65, 150)).node
    lines = boxes_region([(-32.5, -75, 32.5, 75)])
    (width,) = abbe_widths_nm(abbe, tomllib.loads(node_toml(node)), lines, [Gauge(x1_nm=-70, x2_nm=70)], 150)
    assert width == pytest.approx(65, abs=0.3)


LINE = {"x1_nm": 300, "y1_nm": -50, "x2_nm": 300, "y2_nm": 130, "name": "a"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "nothing to fit to"),
        ({"anchor_nm": (30, 60)}, "does not resolve"),
        ({"anchor_nm": (90, 80)}, "width below the pitch"),
        ({"anchor_nm": (65, 150), "fit": ["blur"]}, "threshold alone"),
        ({"gauges": [Gauge(**LINE)]}, "no gauge has a measured width"),
        ({"gauges": [Gauge(**LINE, measured_nm=80)]}, "1 measurements cannot fix 2"),
        ({"gauges": [Gauge(**LINE, measured_nm=80)], "fit": ["treshold"]}, "did you mean resist_threshold"),
        ({"gauges": [Gauge(**LINE, measured_nm=float("nan"))]}, "'a' holds a bad number"),
        ({"gauges": [Gauge(name="far", x1_nm=9e4, x2_nm=9.1e4, measured_nm=80)]}, "'far' lies outside the mask"),
        ({"prints": "."}, r"one mask\.\* and one print\.\*"),
    ],
)
def test_bad_data_is_refused_with_the_cause(client, sample, arguments, cause):
    with pytest.raises(InputError, match=cause):
        client.calibrate(Options(node="7nm"), mask=sample if "gauges" in arguments else None, **arguments)
