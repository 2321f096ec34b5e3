"""Layouts and masks as pictures and arrays."""

import struct
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from halolith import Layout, Options
from halolith.errors import InputError
from halolith.v1.process_pb2 import ProcessNode

MASKLESS = Options(
    node=ProcessNode(
        wavelength_nm=405,
        numerical_aperture=0.25,
        resist_threshold=0.3,
        source={"shape": "SOURCE_SHAPE_CIRCULAR", "sigma_outer": 0.7},
    ),
    pixel_nm=270,
)


@pytest.fixture
def holes(tmp_path):
    lit = np.isin(np.arange(48), [start + at for start in (12, 21, 30) for at in range(4)])
    Image.fromarray(np.outer(lit, lit)).save(tmp_path / "holes.png")
    return tmp_path / "holes.png"


@pytest.mark.parametrize("name", ["m.png", "m.tif", "m.npy"])
def test_a_mask_that_is_written_as_a_picture_is_judged_as_that_file(client, holes, tmp_path, name):
    result = client.optimize(holes, tmp_path / name, MASKLESS)
    of_file = client.evaluate(holes, tmp_path / name, MASKLESS).metrics
    assert result.verdict.metrics.epe == of_file.epe == client.evaluate(holes, result, MASKLESS).metrics.epe
    assert of_file.epe.mean_abs_nm < 10


def test_what_a_pictures_frame_cuts_off_its_mask_counts_against_it(client, tmp_path):
    array = np.zeros((24, 24), np.float32)
    array[10:13, :3] = 1  # which prints only from a larger opening
    as_polygons, as_picture = (client.optimize(array, tmp_path / name, MASKLESS).verdict for name in ("m.gds", "m.png"))
    assert as_picture.metrics.epe.max_abs_nm > 2 * as_polygons.metrics.epe.max_abs_nm


def test_a_maskless_stepper_gets_one_bit_on_its_own_pixels_and_a_print_that_allows_for_them(client, holes, tmp_path):
    result = client.optimize(holes, tmp_path / "m.png", replace(MASKLESS, writer="pixels"))
    with Image.open(tmp_path / "m.png") as picture:
        assert (picture.mode, picture.size) == ("1", (48, 48))
    rounded = client.optimize(holes, None, MASKLESS).array.round()
    assert result.verdict.passed
    assert (
        result.verdict.metrics.epe.mean_abs_nm < client.evaluate(holes, rounded, MASKLESS).metrics.epe.mean_abs_nm / 2
    )
    with pytest.raises(InputError, match="do not keep to pixels"):
        client.plan(holes, replace(MASKLESS, writer="pixels", model="edge-opc"))


def tiff(path, values, orientation=1, white_is_zero=False):
    """An uncompressed file in one strip, as instruments write them."""
    height, width = values.shape
    tags = {256: width, 257: height, 258: 8 * values.itemsize, 259: 1, 262: int(not white_is_zero), 273: 8}
    tags |= {274: orientation, 277: 1, 278: height, 279: values.nbytes}
    entries = b"".join(
        struct.pack("<HHII", number, 4 if number in (273, 279) else 3, 1, value) for number, value in tags.items()
    )
    path.write_bytes(
        b"II*\0"
        + struct.pack("<I", 8 + values.nbytes)
        + values.tobytes()
        + struct.pack("<H", len(tags))
        + entries
        + bytes(4)
    )
    return path


AS_STORED = {
    1: lambda shown: shown,
    2: np.fliplr,
    3: lambda shown: np.rot90(shown, 2),
    4: np.flipud,
    5: np.transpose,
    6: np.rot90,
    7: lambda shown: np.rot90(shown, 2).T,
    8: lambda shown: np.rot90(shown, -1),
}


@pytest.mark.parametrize("orientation", AS_STORED)
@pytest.mark.parametrize(("kind", "white_is_zero"), [(np.uint8, False), (np.uint8, True), (np.uint16, True)])
def test_a_tiff_is_read_as_a_viewer_shows_it(client, tmp_path, orientation, kind, white_is_zero):
    shown = np.zeros((12, 8), bool)
    shown[1:11, 1:3] = shown[1:3, 1:7] = shown[5:7, 1:5] = True
    stored = (AS_STORED[orientation](shown) != white_is_zero) * kind(np.iinfo(kind).max)
    layout = Layout(tiff(tmp_path / "f.tif", stored, orientation, white_is_zero), region_um=(0, 0, 0.8, 1.2))
    assert np.array_equal(client.rasterise(layout, 100)[::-1], shown)


@pytest.mark.parametrize("periodic_nm", [None, 2048])
def test_the_image_and_the_mask_of_an_array_lie_over_it(client, periodic_nm):
    array, options = np.zeros((128, 128), np.float32), Options(node="krf", pixel_nm=16, periodic_nm=periodic_nm)
    array[28:48, 30:80] = 1
    for found in (
        client.simulate(array, options).aerial > 0.3,
        client.optimize(array, None, replace(options, model="dummy-identity")).array > 0.5,
    ):
        assert found.shape == array.shape and np.argwhere(found).mean(axis=0) == pytest.approx((37.5, 54.5), abs=0.1)


def test_a_tensor_that_needs_a_gradient_is_refused_with_the_cure(client):
    with pytest.raises(InputError, match="detach"):
        client.simulate(torch.ones(32, 32, requires_grad=True), Options(pixel_nm=8))
