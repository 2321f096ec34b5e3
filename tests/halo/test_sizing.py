import subprocess
import sys
from dataclasses import replace

import pytest

from halolith_services.halo.planner import ModelField
from halolith_services.halo.sizing import DEFAULT_HALO_PX, compute_halo_px, describe_halo
from halolith_services.process.catalogue import NODES

ILT = ModelField("multiscale-ilt", 64)


@pytest.mark.parametrize(
    ("node", "model", "pixel_nm", "tile_size", "halo_px"),
    [
        ("3nm-euv", ILT, 1, 2048, 256),
        ("45nm", ILT, 1, 2048, 1504),
        ("45nm", None, 8, 2048, 192),
        ("7nm", ILT, 8, 2048, 64),
        (None, ModelField("m", 17), 1, 2048, 24),
        (None, ModelField("m", 0), 1, 2048, 0),
        (None, None, 1, 2048, DEFAULT_HALO_PX),
        (None, None, 1, 100, 99),
        ("45nm", ILT, 1, 512, 511),
    ],
)
def test_the_halo_is_the_longer_reach_rounded_up_and_capped(node, model, pixel_nm, tile_size, halo_px):
    assert compute_halo_px(NODES.get(node), model, pixel_nm, tile_size) == halo_px


@pytest.mark.parametrize(("pixel_nm", "tile_size"), [(0, 64), (-1, 64), (float("nan"), 64), (1, 1), (1, 0)])
def test_a_bad_pixel_or_tile_is_a_value_error(pixel_nm, tile_size):
    with pytest.raises(ValueError, match=r"pixel_nm|tile_size"):
        compute_halo_px(None, None, pixel_nm, tile_size)


def test_a_node_with_no_radius_gets_ten_half_resolutions():
    assert replace(NODES["45nm"], optical_radius_nm=0).optical_radius_nm == pytest.approx(10 * 193 / 2.7)


def test_the_description_names_halo_node_and_model_on_one_line():
    line = describe_halo(192, NODES["45nm"], ILT, 8)
    assert all(part in line for part in ("192 px", "1536 nm", "45nm", "1500 nm", "multiscale-ilt", "64 px"))
    assert "\n" not in line


def test_sizing_needs_the_standard_library_alone():
    code = (
        "import sys; before = set(sys.modules); import halolith_services.halo.sizing; print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names == {"halolith_services"}
