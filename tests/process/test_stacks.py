"""Mask stacks as users give them, and what they are told."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from halolith import Options
from halolith.contract.outline import Outline
from halolith.errors import HalolithError
from halolith.formats.gauges import read_gauges
from halolith.formats.node_files import node_toml
from halolith.formats.nodes import thin_mask_note
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_from, node_message
from halolith_services.tiling.verify.patterns import Patterns
from tests.support import run, write_layout

ABSORBER = "absorber = [{ n = 2.343, k = 0.586, thickness_nm = 72 }]\n"
STACK = ABSORBER + "substrate = { n = 1.563 }\n"
MIRROR = "mirror = [{ n = 1.4, thickness_nm = 30 }]\n"


@pytest.mark.parametrize("head", ["", "version = 1\n[stack]\n", "wavelength_nm = 1\n[mask.stack]\n"])
def test_a_stack_by_name_or_from_a_file_replaces_the_thin_absorber(client, tmp_path, head):
    (path := tmp_path / "stack.toml").write_text(head + STACK)
    named, read = (client.node(Options(node="arf-immersion", mask_stack=one)) for one in ("ARF-attenuated", path))
    assert named == read == client.node(Options(node="arf-immersion", mask_stack=read.mask.stack))
    assert read.mask.stack.absorber[0].thickness_nm == 72 and not read.mask.absorber_transmission


def test_corners_on_one_side_of_focus_get_their_twins(client):
    node = client.node(Options(node="3nm-euv", mask_stack="euv-tantalum"))
    assert sorted(one.defocus_nm for one in node.corners) == [-30, -30, 0, 0, 30, 30]
    assert len(client.node(Options(node=node)).corners) == 6


def test_a_node_with_a_stack_and_a_bias_comes_back_from_its_file(client, tmp_path):
    node = replace(NODES["euv"], mask=replace(NODES["euv"].mask, bias_nm=(0.5, -1.0)))
    (path := tmp_path / "node.toml").write_text(node_toml(node_message(node)))
    assert node_from(client.node(Options(node=path))) == node


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("substrate = { n = 1.5 }", "mask.stack.absorber needs at least one layer"),
        (ABSORBER, "mask.stack.substrate is missing"),
        (STACK.replace("0.586", "-0.586"), "mask.stack.absorber.k of layer 1 .* positive k"),
        (STACK.replace("n = 2.343, ", ""), "mask.stack.absorber.n of layer 1 must be the refractive index"),
        (STACK.replace(", thickness_nm = 72", ""), "mask.stack.absorber.thickness_nm of layer 1 must be above 0"),
        (STACK.replace("72", "nan"), "mask.stack.absorber.thickness_nm"),
        (STACK.replace("72", "0.072"), "the empty field would print: .*mask.stack.absorber"),
        (STACK.replace("thickness_nm", "thickness"), "did you mean mask.stack.absorber.thickness_nm"),
        (STACK.replace("[", "").replace("]", ""), "mask.stack.absorber must be a list of tables"),
        (STACK.replace("1.563", "1.563, k = 0.1"), "mask.stack.substrate.k must be 0"),
        (STACK + MIRROR, "mask.stack.mirror_periods must say how often"),
        (STACK + "focus_depth_nm = 100", "mask.stack.focus_depth_nm is for a reflective mask"),
        (STACK + MIRROR + "mirror_periods = 1", "mask.stack.mirror sends only .* at 193 nm"),
        (STACK + "chief_ray_deg = 84", "mask.stack.chief_ray_deg must lie within"),
        ("[mask]\ndrawn = 'clear'", r"has no \[mask.stack\] table"),
    ],
)
def test_a_mistake_in_a_stack_names_its_key_and_the_cure(client, tmp_path, text, words):
    (path := tmp_path / "stack.toml").write_text(text)
    with pytest.raises(HalolithError, match=words):
        client.node(Options(mask_stack=path))


@pytest.mark.parametrize(("name", "words"), [("euv-tantalum", "is for 13.5 nm"), ("chrome", "choose euv-tantalum")])
def test_a_built_in_stack_must_exist_and_suit_the_wavelength(client, name, words):
    with pytest.raises(HalolithError, match=words):
        client.node(Options(node="krf", mask_stack=name))


def test_kernels_of_a_thick_mask_are_refused(client, tmp_path):
    with pytest.raises(HalolithError, match="a kernel file has no place"):
        client.export_kernels(tmp_path / "kernels", Options(node="euv"))
    assert not list(tmp_path.iterdir())


def test_only_thin_euv_and_immersion_nodes_are_remarked_on():
    quiet = {name for name, node in NODES.items() if not thin_mask_note(node_message(node))}
    assert quiet == {"i-line", "krf", "arf-dry", "euv"}


@pytest.mark.parametrize(
    ("flags", "words"), [((), "modelled as thin"), (("--mask-stack", "euv-tantalum"), "filters fit")]
)
def test_a_run_says_once_how_its_mask_is_modelled(tmp_path, flags, words):
    path = write_layout(tmp_path / "in.gds", [(0, 0, 20, 40)])
    said = run("simulate", path, "-o", tmp_path / "out.npy", "--node", "5nm-euv", "--periodic-nm", 64, *flags).stderr
    assert said.count("note: the mask is") == said.count(words) == 1


def test_under_a_tilted_chief_ray_only_mirror_images_in_x_are_one_pattern():
    hook = np.array([0, 40j, 10 + 40j, 10 + 10j, 25 + 10j, 25])

    def digests(node):
        turned = (hook, -hook.conj()[::-1], hook.conj()[::-1], 1j * hook)
        outlines = (Outline.of([np.column_stack([one.real, one.imag])]) for one in turned)
        return [Patterns(one, 41, NODES[node].mask_symmetries).at(0j) for one in outlines]

    assert len(set(digests("3nm-euv"))) == 1
    assert len(set(found := digests("euv"))) == 3 and found[0] == found[1]


def test_calibration_names_the_bias_where_orientations_differ_and_then_fits_it(client, data):
    gauges = [one for one in read_gauges(data / "mask3d/euv33_gauges.csv") if not one.defocus_nm]
    options, mask = Options(node=data / "mask3d/euv33.thin.toml"), data / "mask3d/euv33_gauges.gds"
    bare, biased = (
        client.calibrate(options, gauges=gauges, mask=mask, fit=["threshold", *more]).response
        for more in ([], ["mask_bias"])
    )
    assert any("differ by orientation" in one and "mask.bias_nm" in one for one in bare.warnings)
    assert biased.held_out.rms_nm < 0.3 < 1 < bare.held_out.rms_nm
    assert biased.node.mask.bias_nm[1] < biased.node.mask.bias_nm[0] - 0.5  # shadows narrow the level openings

    again = client.calibrate(Options(node=biased.node), gauges=gauges, mask=mask, fit=["threshold"]).response
    assert again.before.rms_nm == pytest.approx(biased.after.rms_nm, abs=0.03)
    assert not again.warnings


def test_the_test_mask_has_every_grating_both_ways(client, tmp_path):
    client.draw_gauges(tmp_path / "test.gds", tmp_path / "test.csv", Options(node="euv"))
    rows = list(csv.DictReader((tmp_path / "test.csv").read_text(encoding="utf-8-sig").splitlines()))
    upright, level = (
        {
            row["name"].partition("_")[2]
            for row in rows
            if row["name"].startswith(kind) and row[f"{axis}1_nm"] == row[f"{axis}2_nm"]
        }
        for kind, axis in (("line", "y"), ("across", "x"))
    )
    assert upright == level and len(level) == 14
