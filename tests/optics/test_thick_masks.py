"""Thick masks and the mask bias: images against rigorous widths and the judges, gradients, and corrected masks."""

import csv
import tomllib
import weakref
from dataclasses import replace

import klayout.db as db
import numpy as np
import pytest
import torch

from benchmarks.judges import abbe, thick
from halolith import Options
from halolith.formats.node_files import node_toml
from halolith.v1.process_pb2 import ProcessCorner
from halolith_services.inference.kernel_cache import node_imager
from halolith_services.optics.imaging import HopkinsImager
from halolith_services.optics.windows import Kernels, WindowKernels
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_message
from tests.gratings import widths_and_shift
from tests.support import SMALL, boxes_region, region_of, write_layout, write_regions

EUV, PERIOD_NM = NODES["euv"], 144
WIRES = [(0, 0, 110, 20), (0, 40, 20, 110), (40, 40, 62, 62), (82, 40, 102, 110), (40, 88, 82, 108)]


def varied(node, **keys):
    return replace(node, mask=replace(node.mask, **keys))


def difference(client, folder, node, mask, scanner, period_nm, focus_nm=0):
    """The largest difference between our image of a mask in a period, and a judge's."""
    options = Options(node=node_message(node), periodic_nm=period_nm, pixel_nm=node.pixel_size_nm / 2)
    ours = client.simulate(write_regions(folder / "mask.gds", mask), options, [ProcessCorner(defocus_nm=focus_nm)])
    along = (np.arange(len(ours.aerial)) + 0.5) * options.pixel_nm
    theirs = scanner.at(scanner.image(focus_nm), ours.extent.left_nm + along, ours.extent.bottom_nm + along[:, None])
    return abs(ours.aerial - theirs).max()


def as_file(node):
    return tomllib.loads(node_toml(node_message(node)))


@pytest.mark.parametrize(("name", "pitches", "rms_nm"), [("euv33", ("40", "72"), 0.25), ("arfi", ("145", "240"), 0.7)])
def test_widths_through_pitch_and_focus_are_a_rigorous_solvers(client, data, tmp_path, name, pitches, rms_nm):
    node = client.node(Options(node=data / f"mask3d/{name}.toml"))
    rows = csv.DictReader((data / f"mask3d/through_pitch_{name}.csv").read_text().splitlines())
    errors = np.array(
        [
            widths_and_shift(client, node, row, tmp_path, periodic=True) - np.array(list(row.values())[5:], float)
            for row in rows
            if row["pitch_nm"] in pitches
        ]
    )
    assert len(errors) == 8
    assert np.sqrt(np.mean(errors[:, :3] ** 2)) < rms_nm
    assert abs(errors[:, 3]).max() < 0.1


@pytest.mark.parametrize(("drawn", "focus_nm"), [("clear", -30), ("absorber", 30)])
def test_curves_and_an_assist_image_as_the_thick_judge_has_them(client, tmp_path, drawn, focus_nm):
    ring = db.Region(db.Polygon.ellipse(db.Box(0, 0, 800, 800), 64)) - db.Region(
        db.Polygon.ellipse(db.Box(220, 220, 580, 580), 64)
    )
    node, mask = varied(EUV, drawn=drawn), ring + boxes_region([(0, 100, 110, 120), (102, 10, 110, 80)])
    scanner = thick.ThickScanner(as_file(node), mask, (PERIOD_NM, PERIOD_NM))
    real, thin = (
        difference(client, tmp_path, one, mask, scanner, PERIOD_NM, focus_nm)
        for one in (node, varied(node, stack=None))
    )
    assert real < 0.025 and thin > 3 * real


@pytest.mark.parametrize("model", ["multiscale-ilt", "edge-opc"])
def test_a_corrected_mask_prints_by_the_thick_judge(client, tmp_path, model):
    target, options = write_layout(tmp_path / "in.gds", WIRES), Options(node="euv", model=model, periodic_nm=PERIOD_NM)
    result = client.optimize(target, tmp_path / "mask.gds", options)
    found = abbe.judge(
        as_file(EUV), region_of(target), region_of(result.path), PERIOD_NM, kind_of_scanner=thick.ThickScanner
    )
    assert not any(found[kind] for kind in ("opens", "shorts", "extras", "holes"))
    assert found["epe_mean_nm"] <= 0.35 and found["epe_max_nm"] <= 0.9
    assert result.verdict.metrics.epe.mean_abs_nm == pytest.approx(found["epe_mean_nm"], abs=0.3)
    assert any("rigorously solved gratings" in text for text in result.job.notices)


