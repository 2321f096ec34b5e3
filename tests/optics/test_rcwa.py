"""The line solver, against closed forms and against the orders of another rigorous solver."""

import csv
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from halolith_services.optics.rcwa import diffract, scatter
from halolith_services.process.catalogue import STACKS
from halolith_services.process.stack import Layer, MaskStack

TANTALUM, ATTENUATED = (STACKS[name][1] for name in ("euv-tantalum", "arf-attenuated"))


def zeroth(orders):
    return orders[len(orders) // 2]


@pytest.mark.parametrize("sine", [0, 0.3])
def test_a_plain_film_passes_what_airys_formula_says(sine):
    indices = np.array([1.563, 2.343 + 0.586j, 1])
    along_z = np.sqrt(indices**2 - sine**2)
    delay = np.exp(2j * np.pi * along_z[1] * 72 / 193)

    def airy(admittances):
        one, other = (admittances[:-1] - admittances[1:]) / (admittances[:-1] + admittances[1:])
        return (1 + one) * (1 + other) * delay / (1 + one * other * delay**2)

    orders, expected = diffract(ATTENUATED, 193, 500, 0, (sine, 0)), [airy(indices**2 / along_z), airy(along_z)]
    assert np.allclose(zeroth(orders), np.diag(expected), atol=1e-9)
    assert abs(orders).sum() == pytest.approx(np.abs(expected).sum())
    assert [ATTENUATED.blank(193, sine**2, p, dark=True) for p in (True, False)] == pytest.approx(expected)


def test_a_quarter_wave_mirror_reflects_what_its_closed_form_says():
    mirror = (Layer(2.1, 0, 200 / 4 / 2.1), Layer(1.4, 0, 200 / 4 / 1.4))
    stack = MaskStack((Layer(1.5, 0.5, 30),), Layer(1.5), mirror=mirror, mirror_periods=4)
    seen = 1.5 * (2.1 / 1.4) ** 8
    expected = (1 - seen) / (1 + seen) * np.exp(4j * np.pi * 30 / 200)
    assert np.allclose(zeroth(diffract(stack, 200, 700, 700, (0, 0))), expected * np.eye(2), atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_energy_is_kept_where_nothing_absorbs(seed):
    random = np.random.default_rng(seed)
    films = tuple(Layer(random.uniform(1.2, 2.5), 0, random.uniform(20, 200)) for _ in range(3))
    stack, pitch_nm, sines = MaskStack(films[:2], Layer(1.5), films[2:]), random.uniform(250, 900), random.random(2) / 2
    back, on = scatter(stack, 193, pitch_nm, pitch_nm * random.uniform(0.2, 0.8), tuple(sines))
    x, y = sines[0] + (np.arange(len(on)) - len(on) // 2)[:, None] * 193 / pitch_nm, sines[1]

    def flux(fields, index):
        along_z = np.sqrt(index**2 - x**2 - y**2 + 0j)
        upright = (x * fields[:, 0] + y * fields[:, 1]) / along_z
        return (along_z.real * ((abs(fields) ** 2).sum(1) + abs(upright) ** 2)).sum(0)

    zeroth(arriving := 0 * on)[:] = np.eye(2)
    assert flux(back, 1.5) + flux(on, 1) == pytest.approx(flux(arriving, 1.5), rel=1e-8)
    assert flux(back, 1.5).min() > 1e-3


@pytest.mark.parametrize(
    ("name", "stack"), [("euv_x", "euv-tantalum"), ("euv_y", "euv-tantalum"), ("arf_x", "arf-attenuated")]
)
def test_every_order_is_within_a_thousandth_of_another_solvers(data, name, stack):
    wavelength_nm, stack = STACKS[stack]
    rows = list(csv.DictReader((data / f"mask3d/orders_{name}.csv").read_text().splitlines()))
    assert len(rows) > 100
    for (lines, *numbers), own in groupby(rows, lambda row: list(row.values())[:5]):
        (pitch_nm, space_nm, *sines), way = map(float, numbers), -1 if lines == "H" else 1
        orders = diffract(stack, wavelength_nm, 4 * pitch_nm, 4 * space_nm, tuple(sines[::way]))[:, ::way, ::way]
        for row in own:
            expected = np.array(list(row.values())[6:], float).view(complex).reshape(2, 2).T
            assert abs(orders[len(orders) // 2 + int(row["order"])] - expected).max() < 0.001


def test_the_lens_looks_by_default_where_the_mirror_seems_to_reflect():
    metal = MaskStack((Layer(1, 0.1, 60),), Layer(10, 10), mirror=(Layer(10, 10, 50),), mirror_periods=1)
    assert metal.object_depth_nm(13.5) == pytest.approx(60, abs=0.2)
    assert replace(TANTALUM, focus_depth_nm=None).object_depth_nm(13.5) == pytest.approx(102, abs=10)
