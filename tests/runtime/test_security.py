import os
from contextlib import ExitStack
from dataclasses import replace

import pytest

import halolith
from halolith import Credentials, Options
from halolith.errors import AuthError, HalolithError, InputError, UnavailableError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.inference.model import LithographyModel
from halolith_services.inference.models.gradient import GradientModel
from halolith_services.launch import Config, serving
from halolith_services.runtime.limits import Limits
from halolith_services.runtime.security import Security
from tests.support import issue_certificates, run

IDENTITY = Options(model="dummy-identity")


def connect(address, **credentials):
    return halolith.Client(address, credentials=Credentials(**credentials), retries=0)


@pytest.mark.parametrize("token", ["first", "second"])
def test_any_listed_token_is_let_in(secured, sample, tmp_path, token):
    with connect(secured.address, token=token, ca_file=secured.folder / "ca.pem") as client:
        assert client.optimize(sample, tmp_path / "mask.gds", IDENTITY).job.mask.polygons


@pytest.mark.parametrize(("token", "cause"), [(None, "wants a bearer token"), ("firs", "token is wrong")])
def test_no_token_and_a_wrong_one_are_refused_by_every_kind_of_call(secured, sample, token, cause):
    with connect(secured.address, token=token, ca_file=secured.folder / "ca.pem") as client:
        for call in (client.jobs, lambda: client.upload(sample), lambda: client.wait("0" * 16)):
            with pytest.raises(AuthError, match=cause):
                call()


def test_a_server_that_is_not_trusted_is_not_called(secured, tmp_path):
    other = issue_certificates(tmp_path) / "ca.pem"
    for credentials in ({}, {"ca_file": other}, {"ca_file": secured.folder / "ca.pem", "server_name": "other.test"}):
        with (
            connect(secured.address, token="first", **credentials) as client,
            pytest.raises(UnavailableError, match="TLS"),
        ):
            client.jobs()


def test_the_command_line_takes_credentials_from_flags_or_the_environment(secured):
    ca, token = secured.folder / "ca.pem", secured.folder / "token"
    run("nodes", "--server", secured.address, "--tls-ca", ca, "--token-file", token)
    environment = os.environ | {"HALOLITH_SERVER": secured.address, "HALOLITH_TLS_CA": str(ca)}
    run("nodes", env=environment | {"HALOLITH_TOKEN": "second"})
    assert "HALOLITH_TOKEN" in run("nodes", env=environment, status=1).stderr


def test_mutual_tls_and_tokens_guard_every_hop(sample, tmp_path):
    own, other = issue_certificates(tmp_path / "own"), issue_certificates(tmp_path / "other")
    files = {"ca_file": own / "ca.pem", "cert_file": own / "own.pem", "key_file": own / "own.key"}
    security = Security(**files, mutual=True, tokens=("secret",))
    with ExitStack() as stack:

        def start(role, security=security, **fields):
            return stack.enter_context(serving(role, "127.0.0.1:0", Config(grace_s=0, security=security, **fields)))

        backends = {"halo": start("halo"), "inference": (start("inference", models=("dummy-identity",)),)}
        tiler = start("tiling", **backends)
        with connect(tiler, token="secret", **files) as client:
            assert client.optimize(sample, tmp_path / "mask.gds", IDENTITY).job.mask.polygons

        stranger = files | {"cert_file": other / "own.pem", "key_file": other / "own.key"}
        for credentials in ({"ca_file": files["ca_file"]}, stranger):
            with connect(tiler, token="secret", **credentials) as client, pytest.raises(UnavailableError):
                client.jobs()
        with connect(start("tiling", replace(security, tokens=("old",)), **backends), token="old", **files) as client:
            for call in (client.catalogue, client.plan):  # the first begins at the planner, the second at inference
                with pytest.raises(HalolithError, match="token is wrong"):
                    call()


def test_listening_beyond_loopback_takes_security_or_a_flag(tmp_path):
    files = {"cert_file": issue_certificates(tmp_path) / "own.pem", "key_file": tmp_path / "own.key"}
    for unfit in (Security(), Security(tokens=("secret",)), Security(**files)):
        unfit.require_fit_for("[::1]:50051")
        with pytest.raises(InputError, match="--insecure"):
            unfit.require_fit_for("0.0.0.0:50051")
    for fit in (
        {"insecure": True},
        files | {"tokens": ("secret",)},
        files | {"mutual": True, "ca_file": tmp_path / "ca.pem"},
    ):
        Security(**fit).require_fit_for("0.0.0.0:50051")


def test_a_server_checks_its_address_before_it_listens(monkeypatch):
    monkeypatch.setattr("halolith_services.runtime.security.is_local", lambda address: False)
    with pytest.raises(InputError, match="--insecure"), serving("halo", "127.0.0.1:0", Config()):
        pass


def test_bad_key_files_are_named(tmp_path):
    own, other = issue_certificates(tmp_path / "own"), issue_certificates(tmp_path / "other")
    for fields, cause in [
        ({"cert_file": own / "own.pem"}, "give both"),
        ({"cert_file": own / "own.pem", "key_file": other / "own.key"}, "its unencrypted key"),
        ({"ca_file": tmp_path / "absent.pem"}, "absent.pem"),
        ({"mutual": True}, "--tls-ca"),
    ]:
        with pytest.raises(InputError, match=cause):
            Security(**fields)


def test_the_iteration_limit_binds_a_model_that_does_not_declare_its_steps(client, sample, monkeypatch):
    monkeypatch.setattr(GradientModel, "footprint", LithographyModel.footprint)
    with pytest.raises(InputError, match="limit of 20,000"):
        client.plan(sample, Options(settings={"iterations": 20_001}))


def test_no_request_names_a_path_on_the_server(address, sample, tmp_path):
    with halolith.Client(address) as client:
        for model, key in [("levelset-ilt", "checkpoint_dir"), ("openilt", "resume_from"), ("neural-ilt", "weights")]:
            with pytest.raises(InputError, match="remote caller may not"):
                client.submit(sample, Options(model=model, settings={key: tmp_path / "outside"}))
        for outside in (str(sample), f"../../../..{sample}", "../halolith.json", ".."):
            with pytest.raises(InputError, match="64 digits"):
                client.info(pb.LayoutSelection(layout_id=outside))
            for call in (client.job, client.delete):
                with pytest.raises(InputError, match="not a job id"):
                    call(outside)
        job = client.submit(sample, IDENTITY, request_id=f"../../../..{tmp_path}/outside")
        client.wait(job.job_id)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("limits", "options", "cause"),
    [
        ({"upload_bytes": 100}, {}, "upload limit of 100"),
        ({"unpacked_bytes": 100}, {}, "more than 100 bytes"),
        ({"window_px": 100}, {}, "limit of 100 squared"),
        ({"tiles": 3}, {"tile_size": 32}, "limit of 3"),
        ({"shapes": 5}, {}, "limit of 5"),
        ({"iterations": 5}, {"settings": {"iterations": 6}}, "limit of 5"),
        ({"iterations": 200}, {"settings": {"effort": "best"}}, "limit of 200"),
    ],
)
def test_what_is_over_a_limit_is_refused_before_any_job_exists(sample, limits, options, cause):
    config = Config(Limits(**limits), grace_s=0, models=("multiscale-ilt",))
    with serving("all", "127.0.0.1:0", config) as address, halolith.Client(address) as client:
        with pytest.raises(InputError, match=cause):
            client.submit(sample, Options(**options))
        assert client.jobs() == []