@pytest.mark.parametrize("drawn", ["clear", "absorber"])
def test_a_bias_moves_the_edges_of_the_openings(client, tmp_path, drawn):
    node, sign = varied(SMALL, drawn=drawn, absorber_transmission=0.06), 1 if drawn == "clear" else -1
    mask = boxes_region([(40, 40, 440, 120), (60, 220, 140, 460), (260, 240, 380, 420)])
    scanner = abbe.Scanner(as_file(node), mask.sized(sign * 30, 0, 2).sized(0, sign * -20, 2), (512, 512))
    scanner.points = abbe.source_points(scanner.node["source"], 61)
    biased, bare = (
        difference(client, tmp_path, one, mask, scanner, 512) for one in (varied(node, bias_nm=(3, -2)), node)
    )
    assert biased < 0.004 and bare > 0.03


def test_tiled_equals_untiled(client, tmp_path):
    path = write_layout(tmp_path / "in.gds", [(a + x, b, c + x, d) for a, b, c, d in WIRES for x in (0, 130, 260)])
    node = replace(EUV, optical_radius_nm=120, source=replace(EUV.source, polarization="scalar"))

    def tiled_less_whole(node):
        whole, tiled = (client.simulate(path, Options(node=node_message(node), tile_size=size)) for size in (1024, 65))
        return abs(whole.aerial - tiled.aerial).max()

    assert tiled_less_whole(node) < 1.5 * tiled_less_whole(varied(node, stack=None)) < 0.002


@pytest.fixture(params=[{}, {"bias_nm": (1.0, -0.5), "drawn": "absorber"}, {"bias_nm": (0, 1.0), "stack": None}])
def imager(request):
    return node_imager(varied(EUV, **request.param), (-30.0, 30.0), (72, 72), 2, True, "cpu")


def test_the_gradient_matches_finite_differences(imager):
    spectra, dark = imager.kernels.spectra(imager.half).to(torch.complex128), imager.kernels.dark or [None, None]
    imager = replace(
        imager, kernels=WindowKernels([Kernels(one, 1, own) for one, own in zip(spectra, dark, strict=True)], (1, 1))
    )
    mask, step, *weights = torch.rand(4, 72, 72, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    step, weights = step - 0.5, torch.stack(weights)
    ahead, behind = ((imager.image(mask + size * step) * weights).sum() for size in (1e-6, -1e-6))
    gradient = imager.adjoint(imager.forward(mask)[1], weights)
    assert float((gradient * step).sum()) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("pairs", [None, 3])
def test_the_compiled_path_gives_torchs_image_and_gradient(imager, pairs):
    random, imager = np.random.default_rng(0), imager.strongest(pairs)
    mask, weights = (
        np.kron(random.random((8, 8)) > 0.5, np.ones((9, 9))).astype(np.float32),
        random.random((2, 72, 72), np.float32),
    )
    found = []
    for kind in (np.array, torch.tensor):
        image, fields = imager.forward(kind(mask))
        found.append([np.asarray(one) for one in (image, imager.adjoint(fields, kind(weights)))])
    for compiled, plain in zip(*found, strict=True):
        assert abs(compiled - plain).max() < 3e-4 * abs(plain).max()


def test_a_windows_kernels_are_freed_with_its_imager_and_wait_for_no_garbage_collection():
    kernels = WindowKernels.of(np.ones((1, 2, 5, 5), np.complex64))
    imager, alive = HopkinsImager.exact(kernels, (32, 32)), weakref.ref(kernels)
    imager.image(np.ones((32, 32), np.float32))
    imager.image(torch.ones(32, 32))
    del imager, kernels
    assert alive() is None
