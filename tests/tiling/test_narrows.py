"""Necks and islands, against images whose contours are known."""

import numpy as np
import pytest

from halolith.v1 import metrics_pb2 as pb
from halolith_services.tiling.verify.defects import find_defects
from halolith_services.tiling.verify.narrows import find_narrows
from halolith_services.tiling.verify.prints import CornerPrint

Y, X = np.mgrid[-40:40, -40:40] + 0.5


def narrows(values, width_nm, space_nm):
    """Of an image that prints above zero, on pixels of 4 nm."""
    return list(find_narrows(CornerPrint(values.astype(np.float32), -160 - 160j, 4, 0), width_nm, space_nm))


@pytest.mark.parametrize("prints", [True, False])
@pytest.mark.parametrize("turn", [0, 0.3, 0.785])
def test_the_waist_of_a_hyperbola_is_found_to_a_tenth_of_a_pixel(prints, turn):
    turned = (X - 3.3 + 1j * (Y + 2.1)) * np.exp(1j * turn)
    waist = (2.6**2 + turned.real**2 / 3 - turned.imag**2) * (1 if prints else -1)
    rules = np.array([1, 0] if prints else [0, 1])
    found = narrows(waist, *22 * rules)
    assert found and not narrows(waist, *20 * rules) and not narrows(waist, *22 * rules[::-1])
    for one in found:
        assert (one.prints, one.is_island, one.across_nm[0]) == (prints, False, pytest.approx(20.8, abs=0.4))
        assert abs(one.places_nm[0] - (13.2 - 8.4j)) < 4


@pytest.mark.parametrize("prints", [True, False])
@pytest.mark.parametrize("length", [2.4, 9])
def test_an_island_is_as_wide_as_the_largest_circle_in_it(prints, length):
    ellipse = (1 - np.hypot((X - 0.3) / length, (Y - 5.2) / 2.4)) * (1 if prints else -1)
    (one,) = narrows(ellipse, 21, 21)
    assert (one.prints, one.is_island, one.across_nm[0]) == (prints, True, pytest.approx(19.2, abs=1))
    assert not narrows(ellipse, 17.5, 17.5)


def test_a_tip_that_tapers_is_no_pinch():
    assert not narrows((X + 30) * 0.2 - np.hypot(Y - 0.2, 0.5), 21, 21)


def test_a_loop_that_is_cut_is_an_open_and_one_that_closes_is_a_short():
    ring = abs(np.hypot(X, Y) - 20) < 4
    cut = ring & ~((abs(Y) < 2) & (X > 0))
    for drawn, printed, kind in ((ring, cut, pb.HOTSPOT_KIND_BREAK), (cut, ring, pb.HOTSPOT_KIND_BRIDGE)):
        (one,) = find_defects(drawn, [printed], 10)
        assert (one.kind, *one.extent[0] + 0.5) == (kind, pytest.approx(40, abs=2), pytest.approx(60, abs=2))
