import json
import os
import subprocess
import sys

import pytest

from tests.support import region_of, run

IDENTITY = ["--model", "dummy-identity"]


def test_optimize_prints_one_json_object_and_says_where_its_halo_came_from(sample, tmp_path):
    done = run(
        "optimize",
        sample,
        "-o",
        tmp_path / "mask.oas",
        *IDENTITY,
        "--tile-size",
        64,
        "--json",
        "--job-dir",
        tmp_path / "jobs",
    )
    fields = json.loads(done.stdout)
    assert {
        "halo_px": 63,
        "tile_size": 64,
        "pixel_nm": 8,
        "tiles_total": 4,
        "tiles_solved": 4,
        "tiles_reused": 0,
    }.items() <= fields.items()
    assert fields["seconds"] > 0
    assert fields["provenance"] in done.stderr
    assert "warning: the tile size caps the halo" in done.stderr
    assert region_of(tmp_path / "mask.oas", (11, 0)).count() == region_of(sample).count()

    where = ["--job-dir", tmp_path / "jobs"]
    assert json.loads(run("jobs", "get", fields["job_id"], *where, "--json").stdout)["state"] == "succeeded"
    assert fields["job_id"] in run("jobs", "list", *where).stdout
    assert "4/4" in run("jobs", "watch", fields["job_id"], *where).stdout
    run("jobs", "download", fields["job_id"], "-o", tmp_path / "again.oas", *where)
    assert (tmp_path / "again.oas").read_bytes() == (tmp_path / "mask.oas").read_bytes()
    run("jobs", "delete", fields["job_id"], *where)
    assert "no job" in run("jobs", "cancel", fields["job_id"], *where, status=2).stderr


def test_plan_gives_the_halo_and_with_a_layout_its_cost(sample):
    assert json.loads(run("plan", "--node", "3nm-euv", "--halo", "auto", "--json").stdout)["halo_px"] == 256
    assert "1 x 1 = 1 tiles" in run("plan", sample, "--overlap", 32, "--halo", "auto").stdout


def test_listings_show_nodes_settings_and_layers(address, sample):
    assert "3nm-euv" in run("nodes", "--server", address).stdout
    assert "tv_weight=0.01" in run("models", "--server", address).stdout
    assert "11/0" in run("info", sample, "--server", address).stdout


def test_evaluate_and_simulate_work_over_a_server(address, sample, tmp_path):
    where = ["--node", "7nm", "--server", address]
    fields = json.loads(
        run("evaluate", sample, sample, *where, "--layer", "11/0", "--epe-limit-nm", 3, "--json").stdout
    )
    assert all(
        fields[name] == fields["uncorrected"][name] > 0 for name in ("l2_nm2", "pvb_nm2", "epe_violations", "epe_sites")
    )
    run("simulate", sample, "-o", tmp_path / "aerial.png", "--contours", tmp_path / "print.gds", *where)
    assert (tmp_path / "aerial.png").read_bytes().startswith(b"\x89PNG")
    assert region_of(tmp_path / "print.gds").count() > 0


def test_a_settings_file_is_read_and_set_wins(address, sample, tmp_path):
    (path := tmp_path / "settings.toml").write_bytes("# tuned\r\niterations = 0\r\n".encode("utf-16"))
    assert "iterations=0" in run("plan", "--settings", path, "--server", address, status=2).stderr
    run("plan", "--settings", path, "--set", "iterations=9", "--server", address)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--halo", 8, "--overlap", 8], "one or the other"),
        (["--halo", 1.5], "whole number"),
        (["--halo", -8], "0 or more"),
        (["--halo", 10**12], "out of range"),
        (["--overlap", 1.5], "overlap"),
        (["--tile-size", 64, "--overlap", 64], "below the tile size"),
        (["--node", "1nm"], "2nm-euv"),
        (["--node", "absent.toml"], "cannot read absent.toml"),
        (["--node", "7nm", "--kernels", "."], "one or the other"),
        (["--model", "magic"], "multiscale-ilt"),
        (["--set", "effort"], "KEY=VALUE"),
        (["--region", "1,2,3"], "four numbers"),
        (["--layer", "9/9"], "it has 11/0 (--layer)"),
        (["-o", "mask.txt"], ".gds"),
        (["-o", "absent/mask.gds"], "make the folder"),
    ],
)
def test_bad_arguments_exit_with_2_and_write_nothing(address, sample, tmp_path, flags, cause):
    assert (
        cause in run("optimize", sample, "-o", "mask.gds", *flags, "--server", address, status=2, cwd=tmp_path).stderr
    )
    assert not list(tmp_path.iterdir())


def test_the_input_is_never_overwritten(sample):
    assert "would replace an input" in run("optimize", sample, "-o", sample, status=2).stderr


def test_other_failures_exit_with_1(address, sample, tmp_path):
    command = ["optimize", sample, "-o", tmp_path / "mask.gds"]
    assert "always fails" in run(*command, "--model", "dummy-failing", "--server", address, status=1).stderr
    assert "cannot reach" in run(*command, "--server", f"unix:{tmp_path}/nobody", status=1).stderr


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import halolith", {"torch", "klayout"}),
        ("from halolith.cli import main; sys.argv[1:] = ['--help']; main()", {"torch", "klayout"}),
        ("from halolith.cli import main; sys.argv[1:] = ['plan', '--model', 'neural-ilt']; main()", {"torch"}),
    ],
)
def test_light_commands_load_nothing_heavy(code, absent):
    program = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()[-1].split())
    assert "halolith" in loaded
    assert not absent & loaded


def test_models_shows_one_model_by_name(address):
    printed = run("models", "edge-opc", "--server", address).stdout
    assert "jog_nm" in printed and "multiscale-ilt" not in printed
    assert "choose one of" in run("models", "edge", "--server", address, status=2).stderr


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("opt", ["optimize"]),
        ("optimize in.gds --model ed", ["edge-opc"]),
        ("plan --node arf-", ["arf-dry", "arf-immersion"]),
        ("evaluate --stri", ["--strict"]),
    ],
)
def test_the_shell_completes_commands_flags_and_names(typed, offered):
    asked = {
        "_HALOLITH_COMPLETE": "complete_bash",
        "COMP_WORDS": f"halolith {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    assert run(env=os.environ | asked).stdout.split() == offered


@pytest.mark.parametrize("command", [(), ("optimize",), ("jobs", "list")])
def test_help_shows_no_type_beside_a_flag_that_takes_no_value(command):
    printed = run(*command, "--help").stdout
    assert "--help" in printed and "bool" not in printed.lower()
