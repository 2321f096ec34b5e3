from itertools import pairwise

import numpy as np
import pytest

from halolith.errors import InputError
from halolith_services.halo.planner import Choices, ModelField, make_plan
from halolith_services.halo.spans import halo_spans, overlap_spans
from halolith_services.optics.sizes import fast_size
from halolith_services.process.catalogue import NODES
from halolith_services.runtime.limits import Limits

NODE, ILT = NODES["45nm"], ModelField("multiscale-ilt", 64)


def random_cases():
    random = np.random.default_rng(0)
    for _ in range(300):
        start, length, tile = (int(random.integers(*bounds)) for bounds in ((-900, 900), (1, 900), (2, 300)))
        yield start, start + length, tile, int(random.integers(tile))


def test_cores_abut_on_multiples_of_the_tile_and_see_the_whole_halo():
    for start, stop, tile, halo in random_cases():
        spans = halo_spans(start, stop, tile, halo, margin=3)
        assert (spans[0].core_start_px, spans[-1].core_stop_px) == (start - 3, stop + 3)
        assert all(a.core_stop_px == b.core_start_px and b.core_start_px % tile == 0 for a, b in pairwise(spans))
        assert all(s.core_start_px - s.window_start_px == s.window_stop_px - s.core_stop_px == halo for s in spans)
        assert all(0 < s.core_stop_px - s.core_start_px <= tile + 6 for s in spans)


def test_overlapping_windows_step_evenly_and_the_last_is_pulled_back():
    for start, stop, tile, overlap in random_cases():
        spans = overlap_spans(start, stop, tile, overlap)
        assert (spans[0].window_start_px, spans[-1].window_stop_px) == (start, stop)
        assert all(s.window_stop_px - s.window_start_px == min(tile, stop - start) for s in spans)
        assert all(b.window_start_px - a.window_start_px == tile - overlap for a, b in pairwise(spans[:-1]))


@pytest.mark.parametrize("pixel_nm", [1, 2, 4, 8])
@pytest.mark.parametrize("name", NODES)
def test_the_auto_tile_never_caps_the_halo_and_suits_the_fft(name, pixel_nm):
    plan = make_plan(NODES[name], ILT, Choices(pixel_nm))
    window = plan.tile_size + 2 * plan.halo_px
    assert plan.halo_px * pixel_nm >= NODES[name].optical_radius_nm
    assert window == fast_size(window)
    assert not any("halo" in warning for warning in plan.warnings)


@pytest.mark.parametrize("name", ["45nm", "3nm-euv", "krf"])
def test_a_tile_that_is_fitted_to_the_layout_has_no_more_halo_than_the_usual_one(name):
    node, saved = NODES[name], []
    usual = make_plan(node, ILT, Choices(node.pixel_size_nm)).tile_size
    for start, stop, *_ in random_cases():
        extent = tuple(10 * node.pixel_size_nm * one for one in (start, start, stop, stop))
        fitted, plain = (make_plan(node, ILT, Choices(node.pixel_size_nm, size), extent) for size in (None, usual))
        window = fitted.tile_size + 2 * fitted.halo_px
        assert window == fast_size(window) <= 2560 and fitted.tile_size >= usual
        saved.append(plain.halo_share - fitted.halo_share)
    assert min(saved) == 0 and max(saved) > 0.05


def test_a_fitted_tile_keeps_within_the_servers_limit():
    plan = make_plan(NODES["7nm"], ILT, Choices(8), (0, 0, 11_200, 11_200), limits=Limits(window_px=1536))
    assert plan.largest_window_px <= 1536**2


def test_a_capped_halo_is_warned_of():
    plan = make_plan(NODE, ILT, Choices(8, tile_size=100))
    assert plan.halo_px == 99
    assert "caps the halo" in plan.warnings[0]


def test_a_coarse_pixel_is_warned_of():
    assert "too coarse" in make_plan(NODES["3nm-euv"], ILT, Choices(8)).warnings[0]


def test_an_overlap_is_reported_as_the_halo():
    plan = make_plan(NODE, ILT, Choices(8, tile_size=256, overlap_px=40))
    assert (plan.geometry, plan.halo_px, plan.tile_size) == ("overlap", 40, 256)


def test_the_halo_share_counts_the_pixels_that_are_dropped():
    assert make_plan(NODE, ILT, Choices(8, tile_size=384)).halo_share == pytest.approx(0.75)


def test_a_periodic_window_is_centred_to_the_whole_nm():
    plan = make_plan(NODE, ILT, Choices(8, periodic_nm=2048), (80, 80, 767, 860))
    assert (plan.origin_nm, plan.halo_px, len(plan.rows)) == ((80 - 680, 80 - 634), 0, 1)


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"halo_px": 8, "overlap_px": 8}, "overlap_px"),
        ({"halo_px": -1}, "halo_px"),
        ({"overlap_px": -1}, "overlap_px"),
        ({"halo_px": 64, "tile_size": 64}, "halo_px"),
        ({"overlap_px": 64, "tile_size": 64}, "overlap_px"),
        ({"tile_size": 1}, "tile_size_px"),
        ({"tile_size": 2, "halo_px": 0}, "tile_size_px"),
        ({"tile_size": 20_000}, "tile_size_px"),
        ({"periodic_nm": 2047}, "periodic_nm"),
        ({"periodic_nm": 2048}, "periodic_nm"),
        ({"periodic_nm": 200_000, "halo_px": 8}, "periodic_nm"),
    ],
)
def test_bad_choices_name_their_field(options, field):
    with pytest.raises(InputError) as raised:
        make_plan(NODE, ILT, Choices(8, **options), (0, 0, 100_000, 100_000))
    assert raised.value.field == f"tiling.{field}"
