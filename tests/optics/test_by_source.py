"""What source optimisation rests on: images under each cell, the sources that can be built, and forecasts."""

from dataclasses import replace

import numpy as np
import pytest

from halolith_services.inference.by_source import images_by_cell
from halolith_services.inference.model import Tile
from halolith_services.metrology.illumination.forecast import Forecast, Slopes
from halolith_services.metrology.illumination.pupils import STANDARD_SHAPES, Illuminator, fill_of, rim_share
from halolith_services.optics.source import as_array
from halolith_services.process.catalogue import NODES
from halolith_services.process.node import Source
from tests.optics.abbe import abbe
from tests.support import SMALL


def test_the_image_under_a_cell_is_that_of_its_four_points():
    mask, (y, x) = np.zeros((96, 96), np.float32), np.array([(30, 40), (52, 47), (70, 11)]).T
    mask[20:70, 30:39] = mask[48:57, 46:80] = 1
    (cells := np.zeros((8, 8)))[np.ix_([2, 5], [1, 6])] = 1
    optics = replace(SMALL, source=Source("array", intensity=tuple(map(tuple, cells)))).optics
    table = images_by_cell(
        Tile(mask[None], SMALL, 8, True), 30, np.array([[3 / 8, 5 / 8]]), [8 * (x + 1j * y) + 4 + 4j]
    )
    assert table[0, :-1] / table[0, -1] == pytest.approx(abbe(mask, 8, optics, 30, across=8)[y, x], abs=0.006)


@pytest.mark.parametrize(("fill", "sigma"), [(0.2, 0.98), (0.05, 0.5), (0.64, 0.8), (1, 1)])
def test_every_source_that_is_offered_can_be_built(fill, sigma):
    illuminator = Illuminator(fill, sigma)
    offered = [one for shape in STANDARD_SHAPES for one in illuminator.standard(shape)]
    assert offered and all(one.sigma_outer <= sigma and fill_of(one) >= fill - 1e-9 for one in offered)
    assert all(
        as_array(one, 32).sum() / (np.pi * 256) == pytest.approx(fill_of(one), abs=0.01) for one in offered[::97]
    )
    for power in (1, 30):
        free = illuminator.free(np.random.default_rng(0).random(illuminator.lit.sum()) ** power)
        assert fill_of(free) >= 0.99 * fill and free.widest_sigma < sigma + 0.025 and {2, 4, 6} <= free.symmetries


def test_light_is_on_the_rim_where_it_reaches_beyond_the_optical_radius():
    node = NODES["3nm-euv"]
    inner, outer = Source("annular", 0.5, 0.9), Source("annular", 0.97, 1)
    assert rim_share(inner, node) == 0 and rim_share(outer, node) > 0.9
    rim = node.resolution_nm / 2000  # at a radius of 1 µm. Its outer half counts fully, and its inner half is a ramp
    assert rim_share(outer, replace(node, optical_radius_nm=1000)) == pytest.approx(0.75 * rim / 0.03, abs=0.05)


def test_a_forecast_learns_what_its_first_guess_gets_wrong_and_has_the_gradient_of_finite_differences():
    random = np.random.default_rng(0)
    places = random.random(40) * 3 + 3j * random.random(40)
    slopes = Slopes(np.ones((2, 2, 40)), random.random((6, 2, 2, 40), np.float32) / 3, 1 + random.random(6), places)
    cells, truth = 1 + random.random((25, 6)), slopes.by_cell + random.standard_normal((6, 160)) / 5
    margins = 0.1 + ((units := cells / (cells @ slopes.clear)[:, None]) - units[0]) @ truth
    measured = margins.reshape(25, 2, -1).min(axis=2).sum(axis=1)
    first, later = (Forecast(slopes, cells[:count], margins[:count]) for count in (1, 20))
    errors = [abs(one.latitudes(cells[20:], 1e-5) - measured[20:]).max() for one in (first, later)]
    assert errors[1] < errors[0] / 5
    at, step = cells[-1], 1e-2 * random.standard_normal(6)
    up, down = later.latitudes(np.array([at + step, at - step]), 0.02)
    assert later.with_gradient(at, 0.02)[1] @ step == pytest.approx((up - down) / 2, rel=0.02)
