import numpy as np
import pytest
import torch
from scipy import ndimage

from halolith_services.backends.in_torch.settling import limits
from halolith_services.geometry.area import Area
from halolith_services.geometry.rule_check import violations
from halolith_services.geometry.tracer import Tracer
from halolith_services.inference.solver.distance import distance_of
from halolith_services.inference.solver.mrc_limits import SPARE_PX, room_of
from halolith_services.inference.solver.squares import SquareRules
from halolith_services.process.node import MaskRules

RULES = MaskRules.square(20)
ROOM = room_of(RULES, 8)
Y, X = torch.meshgrid(torch.arange(40.0), torch.arange(40.0), indexing="ij")


def test_any_level_set_of_a_disc_gives_the_distance_from_its_rim():
    radius = torch.hypot(X - 20.3, Y - 19.6)
    distance = distance_of((81 - radius**2)[None] / 7)[0]
    assert (distance - (9 - radius))[(9 - radius).abs() < 1].abs().max() < 0.15


@pytest.mark.parametrize("width_px", [2.2, 2.9, 3.6])
@pytest.mark.parametrize("turn", [0, 0.4, 0.78])
def test_each_side_of_a_line_or_a_gap_gets_half_of_what_it_has_to_spare(width_px, turn):
    line = (width_px / 2 - ((X - 20.2) * np.cos(turn) + (Y - 20) * np.sin(turn)).abs()).clamp(-2, 2)[None]
    on_edge = (line.abs() < 0.3) & (torch.hypot(X - 20, Y - 20) < 10)
    for room in (limits(line, ROOM)[0], limits(-line, ROOM)[1]):
        assert (room[on_edge] - (width_px - 2.5 - SPARE_PX) / 2).abs().max() < 0.08


def test_an_island_under_the_least_area_must_grow():
    island = (1.9 - torch.hypot(X - 20.2, Y - 20.4)).clamp(-2, 2)[None]
    on_edge = island.abs() < 0.5
    assert (limits(island, room_of(MaskRules(20, 20, 1000), 8))[0][on_edge] < 0).all()
    assert (limits(island, ROOM)[0][on_edge] > 0).all()


def broken(bits):
    region = Tracer(8, (0, 0), 0.1, 0, manhattan=True).trace(bits.float().numpy(), Area(0, 0, *bits.shape))
    return violations(region, RULES, 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_the_faults_of_whole_pixels_cover_what_the_polygon_check_finds(seed):
    random, rules, seen = np.random.default_rng(seed), SquareRules.of(RULES, 8), set()
    for _ in range(150):
        bits = torch.zeros(24, 24, dtype=torch.int8)
        for x, y, width, height in random.integers((4, 4, 3, 3), (14, 14, 6, 6), (2, 4)):
            bits[y : y + height, x : x + width] = 1
        seen.add(outcome := (bool(broken(bits)), bool(rules.faults(bits).any())))
        assert outcome != (True, False)
    assert {(True, True), (False, False)} <= seen


@pytest.mark.parametrize("seed", range(4))
def test_smooth_noise_is_made_to_keep_the_rules(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(80, 80)), 2.5) > 0.03
    bits = torch.tensor(np.pad(noise, 8)).to(torch.int8)
    assert broken(bits)
    assert not broken(SquareRules.of(RULES, 8).enforced(bits))
