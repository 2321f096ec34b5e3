from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.judges import score
from halolith.formats.nodes import read_iccad_kernels
from halolith_services.inference.kernel_cache import hopkins_imager
from halolith_services.optics.fourier import analyse, synthesise
from halolith_services.optics.imaging import GaussianImager, HopkinsImager
from halolith_services.optics.kernels import clear_field, periodic_kernels, principal_rows, tapered
from halolith_services.optics.source import cell_centres, sample_source
from halolith_services.optics.windows import WindowKernels
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_from
from halolith_services.process.node import Source
from tests.optics.abbe import abbe
from tests.support import SMALL, on_both_paths, small_tile

LOPSIDED = ((0, 0, 0, 0), (0, 1, 3, 0), (0, 0, 2, 1), (0, 1, 0, 0))
SOURCES = {
    "circular": Source("circular", 0, 0.6),
    "annular": Source("annular", 0.5, 0.8),
    "dipole": Source("dipole", 0.5, 0.9, opening_deg=60, rotation_deg=20),
    "quasar": Source("quasar", 0.5, 0.9, opening_deg=40),
    "array": Source("array", intensity=LOPSIDED),
}


@pytest.mark.parametrize("defocus_nm", [0, 70])
@pytest.mark.parametrize("shape", SOURCES)
def test_periodic_images_match_an_abbe_sum(shape, defocus_nm):
    optics = replace(SMALL, source=SOURCES[shape], kernel_count=200).optics
    mask = np.kron(np.random.default_rng(1).random((8, 8)) < 0.45, np.ones((4, 4))).astype(np.float32)
    spectra = periodic_kernels(optics, defocus_nm, 32 * 12).spectra
    imager, truth = HopkinsImager.exact(WindowKernels.of(spectra[None]), mask.shape), abbe(mask, 12, optics, defocus_nm)
    for image in on_both_paths(imager.image, mask):
        assert abs(image[0] - truth).max() < 1e-3


@pytest.mark.parametrize("count", [40, 150, 600])
def test_merging_the_cells_of_a_fine_source_moves_no_light_out_of_the_pupil(count):
    sigma = np.hypot(*cell_centres(64).T)
    ring = Source("array", intensity=tuple(map(tuple, 1.0 * ((sigma > 0.9) & (sigma <= 0.98)))))
    points, weights = sample_source(ring, count)
    radii = np.hypot(*points.T)
    assert radii.max() < 1 and weights @ radii == pytest.approx(0.94, abs=0.005)


def test_a_coherent_grating_has_its_closed_form_image():
    optics = replace(SMALL, source=Source("circular", 0, 0.01)).optics
    phase = 2 * np.pi * np.arange(64) / 32
    mask = np.tile(0.5 + 0.5 * np.cos(phase), (64, 1)).astype(np.float32)
    for image in on_both_paths(hopkins_imager(optics, (0.0,), mask.shape, 8, True, "cpu").image, mask):
        assert abs(image[0] - mask**2).max() < 1e-4


def test_contest_kernels_image_as_the_scorer_does(data):
    optics = node_from(read_iccad_kernels(data / "iccad13/kernels")).optics
    mask = score.raster(score.read_shapes(str(data / "iccad13/M1_test1.glp")), -600, -600, 2048, 2048)
    expected = score.aerials(mask, [score.read_kernels(score.KERNELS / name) for name in ("M1OPC", "M1OPC_def")])
    for images in on_both_paths(hopkins_imager(optics, (0, 25), mask.shape, 1, True, "cpu").image, mask):
        assert abs(images - expected).max() < 1e-4


def test_transforms_match_numpy_at_the_size_that_torch_scales_twice():
    image = np.random.default_rng(0).random((2048, 2048), np.float32)
    torch.set_num_threads(2)
    spectrum = analyse(torch.tensor(image), (1023, 1023))
    expected = np.fft.fftshift(np.fft.rfft2(image), 0)[1:, :-1]
    assert np.allclose(spectrum, expected, atol=0.5)
    assert float(synthesise(spectrum, image.shape).mean()) / image.size == pytest.approx(image.mean(), rel=1e-4)


def test_tapered_kernels_end_at_the_radius_and_keep_the_clear_field():
    kernels = tapered(periodic_kernels(SMALL.optics, 0, 800), 400)
    window = WindowKernels([kernels], (2400, 2400))
    spectra = window.spectra(window.half)[0].numpy()
    energy = abs(np.fft.ifft2(spectra, (240, 240))) ** 2
    place = np.fft.fftfreq(240, 1 / 2400)
    assert energy[:, np.hypot(place[:, None], place) > 440].sum() < 1e-4 * energy.sum()
    assert clear_field(spectra) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", ["45nm", "3nm-euv"])
def test_the_solvers_smaller_grid_changes_the_image_little(name):
    node = NODES[name]
    mask = torch.tensor(small_tile(size=256, node=node).target)
    exact = hopkins_imager(node.optics, (0.0,), (256, 256), node.pixel_size_nm, False, "cpu")
    compact = exact.compact(node.optics.cutoff_per_nm * node.pixel_size_nm)
    assert compact.grid < exact.grid
    assert (compact.image(mask) - exact.image(mask)).abs().max() < 1e-3


def test_the_gaussian_model_blurs_an_edge_into_an_error_function():
    mask = (torch.arange(64) >= 32).float().expand(16 * 3, 64)
    image = GaussianImager.of((3.0,), (48, 64), "cpu").image(mask)[0, 0, 16:48]
    assert torch.allclose(image, 0.5 + 0.5 * torch.erf((torch.arange(16, 48) - 31.5) / 3 / 2**0.5), atol=2e-3)


@pytest.mark.parametrize("grid", [(10, 12), (24, 32)])
def test_the_adjoint_matches_finite_differences(grid):
    generator = torch.Generator().manual_seed(0)
    kernels = WindowKernels.of(torch.randn(2, 3, 7, 9, dtype=torch.complex128, generator=generator))
    imager = HopkinsImager(kernels, (24, 32), grid)
    mask, step, weights = (
        torch.rand(*lead, 24, 32, dtype=torch.float64, generator=generator) for lead in ((), (), (2,))
    )
    ahead, behind = ((imager.image(mask + size * (step - 0.5)) * weights).sum() for size in (1e-4, -1e-4))
    gradient = imager.adjoint(imager.forward(mask)[1], weights)
    assert float((gradient * (step - 0.5)).sum()) == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("frequencies", [7, 21])
def test_rounding_does_not_decide_which_of_two_equal_kernels_comes_first(frequencies):
    """Any mixture of the x and the y derivative is as strong as any other."""
    y, x = np.mgrid[:frequencies, :frequencies] - frequencies // 2
    rows = np.array([one.ravel() for one in (x, y)] * 150, np.float32) / frequencies
    mixed = (np.linalg.qr(np.random.default_rng(seed).normal(size=(300, 300))).Q @ rows for seed in (0, 1))
    one, other = (abs(principal_rows(own.astype(np.float32), 1)) for own in mixed)
    assert one == pytest.approx(other, abs=0.01 * float(one.max()))
