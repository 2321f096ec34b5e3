"""Each key of the process model, against a closed form, and all of them against the independent Abbe sum."""

import math
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.judges import abbe
from halolith import Options
from halolith.formats.node_files import node_toml
from halolith.v1.process_pb2 import ProcessCorner
from halolith_services.inference.kernel_cache import node_imager
from halolith_services.optics.pupil import zernike
from halolith_services.optics.windows import WindowKernels
from halolith_services.process.messages import node_message
from halolith_services.process.node import MaskBlank, Resist, Source
from tests.support import SMALL, region_of, scattered_boxes, write_layout

PITCH_NM = 90
TILT = 193 / 1.35 / PITCH_NM / 2
TWO_BEAMS = replace(SMALL, source=Source("dipole", TILT - 0.002, TILT + 0.002, opening_deg=1), corners=())
"""The zeroth order and one first order pass, at equal angles to the axis."""
PHASE = 2 * np.pi * (np.arange(64) + 0.5) / 64
BINARY = 0.5, 1 / math.pi


def grating_image(node, pitch_nm=PITCH_NM):
    mask = torch.tensor(np.cos(PHASE) > 0).float().expand(64, 64)
    return node_imager(node, (0.0,), (64, 64), pitch_nm / 64, True, "cpu").image(mask)[0, 0].numpy()


def contrast(node):
    image = grating_image(node)
    return 2 * (image * np.cos(PHASE)).mean() / image.mean()


def of_two(zeroth, first):
    return 2 * zeroth * first / (zeroth**2 + first**2)


def lit(polarization, **changes):
    return replace(TWO_BEAMS, source=replace(TWO_BEAMS.source, polarization=polarization), **changes)


def cos_between(index):
    """Of the angle between the two beams, in a medium."""
    return 1 - 2 * (193 / 2 / PITCH_NM / index) ** 2


DARK = -math.sqrt(0.06)


@pytest.mark.parametrize(
    ("node", "expected"),
    [
        (TWO_BEAMS, of_two(*BINARY)),
        *((lit(s_wave), of_two(*BINARY)) for s_wave in ("y", "xy", "azimuthal")),
        (lit("x"), of_two(*BINARY) * cos_between(1.44)),
        (lit("x", resist=Resist(1.7)), of_two(*BINARY) * cos_between(1.7)),
        (lit("unpolarized"), of_two(*BINARY) * (1 + cos_between(1.44)) / 2),
        (lit("scalar", resist=Resist(blur_nm=10)), of_two(*BINARY) * math.exp(-2 * (math.pi * 10 / PITCH_NM) ** 2)),
        (lit("scalar", mask=MaskBlank("absorber")), -of_two(*BINARY)),
        (lit("scalar", mask=MaskBlank("clear", 0.06)), of_two((1 + DARK) / 2, (1 - DARK) / math.pi)),
    ],
    ids=["scalar", "s", "xy", "azimuthal", "p", "p in resist", "unpolarized", "blur", "absorber", "attenuated"],
)
def test_two_beams_have_their_closed_form_contrast(node, expected):
    assert contrast(node) == pytest.approx(expected, abs=2e-3)


def test_flare_lifts_the_image_and_leaves_a_clear_field_at_one():
    some, more = (grating_image(replace(TWO_BEAMS, flare=flare)) for flare in (0.02, 0.1))
    assert (more - 0.1) / 0.9 == pytest.approx((some - 0.02) / 0.98, abs=1e-6)
    node = replace(lit("unpolarized", mask=MaskBlank("absorber")), obscuration=0.3, kernel_count=2, flare=0.1)
    assert node_imager(node, (0.0,), (16, 16), 20, True, "cpu").image(torch.zeros(16, 16)).numpy() == pytest.approx(
        1, abs=1e-4
    )


def test_tilt_shifts_the_image_against_its_slope():
    image = grating_image(replace(SMALL, zernike_waves=((2, 0.05),)), 200)
    shift_nm = np.angle((image * np.exp(1j * PHASE)).sum()) / 2 / np.pi * 200
    assert shift_nm == pytest.approx(-0.05 * 193 / 1.35, abs=0.01)


