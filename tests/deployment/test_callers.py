"""Callers that know only the protos, against a server with TLS and a token."""

import json
import os
import subprocess

import pytest

from halolith import Options
from tests.support import ROOT, tool


def check_caller(command, secured, client, sample, folder):
    def call(model, token, *flags):
        environment = os.environ | {"HALOLITH_TLS_CA": str(secured.folder / "ca.pem"), "HALOLITH_TOKEN": token}
        address = secured.address.replace("127.0.0.1", "localhost")
        return subprocess.run(
            [*command, *flags, address, sample, folder / "mask.gds", model],
            env=environment,
            capture_output=True,
            text=True,
        )

    assert "token is wrong" in call("dummy-identity", "wrong").stderr
    assert "always fails" in call("dummy-failing", "first").stderr
    assert not list(folder.iterdir())
    done = call("dummy-identity", "first")
    assert done.returncode == 0, done.stderr
    own = client.optimize(sample, folder / "own.gds", Options(model="dummy-identity"))
    assert (folder / "mask.gds").read_bytes() == own.path.read_bytes()
    assert not own.verdict.passed and f"warning: {own.verdict.headline}" in done.stderr
    assert call("dummy-identity", "first", "--strict").returncode == 3
    good = call("rule-based-opc", "first", "--strict")
    assert (good.returncode, good.stdout.splitlines()[-1][:7]) == (0, "PASSED:")


def test_the_node_caller_gets_the_sdks_mask(secured, client, sample, tmp_path):
    if not (ROOT / "clients/node/node_modules").exists():
        subprocess.run([tool("npm"), "install", "--no-audit", "--no-fund"], cwd=ROOT / "clients/node", check=True)
    check_caller([tool("node"), ROOT / "clients/node/optimize.js"], secured, client, sample, tmp_path)


@pytest.mark.cpp
def test_the_cpp_caller_gets_the_sdks_mask(secured, client, sample, tmp_path):
    check_caller([ROOT / "clients/cpp/build/optimize"], secured, client, sample, tmp_path)


def test_buf_curl_finds_a_call_by_reflection(secured):
    command = [
        tool("buf"),
        "curl",
        "--protocol",
        "grpc",
        "--cacert",
        secured.folder / "ca.pem",
        "-d",
        '{"node": {"name": "3nm-euv"}}',
    ]
    command += [f"https://{secured.address}/halolith.v1.HaloPlannerService/PlanTiles"]
    assert "unauthenticated" in subprocess.run(command, capture_output=True, text=True).stderr
    assert json.loads(subprocess.check_output([*command, "-H", "authorization: Bearer first"]))["plan"]["haloPx"] == 256
