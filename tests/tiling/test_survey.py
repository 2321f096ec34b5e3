import pytest

from halolith import Layout, Options
from tests.support import write_layout


def lines(pitch_nm, upright=False):
    boxes = [(0, pitch_nm * i, 1500, pitch_nm * (i + 0.5)) for i in range(12)]
    return [(y0, x0, y1, x1) for x0, y0, x1, y1 in boxes] if upright else boxes


@pytest.mark.parametrize(
    ("boxes", "options", "warned"),
    [
        (lines(140), {}, []),
        (lines(72), {}, ["pitches of 72 nm, and 45nm resolves none under 79.4 nm"]),
        (lines(72, upright=True), {}, ["pitches of 72 nm"]),
        ([*lines(72), (90_000, 90_000, 90_100, 90_100)], {}, ["pitches of 72 nm"]),
        (lines(36), {"node": "3nm-euv"}, []),
        (lines(24), {}, ["pitches of 24 nm", "too coarse for the layout's 12 nm features"]),
        (lines(400), {"pixel_nm": 32}, ["too coarse for the optics"]),
    ],
)
def test_what_cannot_print_is_warned_of_before_solving(client, tmp_path, boxes, options, warned):
    warnings = client.plan(write_layout(tmp_path / "lines.gds", boxes), Options(**options)).plan.warnings
    assert len(warnings) == len(warned)
    assert all(words in warning for words, warning in zip(warned, warnings, strict=True))


@pytest.mark.parametrize(
    ("name", "layer", "node", "warned"),
    [
        ("gcd_45nm.gds", "11/0", "45nm", False),
        ("caravel_clocking.gds.gz", "68/20", "45nm", False),
        ("EBeam_LukasChrostowski_rings.oas", "1/0", "45nm", False),
        ("srambank_32b.gds", "19/0", "3nm-euv", False),
        ("srambank_32b.gds", "19/0", "45nm", True),
    ],
)
def test_real_layouts_are_warned_of_only_on_the_wrong_node(client, data, name, layer, node, warned):
    assert bool(client.plan(Layout(data / "layouts" / name, layer), Options(node=node)).plan.warnings) == warned