def test_zernike_terms_are_in_fringe_order():
    radius, angle = np.float32(0.7), np.float32(0.4)
    r, a = 0.7, 0.4
    known = {
        4: 2 * r**2 - 1,
        6: r**2 * math.sin(2 * a),
        7: (3 * r**3 - 2 * r) * math.cos(a),
        9: 6 * r**4 - 6 * r**2 + 1,
        11: r**3 * math.sin(3 * a),
        26: r**5 * math.cos(5 * a),
        36: 252 * r**10 - 630 * r**8 + 560 * r**6 - 210 * r**4 + 30 * r**2 - 1,
        37: 924 * r**12 - 2772 * r**10 + 3150 * r**8 - 1680 * r**6 + 420 * r**4 - 42 * r**2 + 1,
    }
    assert {term: float(zernike(term, radius, angle)) for term in known} == pytest.approx(known, abs=1e-5)


EVERYTHING = {
    "source": Source("quasar", 0.3, 0.9, 50, polarization="azimuthal"),
    "mask": MaskBlank("absorber", 0.06),
    "resist": Resist(1.7, 9),
    "reduction": (4.0, 8.0),
    "zernike_waves": ((5, 0.03), (7, -0.04), (9, 0.02), (20, 0.03)),
    "obscuration": 0.25,
    "focus_offset_nm": -15.0,
    "flare": 0.04,
}
ALONE = {
    **{name: {"source": replace(SMALL.source, polarization=name)} for name in ("unpolarized", "x", "y", "xy")},
    **{name: {name: value} for name, value in EVERYTHING.items() if name != "reduction"},
    "reduction": {"reduction": (1.0, 2.0), "source": replace(SMALL.source, polarization="x")},
    "dark attenuated": {"mask": MaskBlank("clear", 0.06)},
}


@pytest.mark.parametrize("changes", [*ALONE.values(), EVERYTHING], ids=[*ALONE, "everything"])
def test_a_periodic_image_matches_the_independent_abbe_sum(client, tmp_path, changes):
    message = node_message(replace(SMALL, kernel_count=300, **changes))
    path = write_layout(tmp_path / "mask.gds", [(40, 40, 400, 110), (60, 110, 130, 380), (250, 200, 330, 290)])
    options = Options(node=message, periodic_nm=512, pixel_nm=4)
    ours = client.simulate(path, options, [ProcessCorner(defocus_nm=40)])
    scanner, along = (
        abbe.Scanner(tomllib.loads(node_toml(message)), region_of(path), (512, 512)),
        4 * np.arange(128) + 2,
    )
    # In so small a period, the sum's own 31 steps across the source are off by up to 0.006.
    scanner.points = abbe.source_points(scanner.node["source"], 91)
    theirs = scanner.at(scanner.image(40), ours.extent.left_nm + along, ours.extent.bottom_nm + along[:, None])
    assert abs(ours.aerial - theirs).max() < 0.003


def test_the_adjoint_holds_with_every_key():
    imager = node_imager(replace(SMALL, kernel_count=8, **EVERYTHING), (0.0,), (48, 48), 8, True, "cpu")
    imager = replace(imager, kernels=WindowKernels.of(imager.kernels.spectra(imager.half).to(torch.complex128)))
    mask, step, *weights = torch.rand(3, 48, 48, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ahead, behind = ((imager.image(mask + size * step) * torch.stack(weights)).sum() for size in (1e-4, -1e-4))
    gradient = imager.adjoint(imager.forward(mask)[1], torch.stack(weights))
    assert float((gradient * step).sum()) == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-6)


def test_tiled_equals_untiled_in_a_clear_field(client, tmp_path):
    path = write_layout(tmp_path / "wires.gds", [*scattered_boxes(30, 1500), (4000, 0, 4100, 100)])
    whole, tiled = (client.simulate(path, Options(node="7nm", drawn="absorber", tile_size=size)) for size in (1024, 65))
    assert whole.aerial[-1, 350] == pytest.approx(1, abs=1e-3)
    assert abs(tiled.aerial - whole.aerial).max() < 1e-3


def test_under_a_lopsided_source_a_grating_moves_to_opposite_sides_on_the_two_sides_of_focus():
    rows = ((0,) * 5, (0,) * 5, (0, 0.5, 0, 1, 0), (0,) * 5, (0,) * 5)
    node, mask = replace(SMALL, source=Source("array", intensity=rows)), torch.tensor(np.cos(PHASE) > 0).float()
    images = node_imager(node, (-60.0, 60.0), (64, 64), 200 / 64, True, "cpu").image(mask.expand(64, 64))[:, 0].numpy()
    before, after = np.angle(images @ np.exp(1j * PHASE))
    assert abs(before) > 0.01 and after == pytest.approx(-before, rel=0.02)
