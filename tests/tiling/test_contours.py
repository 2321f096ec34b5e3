"""Pictures from an electron microscope: their edges, their place in the design, and calibrating on them."""

import json
import tomllib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from PIL import Image, ImageOps

from halolith import Options, Print
from halolith.calls.prints import read_prints
from halolith.errors import InputError
from halolith.formats.node_files import node_toml
from halolith.v1 import analysis_pb2
from tests.micrographs import Microscope, depth_in_boxes, write_prints
from tests.support import run, write_layout

BOXES = [(100, 100, 220, 900), (340, 100, 460, 600), (340, 720, 900, 850), (600, 100, 760, 260), (600, 380, 1300, 500)]
BOXES += [(900, 100, 1500, 220), (1050, 620, 1200, 1100), (1330, 620, 1550, 800), (100, 1030, 850, 1130)]
DEPTH = depth_in_boxes(BOXES, 30)
MICROSCOPE = Microscope(800 + 600j, 5, (220, 280), turn_deg=2)
BRIGHT, DARK, RIMS = analysis_pb2.TONE_BRIGHT_SHAPES, analysis_pb2.TONE_DARK_SHAPES, analysis_pb2.TONE_RIMS_ALONE


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("design") / "design.gds", BOXES)


@pytest.mark.parametrize(
    ("name", "changes", "tone"),
    [
        ("astride.png", {}, BRIGHT),
        ("no rims.jpg", {"rim": "none", "turn_deg": -4, "bar_px": 0}, BRIGHT),
        ("dark.tif", {"rim": "inside", "ground": 0.5, "step": -0.25, "rim_height": 0.4}, DARK),
        ("thin rims.tif", {"rim": "thin", "uneven": 0.6}, BRIGHT),
        ("rims alone.png", {"step": 0, "rim_height": 0.4}, RIMS),
        ("wide rims.png", {"rim": "wide band", "step": 0.05, "rim_height": 0.35, "noise": 0.03}, RIMS),
        ("wide rims on dark.png", {"rim": "wide band", "step": -0.04, "rim_height": 0.35, "noise": 0.03}, RIMS),
    ],
)
def test_edges_are_found_to_under_a_pixel_and_the_frame_is_none(client, design, tmp_path, name, changes, tone):
    true = replace(MICROSCOPE, **changes)
    found = client.contours(true.save(tmp_path / name, DEPTH), design, tmp_path / "print.oas", pixel_nm=5.15)
    fit = found.fit
    assert abs(complex(fit.centre_x_nm, fit.centre_y_nm) - true.centre_nm) < 1
    assert (fit.turn_deg, fit.pixel_x_nm, fit.pixel_y_nm) == pytest.approx((true.turn_deg, 5, 5), abs=0.08, rel=0)
    assert (fit.tone, fit.left_out_share) == (tone, pytest.approx(true.bar_px / 220, abs=0.02))
    assert fit.distances.max_abs_nm < 17 and fit.distances.unmatched_share == 0  # a rounded corner is 12.4 nm off

    edges = (edge for ring in client.polygons_um(found.path) for edge in pairwise(ring @ (1000, 1000j)))
    points = np.concatenate([np.linspace(start, end, round(abs(end - start)), False) for start, end in edges])
    at = (points - true.centre_nm) / 5 / np.exp(1j * np.radians(true.turn_deg))
    off_px = DEPTH(points[(abs(at.real) < 134) & (at.imag > true.bar_px - 101) & (at.imag < 104)]) / 5
    assert len(off_px) > 5000 and abs(off_px.mean()) < 0.15 and np.percentile(abs(off_px), 99) < 1


def test_the_command_reports_a_bias_and_a_missing_shape_and_hides_neither_in_the_fit(address, design, tmp_path):
    shrunk = depth_in_boxes(BOXES[:2] + BOXES[3:], 30)
    MICROSCOPE.save(tmp_path / "sem.png", lambda points: shrunk(points) - 12)
    flags = ["--design", design, "--pixel-nm", 4.9, "-o", "print.gds", "--server", address]
    found = json.loads(run("contours", "sem.png", *flags, "--json", "--report", "sem.html", cwd=tmp_path).stdout)
    assert found["distances"]["mean_nm"] == pytest.approx(-12, abs=1) and found["tone"] == "bright_shapes"
    assert found["distances"]["unmatched_share"] > 0.01 and found["pixel_y_nm"] == pytest.approx(5, rel=0.003)
    assert (tmp_path / "sem.html").read_text().count("data:image/png") == 2 and (tmp_path / "print.gds").exists()


@pytest.mark.parametrize(
    "tags",
    [
        {34118: "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 1.367 nm\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 5.00 nm\r\n"},
        {34118: "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 0.005 µm\r\n".encode("latin-1")},
        {34118: "AP_PIXEL_SIZE\r\nPixel Size = 1367.2 pm\r\n"},
        {34682: "[Scan]\r\nPixelWidth=5e-009\r\nPixelHeight=5e-009\r\n[Image]\r\nResolutionX=280\r\n"},
    ],
    ids=["Zeiss", "in µm", "for 1024 pixels", "FEI"],
)
def test_an_instruments_own_pixel_size_is_taken(client, design, tmp_path, tags):
    grey = Image.fromarray(np.rint(255 * MICROSCOPE.picture(DEPTH)).astype(np.uint8))
    grey.save(tmp_path / "sem.tif", tiffinfo=tags)
    assert client.contours(tmp_path / "sem.tif", design).fit.pixel_x_nm == pytest.approx(5, abs=0.05)


