"""The compiled transforms against plain sums, and the compiled imager against torch's."""

from dataclasses import replace

import numpy as np
import pytest

from halolith_services.compiled.imaging import Band
from halolith_services.compiled.panels import Weights
from halolith_services.inference.kernel_cache import node_imager
from halolith_services.inference.model import Tile
from halolith_services.inference.simulate import aerial_images
from halolith_services.optics.compiled_imaging import CompiledImaging
from halolith_services.process.catalogue import NODES
from tests.support import SMALL, on_both_paths

SIZES = [size for size in range(16, 2600) if 30 ** size.bit_length() % size == 0]


def plain(panels, count):
    values = panels[:, :, 0] + 1j * panels[:, :, 1]
    return np.hstack(list(values))[:, :count]


def test_every_length_is_transformed_as_a_plain_sum_would():
    random, fy, fx = np.random.default_rng(0), range(7, -8, -1), range(-7, 4)
    weights = Weights.of(np.ones((len(fy), len(fx))))
    for shape in [one for size in SIZES for one in ((size, 18), (25, size))]:
        along_y, along_x = (
            np.exp(2j * np.pi * np.outer(f, np.arange(n)) / n) for f, n in zip((fy, fx), shape, strict=True)
        )
        band, image, back = (
            Band(shape, fy, fx),
            random.normal(size=shape).astype(np.float32),
            np.empty(shape, np.float32),
        )
        expected = along_y @ image @ along_x.T
        band.synthesise(spectrum := band.analyse(image, weights), weights, back)
        assert abs(plain(spectrum, len(fx)) - expected).max() < 2e-6 * abs(expected).max(), shape
        assert abs(back - (along_y.T @ expected @ along_x).real).max() < 2e-6 * abs(back).max(), shape


@pytest.mark.parametrize("kind", ["exact", "coverage", "odd period"])
@pytest.mark.parametrize(
    "node", [SMALL, replace(SMALL, mask=NODES["arf-immersion"].mask, flare=0.03, resist=NODES["krf"].resist)]
)
def test_the_image_and_its_adjoint_are_those_of_torch(node, kind):
    random, shape = np.random.default_rng(0), (77, 77) if kind == "odd period" else (150, 180)
    imager = node_imager(replace(node, kernel_count=24), (0.0, 30.0), shape, 8, False, "cpu")
    if kind == "coverage":
        imager = replace(imager.compact(8 / 143).of_coverage((75, 90)).strongest(5), as_spline=True)
    assert CompiledImaging.can_take(imager) == (kind != "odd period")
    masks, weights = random.random((2, *shape)) ** 3, random.normal(size=(2, 2, *imager.image_shape))
    for function in (lambda mask, _: imager.image(mask), lambda mask, by: imager.adjoint(imager.forward(mask)[1], by)):
        compiled, in_torch = on_both_paths(function, masks, weights)
        assert abs(compiled - in_torch).max() < 2e-4 * abs(in_torch).max()


@pytest.mark.parametrize("step", [2, 3, 4, 16])
def test_a_lattice_of_an_image_is_its_very_pixels(step):
    tile = Tile(
        np.kron(np.random.default_rng(0).random((8, 12)), np.ones((16, 16))).astype(np.float32), SMALL, 4, halo_px=100
    )
    whole = aerial_images(tile, (0.0,), range(128), range(192), "cpu")
    rows, columns = range(-2 * step, 100, step), range(step, 192 + step, step)
    expected = whole.take(rows, 1, mode="wrap").take(columns, 2, mode="wrap")
    assert abs(aerial_images(tile, (0.0,), rows, columns, "cpu") - expected).max() < 1e-5
