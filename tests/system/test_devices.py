"""Whole jobs on torch's path, held to the compiled kernels. `make test-gpu` runs those that need a GPU."""

import pytest

import halolith
from halolith import Options
from tests.support import SAMPLE, differ_by_at_most, region_of, write_layout


@pytest.mark.parametrize("device", ["torch-cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("model", ["multiscale-ilt", "edge-opc"])
def test_a_job_on_torch_has_the_verdict_and_the_edges_of_the_compiled_one(client, tmp_path, device, model):
    sample = write_layout(tmp_path / "drawn.gds", [*SAMPLE, (1000, 0, 1075, 700)])
    options = Options(node="7nm", model=model, tile_size=120)  # with seams
    with halolith.Client(device=device) as other:
        ours, theirs = (
            client.optimize(sample, tmp_path / "cpu.gds", options),
            other.optimize(sample, tmp_path / "torch.gds", options),
        )
    expected, found = ours.job.verification, theirs.job.verification
    assert found.passed and expected.passed and ours.job.tiles_solved > 1
    assert found.epe.mean_abs_nm == pytest.approx(expected.epe.mean_abs_nm, abs=0.05)
    assert found.epe.p95_abs_nm == pytest.approx(expected.epe.p95_abs_nm, abs=0.05)
    assert found.window.latitude_pct == pytest.approx(expected.window.latitude_pct, abs=0.5)
    assert differ_by_at_most(region_of(theirs.path), region_of(ours.path), 4)