def test_on_a_grating_the_place_is_ambiguous_until_a_point_near_it_is_given(client, tmp_path):
    lines = [(x, 0, x + 90, 4000) for x in range(0, 4000, 250)]
    design = write_layout(tmp_path / "grating.gds", lines)
    picture = replace(MICROSCOPE, centre_nm=2030 + 1500j).save(tmp_path / "sem.png", depth_in_boxes(lines))
    with pytest.raises(InputError, match=r"ambiguous.*--near X,Y"):
        client.contours(picture, design, pixel_nm=5)
    fit = client.contours(picture, design, pixel_nm=5, near_um=(2.1, 1.5)).fit
    assert fit.centre_x_nm == pytest.approx(2030, abs=1) and fit.centre_y_nm == pytest.approx(1500, abs=30)
    assert "ambiguous" in fit.warnings[0] and fit.distances.mean_abs_nm < 1.5


def test_a_large_design_is_searched_near_a_point(client, tmp_path):
    design = write_layout(tmp_path / "far.gds", [*BOXES, (900_000, 900_000, 900_100, 900_100)])
    picture = MICROSCOPE.save(tmp_path / "sem.png", DEPTH)
    with pytest.raises(InputError, match=r"too large to search.*--near"):
        client.contours(picture, design, pixel_nm=5)
    assert client.contours(picture, design, pixel_nm=5, near_um=(0.3, 1)).fit.centre_x_nm == pytest.approx(800, abs=1)


@pytest.mark.parametrize(
    ("grey", "pixel_nm", "cause"),
    [
        (lambda: MICROSCOPE.picture(DEPTH)[:, ::-1], 5, "fits nowhere"),
        (lambda: MICROSCOPE.picture(DEPTH), 7.5, "fits nowhere"),
        (lambda: np.random.default_rng(0).random((99, 99)), 5, "fits nowhere"),
        (lambda: np.zeros((99, 99)), 5, "blank"),
        (lambda: np.eye(9), 5, "32 pixels a side"),
        (lambda: np.eye(99), None, "--pixel-nm"),
    ],
    ids=["mirrored", "wrong scale", "noise", "blank", "tiny", "no scale"],
)
def test_what_fits_nowhere_is_refused_and_nothing_is_written(client, design, tmp_path, grey, pixel_nm, cause):
    Image.fromarray((255 * grey()).astype(np.uint8)).save(tmp_path / "sem.png")
    with pytest.raises(InputError, match=cause):
        client.contours(tmp_path / "sem.png", design, tmp_path / "print.gds", pixel_nm=pixel_nm)
    assert not (tmp_path / "print.gds").exists()


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_real_picture_lands_on_its_design_when_turned_cropped_inverted_and_off_scale(client, data, tmp_path, number):
    picture = Image.open(data / f"sem/{number}/sem.png").rotate(2, Image.Resampling.BICUBIC).crop((500, 300, 1300, 900))
    ImageOps.invert(picture).save(tmp_path / "sem.tif")
    fit = client.contours(tmp_path / "sem.tif", data / f"sem/{number}/design.gds", pixel_nm=2).fit
    assert fit.distances.mean_abs_nm < 7 and fit.tone == DARK and fit.turn_deg == pytest.approx(-2, abs=0.3)


def test_five_pictures_at_their_own_doses_and_foci_give_the_process_back(client, tmp_path):
    true = tomllib.loads(node_toml(client.node(Options(node="krf")))) | {"resist_threshold": 0.27}
    true["resist"]["blur_nm"] = 22
    options = Options(node="krf", pixel_nm=write_prints(tmp_path, true, seed=0))
    with pytest.raises(InputError, match="--nominal-dose"):
        client.calibrate(options, prints=tmp_path)
    found = client.calibrate(options, prints=tmp_path, nominal_dose=20)
    assert found.node.resist_threshold == pytest.approx(0.27, abs=0.005)
    assert found.node.resist.blur_nm == pytest.approx(22, rel=0.1)
    assert found.response.held_out.mean_abs_nm < options.pixel_nm / 3 and not found.response.warnings


def test_a_clean_picture_is_taken_as_it_lies_but_for_its_frame(client, tmp_path):
    mask = write_layout(tmp_path / "mask.gds", [(100, -600, 200, 1600), (350, 300, 1500, 420)])
    aerial = client.simulate(client.upload(mask), Options(node="7nm", pixel_nm=4))
    x, y = (round(-nm / 4) for nm in (aerial.extent.left_nm, aerial.extent.bottom_nm))
    Image.fromarray(aerial.aerial[y : y + 200, x : x + 200][::-1] > 0.26).save(tmp_path / "print.png")
    found = client.calibrate(Options(node="7nm"), prints={"a": Print(mask, tmp_path / "print.png", pixel_nm=4)})
    assert found.node.resist_threshold == pytest.approx(0.26, abs=0.01) and found.response.residuals[0].error_nm < 0.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [("focus_nm = 3", "did you mean defocus_nm"), ("dose = 'high'", "a number"), ("near_um = 3", r"\[x, y\]")],
)
def test_a_mistake_in_an_exposure_is_named(tmp_path, text, cause):
    for name in ("mask.gds", "print.png", "exposure.toml"):
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_prints(tmp_path)
